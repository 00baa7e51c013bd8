"""Commands on logs: the fit that they choose, and the replay beside the answer."""

import csv
import io
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bulkq as bq
from bulkq.planning import replay_check
from bulkq.planning.replay_check import check_by_replay
from bulkq.report.words import describe
from tests.support import traffic
from tests.support.places import ROOT
from tests.support.traffic import log_of, poisson_of

LOG = "log.csv --time-column time --time-unit s"
TIMED = f"{LOG} --service-column took"


@pytest.fixture
def rng():
    return np.random.default_rng(11)


@pytest.fixture
def run(command):
    def run(line, status=0):
        out, err = command(line, status)
        return json.loads(out) if "--json" in line else out, err

    return run


def write(times, took=None):
    rows = zip(times, np.ones(len(times)) if took is None else took, strict=True)
    Path("log.csv").write_text("time,took\n" + "".join(f"{time:.6f},{span:.3f}\n" for time, span in rows))


def test_fit_gives_its_kind_reason_warnings_and_plot(run, rng):
    write(traffic.hawkes(rng, 2000))
    facts, err = run(f"fit {LOG} --kind poisson --plot fit.svg --json")
    assert (facts["kind"], facts["findings"][0]["cause"]) == ("poisson", "dispersion")
    assert facts["warnings"][0] in err
    assert facts["reason"] in run(f"fit {LOG} --kind poisson")[0]
    assert "Dispersion of counts" in Path("fit.svg").read_text()


def test_a_wrong_model_is_shown_up_in_every_format(run, rng):
    write(times := traffic.hawkes(rng, 3000, offspring=0.7).round(6))
    line = f"solve {LOG} --kind poisson --service fixed:0.5s"
    answer, err = run(f"{line} --json")
    free, sojourns = 0.0, []
    for time in times:  # Lindley's recursion.
        free = max(free, time) + 0.5
        sojourns.append(free - time)
    assert answer["replay"]["sojourn"]["mean"] == pytest.approx(np.mean(sojourns))
    assert "sojourn.p99" in answer["replay"]["differs"]
    assert "too hopeful" in answer["warnings"][-1]
    assert answer["warnings"][-1] in err
    steady, replay = csv.DictReader(io.StringIO(run(f"{line} --csv")[0]))
    assert (steady["question"], replay["question"], replay["agrees"]) == ("steady", "replay", "False")
    assert float(replay["sojourn.p99"]) == answer["replay"]["sojourn"]["p99"]
    assert "* 0." in run(line)[0]


def test_a_true_model_draws_no_warning(run, rng):
    write(traffic.poisson(rng, 3000))
    for command in ("solve", "check --customers 2e4 --seed 1"):
        answer, _ = run(f"{command} {LOG} --kind poisson --service 0.5s --buffer 4 --json")
        assert (answer["replay"]["agrees"], answer["warnings"]) == (True, [])
        assert answer["replay"]["loss"] == pytest.approx(1 / 63, abs=0.01)
    assert "replay" in run(f"check {LOG} --kind poisson --service 0.5s --customers 2e4 --seed 1 --csv")[0]


def test_the_noise_of_a_short_log_is_no_difference(rng):
    checks = []
    for _ in range(6):
        log = log_of(traffic.poisson(rng, 1000), rng.geometric(0.25, 1000))
        queue = bq.Queue(arrivals := poisson_of(log), bq.Exponential(mean=0.85 / arrivals.customer_rate))
        checks.append(check_by_replay(log, queue, bq.steady(queue)))
    assert all(check.agrees for check in checks)
    assert any("varies that much" in note for check in checks for note in check.notes)


def test_overload_and_other_arrivals(run, rng):
    write(traffic.poisson(rng, 200))
    line = f"solve {LOG} --kind poisson --service 2s"
    assert "bulkq replay" in run(line, status=2)[1]
    answer, _ = run(f"{line} --at 10s --json")
    assert answer["replay"]["agrees"] is None
    assert answer["replay"]["wait"]["mean"] > 50
    answer, _ = run(f"{line} --rate 0.1/s --json")
    assert "replay" not in answer
    assert "no longer the log's" in answer["notes"][0]


