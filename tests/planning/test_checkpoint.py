"""Checkpoints: each belongs to one sweep, in any process, and no other file is ever taken for one."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bulkq as bq
from bulkq import progress
from bulkq.logs import Log
from bulkq.planning.fingerprint import fingerprint
from tests.support.places import SAVED

MM1 = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1.0))
RATES = [rate / 25 for rate in range(1, 21)]


def histogram(*counts):
    return stats.rv_histogram((counts, np.arange(len(counts) + 1) / 2), density=False)


def power(exponent):
    class Power(stats.rv_continuous):
        def _pdf(self, x):
            return (exponent + 1) * x**exponent

        def _munp(self, order):
            return (exponent + 1) / (exponent + 1 + order)

    return Power(a=0, b=1)


def slowed(factor):
    class Slowed(bq.Exponential):
        def sf(self, times):
            return super().sf(times / factor)

    return Slowed(mean=1.0)


def laws(step):
    """Laws whose reprs do not change with a `step` of 0 or 1."""
    tiny, unit = 1e-12 * step, stats.Uniform(a=0, b=1)
    counts = np.full(5000, 9)
    counts[2000:2004] += step * np.array([1, -3, 3, -1])  # The total and two moments stay as they were.
    return [
        histogram(1, 2, 3 + step),
        histogram(*counts),
        histogram(1, 2, 3)(scale=1 + tiny),
        stats.rv_discrete(values=([1, 2 + step], [0.5, 0.5])),
        stats.Mixture([unit, stats.Uniform(a=1, b=2)], weights=[0.5 + tiny, 0.5 - tiny]),
        stats.Mixture([unit, stats.Uniform(a=1, b=3 + tiny)]),
        stats.truncate(stats.Uniform(a=0, b=4), lb=1, ub=2 + tiny),
        unit + (1 + tiny),
        stats.Binomial(n=5, p=0.5 + tiny) if hasattr(stats, "Binomial") else stats.binom(5, 0.5 + tiny),
        stats.gamma(2 + tiny),
        stats.poisson_binom([0.5, 0.25 + tiny]),
        power(2 + step),
        slowed(1 + step),
        bq.Empirical([*range(1, 2000), 2000 + step, 2003 - step]),
        bq.BySize({1: bq.Empirical([*range(1, 20), 20 + step, 23 - step])}),
    ]


def fingerprints(step):
    """Of each law as a cell, and in a queue."""
    return [fingerprint(part) for law in laws(step) for part in (law, replace(MM1, service=law))]


def resumed(path, *sweep):
    """The frame, and how many rows were left to do."""
    seen = []
    with progress.listen(lambda label, fraction: seen.append(fraction)):
        return bq.sweep(*sweep, checkpoint=path, workers=1), len(seen)


def released(tmp_path, name):
    (path := tmp_path / "rows").write_bytes((SAVED / f"checkpoint-1-{name}.jsonl").read_bytes())
    return path


def mean_wait(rate, law):
    return rate * law.moment(2) / (2 * (1 - rate * law.mean()))


def test_laws_that_look_alike_are_told_apart_in_any_process():
    line = [sys.executable, "-c", "import test_checkpoint as t; print(*t.fingerprints(0))"]
    places = os.pathsep.join(map(os.path.abspath, sys.path))
    elsewhere = subprocess.run(line, env=os.environ | {"PYTHONPATH": places}, capture_output=True, text=True)
    here = fingerprints(0)
    assert elsewhere.stdout.split() == here, elsewhere.stderr
    assert len({*here, *fingerprints(1)}) == 2 * len(here)


def test_use_does_not_change_a_law():
    for law in laws(0)[2:]:
        before = fingerprint([law, queue := replace(MM1, service=law)])
        assert queue.law().moment(3) > 0 < queue.law().reach(1e-3)
        assert queue.law().atoms is None or len(queue.law().atoms) == 2
        assert fingerprint([law, queue]) == before


def test_a_saved_fingerprint_stays_valid():
    queue = bq.Queue(bq.Poisson(0.5, {1: 1, 2: 1}), stats.gamma(2), batching=bq.Batching(4, timeout=1))
    assert fingerprint([queue, bq.Empirical([1, 2])])[:16] == "8c00cc7f9cb6539e"


def test_a_histogram_with_other_counts_is_refused(tmp_path):
    path, grid = tmp_path / "rows", {"rate": [0.5]}
    for left in (1, 0):
        assert resumed(path, replace(MM1, service=histogram(1, 2, 3)), grid, "load")[1] == left
    with pytest.raises(bq.BulkqError, match="not the checkpoint of this sweep"):
        resumed(path, replace(MM1, service=histogram(3, 2, 1)), grid, "load")


@pytest.mark.parametrize(
    "change",
    [
        {"grid": [{"buffer": None}]},  # A gap in a table keeps the buffer, which None in a grid takes away.
        {"initial": {np.int64(1): 1.0}},
        {"log": Log(np.arange(9.0), np.arange(1, 10))},
        {"tol": 1e-8},
    ],
)
def test_whatever_can_change_a_row_is_refused(tmp_path, change):
    sweep = {"queue": replace(MM1, buffer=3), "grid": {"buffer": [None]}, "metrics": "load"}
    sweep |= {"checkpoint": tmp_path / "rows", "log": Log(np.arange(9.0), np.ones(9, int))}
    bq.sweep(**sweep)
    with pytest.raises(bq.BulkqError, match="not the checkpoint of this sweep"):
        bq.sweep(**sweep | change)


def test_format_1_with_a_histogram_resumes_for_that_histogram_alone(tmp_path):
    saved = (path := released(tmp_path, "histogram")).read_text()
    with pytest.raises(bq.BulkqError, match=r"not the checkpoint of this sweep, as point 1 has wait\.mean"):
        resumed(path, replace(MM1, service=histogram(1, 2, 4)), {"rate": RATES}, "wait.mean")
    assert path.read_text() == saved
    for left in (2, 0):
        frame, done = resumed(path, replace(MM1, service=histogram(1, 2, 3)), {"rate": RATES}, "wait.mean")
        assert done == left
        assert frame["wait.mean"].to_list() == pytest.approx([mean_wait(rate, histogram(1, 2, 3)) for rate in RATES])
    assert path.read_text().splitlines()[1:19] == saved.splitlines()[1:]


def test_format_1_has_each_law_of_its_grid_checked(tmp_path):
    path, given = released(tmp_path, "laws"), [histogram(1, 2, count)() for count in range(1, 13)]
    with pytest.raises(bq.BulkqError, match="as point 5 has"):
        resumed(path, MM1, {"service": [*given[:4], histogram(2, 2, 2)(), *given[5:]]}, "wait.mean")
    frame, done = resumed(path, MM1, {"service": given}, "wait.mean")
    assert (done, frame["wait.mean"].to_list()) == (2, pytest.approx([mean_wait(0.5, law) for law in given]))


@pytest.mark.parametrize("content", [b"rate,loss\n1,2\n", b"\n", b"\xff\x00" * 999, b'{"format": 1, "sweep": "0"}\n'])
def test_another_file_is_left_alone(tmp_path, content):
    (path := tmp_path / "rows").write_bytes(content)
    with pytest.raises(bq.BulkqError, match="not the checkpoint of this sweep"):
        bq.sweep(MM1, {"buffer": [1]}, "loss", checkpoint=path)
    assert path.read_bytes() == content


def test_a_path_that_will_not_do_is_found_before_the_work(tmp_path):
    with progress.listen(lambda *_: pytest.fail("work was done")):
        with pytest.raises(OSError, match="missing"):
            bq.sweep(MM1, {"buffer": [1]}, "loss", checkpoint=tmp_path / "missing/rows")
        with pytest.raises(bq.BulkqError, match="not a regular file"):
            bq.sweep(MM1, {"buffer": [1]}, "loss", checkpoint=tmp_path)


def test_lines_that_are_no_rows_are_passed_over(tmp_path):
    first, _ = resumed(path := tmp_path / "rows", MM1, {"buffer": [1, 2]}, "loss")
    path.write_text("".join(path.read_text().splitlines(True)[:2]) + '[1, 5]\n[7, {}]\n"ab"\n')
    frame, done = resumed(path, MM1, {"buffer": [1, 2]}, "loss")
    assert (done, frame.rows()) == (1, first.rows())


def test_format_1_resumes_a_simulation_of_the_default_length(tmp_path):
    sweep = {"queue": MM1, "grid": {"buffer": [None, 3]}, "metrics": "number.mean", "method": "simulation"}
    saved = (path := released(tmp_path, "simulation")).read_text()
    for _ in range(2):
        frame = bq.sweep(**sweep, checkpoint=path, workers=1)
        assert frame["number.mean"].to_list() == [1.001201535809729, pytest.approx(26 / 31, rel=0.02)]
        assert (frame["number.mean_low"].is_null().to_list(), frame["note"].count()) == ([True, False], 1)
    path.write_text(saved.replace("1.0012", "1.1012"))
    with pytest.raises(bq.BulkqError, match="as point 1 has"):
        bq.sweep(**sweep, checkpoint=path, workers=1)
