"""Fifteen everyday questions, each one command. Figures given to 1% come from an independent simulation."""

import json

import pytest

from benchmarks.questions import QUESTIONS

EXACT, ANY = True, False
ROUGH = 0.02  # The 1% of the reference, and the 1% of the answer.
ANSWERS = {
    "Two GPUs with a timeout": (ANY, ROUGH, {"steady.sojourn.mean": 12.95e-3, "steady.sojourn.p99": 21.2e-3}),
    "The fewest GPUs": (ANY, 0, {"size.value": 5}),
    "Four replicas": (EXACT, 0.01, {"steady.sojourn.p99": 12.29e-3}),
    "Four workers, fixed time": (EXACT, 0.01, {"steady.wait.mean": 26.6e-3, "steady.wait.p99": 0.186}),
    "Four workers, lognormal time": (ANY, ROUGH, {"steady.wait.mean": 59.7e-3, "steady.wait.p99": 0.532}),
    "Requests of 1 or 8 items": (EXACT, 0.01, {"steady.sojourn.mean": 10.84e-3, "steady.sojourn.p99": 18.3e-3}),
    "Whole requests": (EXACT, 2e-5, {"steady.sojourn.mean": 0.15, "steady.sojourn.p99": 0.43363}),
    "Clearing a million": (EXACT, 1e-9, {"first_passage.time.mean": 5000}),
    "The fewest servers to clear it": (ANY, 0, {"size.value": 3}),
    "Callers who hang up": (EXACT, 5e-6, {"steady.abandonment": 0.0139837}),
    "No waiting room": (EXACT, 1e-6, {"steady.loss": 0.0521703}),
    "A load test's clients": (EXACT, 5e-6, {"steady.throughput": 168.222, "steady.sojourn.mean": 18.8908e-3}),
    "Even spacing": (EXACT, 5e-6, {"steady.sojourn.mean": 21.5418e-3}),
    "A log with hourly spikes": (ANY, 0.05, {"steady.sojourn.p99": 32 * 60}),
    "One burst": (ANY, 1e-9, {"first_passage.time.mean": 0.2, "first_passage.time.p99": 0.2}),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_it_is_one_command(name, command):
    exact, tolerance, figures = ANSWERS[name]
    answer = json.loads(command(f"{QUESTIONS[name]} --json {'--exact' * exact}")[0])
    for path, expected in figures.items():
        found = answer
        for key in path.split("."):
            found = found[key]
        assert found == pytest.approx(expected, rel=tolerance), path