def test_a_huge_log_is_sampled(rng, monkeypatch):
    monkeypatch.setattr(replay_check, "MOST_CUSTOMERS", 50_000)
    log = log_of(traffic.poisson(rng, 200_000))
    queue = bq.Queue(poisson_of(log), bq.Exponential(mean=0.5))
    check = check_by_replay(log, queue, bq.steady(queue))
    assert (check.agrees, check.outcome.customers) == (True, pytest.approx(50_000, rel=0.01))
    assert "25% of the log" in check.notes[0]
    with pytest.raises(bq.LimitError, match="would take long"):
        check_by_replay(replace(log, sizes=log.sizes * 1000), queue)


def test_a_replay_that_is_refused_becomes_a_note(run, rng, monkeypatch):
    monkeypatch.setattr(replay_check, "MOST_CUSTOMERS", 50)
    Path("log.csv").write_text("time\n" + "\n".join(map(str, traffic.poisson(rng, 200))))
    answer = run(f"solve {LOG} --service 0.3s --json")[0]
    assert "replay" not in answer
    assert answer["notes"][-1].startswith("No replay: the log's 200 customers")


def test_the_best_fit_is_simulated_and_not_given_up(run):
    line = f"solve '{ROOT / 'tests/data/hourly_spike.csv'}' --service fixed:18s"
    answer, _ = run(f"{line} --json")
    assert (answer["fit"]["kind"], answer["steady"]["method"]) == ("schedule", "simulation")
    assert answer["steady"]["sojourn"]["p99"] == pytest.approx(answer["replay"]["sojourn"]["p99"], rel=0.05)
    assert answer["replay"]["agrees"]


@pytest.mark.parametrize("share", [0.6, 1.0])
def test_slots_that_service_does_not_keep_to_become_gaps(run, rng, share):
    write(np.flatnonzero(rng.random(600) < share) * 0.6)
    line = f"{LOG} --service fixed:0.35s"
    answer, _ = run(f"solve {line} --fields sojourn --json")
    # A service is over before the next mark, so nobody waits. Any other kind of arrivals would make some wait.
    assert (answer["fit"]["kind"], answer["steady"]["sojourn"]["p99"]) == ("slotted", pytest.approx(0.35))
    assert "gaps" in answer["notes"][0]
    run(f"fit {line} -o model.toml")
    assert bq.load("model.toml").load == pytest.approx(0.35 / 0.6 * run(f"fit {LOG} --json")[0]["batches"] / 600, 0.01)
    assert "give --kind markov" in run(f"solve {line} --exact", status=2)[1]


def test_logged_service_times_stay_as_they_are(run, rng):
    write(traffic.poisson(rng, 3000), rng.gamma(2, 0.7, 3000))
    line = f"solve {TIMED} --kind poisson --servers 2 --percentiles 50"
    answer, _ = run(f"{line} --rtol 0.05 --json")
    assert answer["description"]["service"].startswith("empirical")
    assert answer["steady"]["sojourn"]["mean"] == pytest.approx(answer["replay"]["sojourn"]["mean"], rel=0.15)
    assert "give --service-kind phase-type" in run(f"{line} --exact", status=2)[1]
    assert run(f"{line} --exact --service-kind phase-type --fields loss --json")[0]["steady"]["method"] == "markov"


def test_a_schedule_that_ends_is_not_held_against_the_whole_log(run, rng):
    write(np.cumsum(rng.exponential(np.repeat([0.5, 5.0], 400))))
    answer, _ = run(f"solve {LOG} --kind schedule --service 0.4s --rtol 0.1 --json")
    assert answer["steady"]["last_rate"] == pytest.approx(0.2, rel=0.15)
    assert answer["replay"]["agrees"] is None


