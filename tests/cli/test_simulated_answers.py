"""What `solve` simulates: its labels, its intervals, and where the effort goes."""

import csv
import io
import json
import re
from pathlib import Path

import pytest

import bulkq as bq
from bulkq.simulation import stages

MM1 = "solve --rate 0.5 --service 1 --method simulation"
MIXED = "solve --rate 1 --service 1 --max-batch 2 --buffer 3 --catastrophe-rate 0.1 --rtol 0.05"  # No exact sojourn.


@pytest.fixture
def answer(command):
    return lambda line: json.loads(command(f"{line} --json")[0])


@pytest.fixture
def short_runs(monkeypatch):
    """A figure that is out of reach is given up sooner."""
    monkeypatch.setattr(stages, "_MODEST", 1e5)


def arm(figures, key):
    return max(figures[key] - figures[f"{key}_low"], figures[f"{key}_high"] - figures[key]) / figures[key]


def test_the_headline_figures_reach_the_tolerance_and_repeat(answer):
    found = answer(f"{MM1} --rtol 0.03")
    sojourn = found["steady"]["sojourn"]
    assert max(arm(sojourn, "mean"), arm(sojourn, "p99")) <= 0.03
    assert (sojourn["mean"], sojourn["p99"]) == pytest.approx((2, 9.2103), rel=0.05)
    assert (found["steady"]["method"], found["steady"]["seed"], found["notes"]) == ("simulation", 0, [])
    assert answer(f"{MM1} --rtol 0.03") == found
    assert answer(f"{MM1} --rtol 0.03 --seed 1")["steady"]["sojourn"] != sojourn


def test_effort_goes_to_what_is_asked_and_the_rest_is_of_the_same_run(answer):
    usual, asked = (answer(f"{MM1} --rtol 0.05 {flags}")["steady"] for flags in ("", "--percentiles 50,99.99"))
    assert arm(asked["sojourn"], "p99.99") <= 0.05
    assert arm(asked["number"], "mean") < arm(usual["number"], "mean") / 2
    # Little's law holds within one run far more closely than between two.
    assert usual["number"]["mean"] == pytest.approx(usual["throughput"] * usual["sojourn"]["mean"], rel=1e-3)


def test_a_missed_tolerance_gets_a_note(answer, short_runs):
    found = answer(f"{MM1} --buffer 8 --fields loss,number --percentiles 50")
    assert arm(found["steady"], "loss") > 0.01
    assert any(re.match(r"Not within 1% \(steady\): loss.*BULKQ_MAX_OPERATIONS", note) for note in found["notes"])


@pytest.mark.parametrize(
    ("line", "question"),
    [
        ("solve --rate 1 --method simulation --fields loss,wait", "steady"),
        ("simulate --rate 1 --customers 1e4 --seed 0", "steady"),
        ("replay log.csv --time-unit s --seed 0", "replay"),
    ],
)
def test_what_is_too_rare_to_see_is_an_upper_limit(command, answer, short_runs, line, question):
    Path("log.csv").write_text("time\n" + "\n".join(map(str, range(500))))
    line += " --service 1 --servers 30 --buffer 5"
    found = answer(line)[question]
    assert (found["loss_at_most"], found["wait"]["mean_at_most"], found["loss_low"]) == (True, True, 0)
    assert 0 < found["loss"] == found["loss_high"] < 0.01
    assert 0 < found["wait"]["mean"] < 0.01
    assert next(csv.DictReader(io.StringIO(command(f"{line} --csv")[0])))["loss_at_most"] == "True"
    assert re.search(r"loss +<\d", command(line)[0])


def test_what_cannot_happen_stays_zero(answer):
    Path("log.csv").write_text("time\n0\n2\n4\n")
    replay = answer("replay log.csv --time-unit s --service fixed:1s")["replay"]
    assert (replay["loss"], replay["wait"]["mean"], replay["sojourn"]["probability_zero"]) == (0, 0, 0)


def test_the_simulated_fields_of_an_exact_answer_are_labelled(command, answer):
    steady = answer(MIXED)["steady"]
    assert (steady["method"], steady["sojourn"]["method"]) == ("markov", "simulation")
    assert ("mean_low" in steady["number"], "mean_low" in steady["sojourn"]) == (False, True)
    assert steady["error"] <= 1e-10
    assert next(csv.DictReader(io.StringIO(command(f"{MIXED} --csv")[0])))["sojourn.method"] == "simulation"
    assert re.search(r"Simulated \(.*\): .*sojourn", command(f"{MIXED} --fields number,sojourn --report out.html")[0])
    headline = re.search("<h1>(.*)</h1>", Path("out.html").read_text("utf-8"))[1]
    assert re.search(r"within [\d.]+ ± [\d.]+ \(simulated\) and [\d.]+ are in the system on average\.", headline)


def test_over_time_the_mean_number_is_refined_and_the_plot_says_how(command, answer):
    line = f"{MM1} --initial 10 --at 5,20 --rtol 0.05 --plot out.svg"
    exact = bq.transient(bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1)), [5, 20], 10).number.mean()
    numbers = [point["number"] for point in answer(line)["transient"]["points"]]
    assert [number["mean"] for number in numbers] == pytest.approx(exact, rel=0.08)
    assert max(arm(number, "mean") for number in numbers) <= 0.05
    assert "Backlog over time (simulated)" in Path("out.svg").read_text("utf-8")


def test_the_last_rate_does_not_pass_for_the_whole_schedule(command, answer):
    line = "solve --rate 0=3,10=0.5 --service 1 --rtol 0.05"
    over_time = answer(f"{line} --at 10 --report out.html")
    assert "steady" not in over_time
    assert "does not repeat" in over_time["notes"][0]
    assert Path("out.html").read_text("utf-8").count("Not shown: the schedule does not repeat") == 2
    assert "Long run, last rate 0.5" in command(line)[0]


def test_a_backlog_with_no_arrivals_shows_only_its_clearing(command):
    text = command("solve --rate 0 --service fixed:20ms --max-batch 10 --initial 100 --until 0")[0]
    assert "Long run" not in text
    assert re.search(r"time +200 ms", text)


def test_a_time_that_never_varies_has_no_spread(answer):
    assert answer("simulate --gap 10ms --service fixed:8ms --customers 5000 --seed 1")["steady"]["sojourn"]["std"] == 0


def test_a_system_that_never_empties_names_the_level_to_ask_for(command):
    line = "solve --rate 800/s --max-batch 500 --service fixed:500ms --servers 3 --initial 9000 --rtol 0.2 --until"
    with bq.limits.allow(operations=1e9):
        assert "give --until 1500" in command(f"{line} 0", 2, budget=0)[1]
        assert "First passage" in command(f"{line} 1500", budget=0)[0]
