"""`bulkq check` passes right methods and catches wrong ones."""

import csv
import io
import json
from dataclasses import replace

import numpy as np
import pytest

import bulkq as bq
from bulkq.cli import main
from bulkq.planning.check import check
from bulkq.solvers import registry

SINGLE = "check --rate 0.5 --service 1 --seed 1"
QUEUES = [
    bq.Queue(bq.Poisson(0.2, 3), bq.Exponential(mean=1.0)),
    bq.Queue(bq.Poisson(0.7), bq.Deterministic(1.0)),
    bq.Queue(bq.Poisson(0.8, 2), bq.Exponential(mean=1.0), servers=2, buffer=5, catastrophe_rate=0.1),
    bq.Queue(bq.Poisson(0.5), bq.BySize({1: 2.0, 4: 4.0}), batching=bq.Batching(4, timeout=1.0)),
]


def plant(monkeypatch, factor, alone=False):
    """Add a method that solves for the wrong arrival rate."""
    real = registry.methods

    def methods(question):
        right = next(method for method in real(question) if method.name == "markov")

        def solve(queue, ask):
            return right.solve(replace(queue, arrivals=bq.Poisson(queue.arrivals.rate * factor)), ask)

        return [*([] if alone else real(question)), replace(right, name="wrong", rank=None, solve=solve)]

    monkeypatch.setattr(registry, "methods", methods)


@pytest.mark.parametrize("queue", QUEUES)
def test_right_methods_agree(queue):
    comparison = check(queue, seed=1, customers=100_000)
    assert [row for row in comparison.rows if row.agrees is False] == []
    assert comparison.agrees
    assert {row.method for row in comparison.rows} == {"simulation", *(m.name for m in registry.methods("steady"))}


@pytest.mark.parametrize("when", ["--customers 1e5", "--at 2,5 --initial 3 --replications 1000"])
def test_a_slightly_wrong_method_is_caught(monkeypatch, capsys, when):
    line = f"{SINGLE} {when} --json".split()
    assert main(line) == 0
    assert json.loads(capsys.readouterr().out)["agrees"] is True
    plant(monkeypatch, 1.00001)
    assert main(line) == 1
    assert {row["method"] for row in json.loads(capsys.readouterr().out)["rows"] if row["agrees"] is False} == {"wrong"}


def test_the_simulator_alone_catches_a_wrong_method(monkeypatch, capsys):
    plant(monkeypatch, 1.05, alone=True)
    assert main(f"{SINGLE} --customers 3e5".split()) == 1
    assert "DISAGREE" in capsys.readouterr().out


def test_csv_has_figures_and_refusals(capsys):
    assert main(f"{SINGLE} --customers 1e5 --csv".split()) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    [sojourn] = [row for row in rows if (row["field"], row["method"]) == ("sojourn", "markov")]
    assert [float(sojourn[name]) for name in ("mean", "median", "p99")] == pytest.approx([2, 1.386294, 9.210340])
    assert next(row for row in rows if not row["field"])["reason"]


def test_one_answer_is_no_check(monkeypatch, capsys):
    monkeypatch.setattr(registry, "methods", lambda question: [])
    assert main(f"{SINGLE} --customers 1e4".split()) == 2
    assert "nothing was checked, since only simulation answers" in capsys.readouterr().err


def test_the_simulator_has_intervals_and_upper_limits(command):
    line = f"{SINGLE} --buffer 60 --customers 1e4"
    record = json.loads(command(f"{line} --json", budget=0)[0])
    rows = {row["field"]: row for row in record["rows"] if row["method"] == "simulation"}
    assert rows["sojourn"]["p99_low"] < 9.21 < rows["sojourn"]["p99_high"]
    assert rows["loss"]["mean"] > 0
    assert rows["loss"]["mean_at_most"]
    assert "±" in command(line, budget=0)[0]


def test_a_log_with_no_exact_method_is_checked_by_its_replay(command, tmp_path):
    times = np.random.default_rng(0).exponential(size=500).cumsum()
    (tmp_path / "log.csv").write_text("\n".join(["time", *map(str, times)]))
    line = "check log.csv --time-unit s --kind poisson --service 1 --replicas 2 --routing least-loaded"
    record = json.loads(command(f"{line} --customers 1e4 --seed 1 --json", budget=0)[0])
    assert (record["agrees"], record["replay"]["agrees"]) == (None, True)
    assert any("by the replay alone" in note for note in record["notes"])


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [("--initial 3", "add --at"), ("--at 1 --customers 9", "--replications"), ("--batch 3", "--at TIMES")],
)
def test_bad_flags_name_the_remedy(capsys, flags, remedy):
    assert main(f"{SINGLE} {flags}".split()) == 2
    assert remedy in capsys.readouterr().err