def test_the_replay_has_the_models_replicas_and_patience(run, rng):
    write(traffic.poisson(rng, 3000))
    # With no patience each replica is an Erlang loss system, which turns away a / (1 + a) of an offered load a.
    parts = f"{LOG} --service 1s --replicas 2 --routing random --patience 0"
    answer, _ = run(f"solve {parts} --kind poisson --rtol 0.05 --json")
    assert answer["replay"]["agrees"]
    assert answer["replay"]["abandonment"] == pytest.approx(1 / 3, abs=0.03)
    assert run(f"replay {parts} --seed 0 --json")[0]["replay"]["abandonment"] == answer["replay"]["abandonment"]
    run(f"fit {parts} -o model.toml")
    saved = bq.load("model.toml")
    assert (saved.replicas, saved.routing, saved.patience) == (2, "random", 0)
    assert "--clients has no part in a replay" in run(f"replay {parts} --clients 3", status=2)[1]


@pytest.mark.parametrize(
    ("parts", "line", "text"),
    [
        ({"batching": bq.Batching(32, timeout=0.005)}, "servers",
         "1, taking batches of 32, or fewer after 5 ms (oldest timer)"),
        ({"batching": bq.Batching(4, 4)}, "servers", "1, taking batches of 4"),
        ({"arrivals": bq.Bernoulli(1, 2, 3), "service": bq.Deterministic(3)}, "arrivals",
         "once every 3 s, in batches of 2"),
        ({"arrivals": bq.MarkovArrivals([[-4]], {1: [[3]], 5: [[1]]}), "servers": math.inf}, "arrivals",
         "Markovian, 1 phase, mean rate 4/s, in batches of 1 to 5 (mean 2)"),
        ({"arrivals": bq.Poisson(bq.Schedule({0: 1, 60: 3}, 120))}, "arrivals",
         "Poisson, 2 scheduled rates, 1/s to 3/s (mean 2/s), repeating every 2 min"),
        ({"service": bq.BySize({1: 0.002, 8: 0.004}), "batching": bq.Batching(8)}, "service",
         "by batch size, fixed 2 ms for 1 to 4 ms for 8"),
        ({"arrivals": bq.Renewal(0.01, 2)}, "arrivals", "once every 10 ms, in batches of 2"),
        ({"arrivals": bq.Renewal(bq.Erlang(2, mean=1))}, "arrivals", "independent gaps, Erlang, 2 phases, mean 1 s"),
        ({"arrivals": bq.Clients(1)}, "arrivals", "1 client in a closed loop, with no think time"),
        ({"arrivals": bq.Clients(20, 0.9)}, "load", "2, if nobody had to wait"),
        ({"patience": 0.05}, "patience", "fixed, 50 ms"),
        ({"replicas": 3, "buffer": 5}, "buffer", "5 places in each replica, partial admission"),
        ({"arrivals": bq.Poisson(1, 2), "batching": bq.Batching(4, split=False)}, "servers",
         "1, taking batches of 1 to 4; requests stay whole"),
    ],
)  # fmt: skip
def test_models_in_words(parts, line, text):
    queue = bq.Queue(**{"arrivals": bq.Poisson(1), "service": bq.Exponential(mean=0.1)} | parts)
    assert describe(queue, True)[line] == text


def test_period_is_the_fits_unless_a_rate_is_given(run, rng):
    write(traffic.sinusoid(rng, 2000, depth=0.7))
    assert "every 6.667 min, as asked" in run(f"fit {LOG} --period 400s --json")[0]["reason"]
    assert "give --kind markov" in run(f"solve {LOG} --period 400s --service fixed:0.3s --exact", status=2)[1]
    facts, _ = run(f"fit {LOG} --kind poisson --rate 0=1/s,1min=2/s --period 2min --service 0.1s --json")
    assert "repeating every 2 min" in facts["arrivals"]
