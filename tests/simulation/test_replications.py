"""The questions over time, by method="simulation", against exact methods and closed forms."""

import math
import pickle
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy import stats

import bulkq as bq
from bulkq.simulation import passages, settling, stages
from bulkq.simulation.cycles import shortened
from bulkq.simulation.replications import transient_stages
from bulkq.simulation.samples import Sample
from bulkq.solvers.registry import Ask
from tests.simulation.test_simulation import BURSTS, MODELS, ONE, OVER_TIME, SURE

ROUGHLY = {"method": "simulation", "rtol": 0.1}
UNIT = bq.Deterministic(1.0)
HALF = bq.Queue(bq.Poisson(0.5), ONE)
PAIRS = bq.Queue(bq.Poisson(0.3, 2), ONE, batching=bq.Batching(2, min=2))
ERLANG_GAPS = bq.MarkovArrivals([[-2, 2], [0, -2]], [[0, 0], [2, 0]], batch=2)
NEW = {
    "patience": bq.Queue(bq.Poisson(0.6, {1: 1, 3: 1}), ONE, buffer=4, patience=bq.Exponential(mean=2.0)),
    "clients": bq.Queue(bq.Clients(5, bq.Exponential(mean=4.0)), ONE, buffer=2),
    "replicas": bq.Queue(bq.Poisson(1.0, 2), ONE, buffer=3, replicas=3),
}


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    """A figure that is out of reach is given up sooner."""
    monkeypatch.setattr(stages, "_MODEST", 1e6)
    monkeypatch.setattr(passages, "FIRST_EVENTS", 3e5)
    monkeypatch.setattr(settling, "_EFFORT", 2e6)
    monkeypatch.setattr(settling, "_PILOT_EFFORT", 2e5)


def assert_covers(simulated, exact):
    if hasattr(exact, "fields"):
        for name in exact.fields:
            assert_covers(getattr(simulated, name), getattr(exact, name))
        return
    if hasattr(simulated, "ppf"):
        pairs = [(simulated.interval("mean", confidence=SURE), exact.mean())]
        pairs.append((simulated.interval("ppf", 0.9, confidence=SURE), exact.ppf(0.9)))
    else:
        pairs = [(simulated.interval(SURE), exact)]
    for (low, high), value in pairs:
        assert np.all((low - 1e-7 <= value) & (value <= high + 1e-7)), (low, value, high)


def assert_agrees(question, *arguments, **keywords):
    assert_covers(question(*arguments, **keywords, **ROUGHLY), question(*arguments, **keywords))


@pytest.mark.parametrize("name", NEW)
def test_deployments_over_time(name):
    queue, times = NEW[name], [0, 0.5, 4]
    assert_covers(
        bq.simulate(queue, times=times, initial=2, replications=20_000, seed=1), bq.transient(queue, times, 2)
    )


def test_real_arrivals_give_the_palm_law_of_a_renewal_process():
    queue = bq.Queue(bq.Renewal(bq.Erlang(2, 1.0), 2), ONE, servers=2, buffer=2)
    found = bq.simulate(queue, times=[0, 0.3, 3], initial=3, replications=40_000, seed=1)
    assert_covers(found, bq.transient(replace(queue, arrivals=ERLANG_GAPS), [0, 0.3, 3], 3))


def test_real_arrivals_of_clients_tend_to_the_long_run():
    # One exponential server is insensitive to the law of the think time.
    queue = bq.Queue(bq.Clients(4, stats.uniform(2, 2)), ONE)
    exact = bq.steady(replace(queue, arrivals=bq.Clients(4, bq.Exponential(mean=3.0))))
    assert_covers(bq.transient(queue, 30, method="simulation", rtol=0.05).wait.mean(), exact.wait.mean())


def test_where_no_client_can_send_the_next_to_do_so_is_taken():
    assert bq.transient(bq.Queue(bq.Clients(3), UNIT), [0, 0.5], **ROUGHLY).wait.ppf(0.9).tolist() == [2, 2]
    assert_agrees(bq.transient, bq.Queue(bq.Clients(3, ONE), ONE), 0, 3)


def test_a_whole_request_weighs_once():
    queue = bq.Queue(bq.Poisson(0.1, {1: 1, 4: 1}), UNIT, batching=bq.Batching(4, split=False, join=True))
    assert_covers(bq.transient(queue, 0, 1, method="simulation", rtol=0.03).wait.mean(), 0.5)


def test_the_long_run_cycle():
    queue = bq.Queue(bq.Poisson(bq.Schedule({0: 1.5, 1: 0, 2: 0.5}, period=2.5)), ONE, buffer=3)
    assert_agrees(bq.steady, queue, times=[4.9, 0.7])


@pytest.mark.parametrize("times", [[1, 900, 1999, 2020, 2060, 11_999], [2050], [2030, 6500]])
def test_a_shortened_cycle_keeps_its_laws(times):
    day = bq.Schedule({0: 0.2, 2000: 1.3, 2030: 0.5, 4000: 0.3}, period=6000)
    queue = bq.Queue(bq.Poisson(day), ONE, buffer=30)
    brief, moved = shortened(queue, day, np.array(times, dtype=float))
    shorter = replace(queue, arrivals=bq.Poisson(brief))
    assert brief.period < 3000
    assert bq.steady(shorter, times=moved).wait.mean() == pytest.approx(bq.steady(queue, times=times).wait.mean(), 1e-5)


def test_a_time_deep_in_a_piece_needs_only_that_piece():
    queue = bq.Queue(bq.Poisson(bq.Schedule({0: 0.5, 1e9: 0.1}, period=2e9)), ONE)
    assert_covers(bq.steady(queue, times=5e8, **ROUGHLY).wait.mean(), 1.0)


@pytest.mark.parametrize("name", ["servers", "bursts", "shuttle", "join"])
def test_at_arrival(name):
    assert_agrees(bq.at_arrival, MODELS[name], [4, 0, 1], {1: 1, 4: 2}, 0.8)


def test_a_service_that_has_run_for_a_while():
    for law, left in ((UNIT, 0.25), (stats.uniform(0, 2), 0.625), (bq.Empirical([0.5, 1, 3]), 1.25)):
        wait = bq.at_arrival(bq.Queue(bq.Poisson(1), law), 0, 1, 0.75, method="simulation", rtol=0.02).wait
        assert_covers(wait.mean(), left)
    with pytest.raises(bq.ModelError):
        bq.at_arrival(bq.Queue(bq.Poisson(1), UNIT), 0, 1, 1.0, **ROUGHLY)
    with pytest.raises(bq.ModelError):
        bq.at_arrival(bq.Queue(bq.Clients(2, 1.0), UNIT), 0, 2, **ROUGHLY)


@pytest.mark.parametrize("name", ["whole", "bursts", "catastrophes", "min", "shuttle", "overload"])
def test_passages_and_busy_periods(name):
    assert_agrees(bq.first_passage, OVER_TIME[name], {0: 2, 2: 1, 3: 1}, 2)
    assert_agrees(bq.busy_period, OVER_TIME[name])


def test_passages_in_slots_and_under_a_schedule():
    slots = bq.Queue(bq.Bernoulli(0.2, 2, slot=0.1), bq.Empirical([0.1, 0.4]), servers=2, buffer=1)
    assert_agrees(bq.first_passage, slots, 3, 0)
    assert_covers(bq.busy_period(slots, **ROUGHLY).duration, bq.busy_period(slots).duration)
    closing = OVER_TIME["closing"]
    assert_agrees(bq.first_passage, closing, 0, 2)
    assert_covers(bq.busy_period(closing, **ROUGHLY).duration, bq.first_passage(closing, 1, 0))


def test_a_typical_busy_period_of_a_cycle():
    # Periods begin at the rate λ(t) P(empty at t), and fill the time in which the queue is not empty.
    queue = bq.Queue(bq.Poisson(bq.Schedule({0: 0.1, 4: 1.2}, period=8)), ONE, buffer=4)
    times = np.arange(0.05, 8, 0.1)
    empty = bq.steady(queue, times=times).number.pmf(0)
    mean = (1 - empty).sum() / (empty @ np.where(times < 4, 0.1, 1.2))
    assert_covers(bq.busy_period(queue, method="simulation", rtol=0.02).duration.mean(), mean)


def test_what_may_never_end():
    def mass(queue, initial, level):
        return bq.first_passage(queue, initial, level, **ROUGHLY).mass

    assert_covers(mass(bq.Queue(bq.Poisson(1.25), ONE), 2, 0), 0.64)
    assert_covers(mass(PAIRS, {1: 1, 2: 1}, 0), 0.5)
    assert mass(replace(HALF, buffer=3), 0, 5) == mass(bq.Queue(bq.Poisson(0), ONE), 1, 2) == 0
    assert mass(bq.Queue(bq.Poisson(2), ONE), 10**6, 0) < 1e-8
    assert mass(bq.Queue(bq.Renewal(1.5), UNIT), 0, 2).at_most
    standing = bq.busy_period(bq.Queue(bq.Clients(3), ONE), **ROUGHLY)
    assert standing.duration.mass.at_most
    assert "never to end" in standing.warnings[0]
    # A replica that a batch has just left is refilled within the instant, which is when a path may be given up.
    refilled = bq.Queue(bq.Clients(10), ONE, 4, bq.Batching(6, timeout=1.5), replicas=2, routing="least-loaded")
    assert mass(refilled, 3, 0).at_most
    with pytest.raises(bq.ModelError):
        bq.busy_period(bq.Queue(bq.Poisson(1, 3), ONE, buffer=1, admission="whole"), **ROUGHLY)


def test_a_fall_at_load_one_is_sure_and_has_no_mean():
    time = bq.first_passage(bq.Queue(bq.Poisson(1), ONE), 1, 0, method="simulation", rtol=0.3)
    assert (time.mass, time.mean(), time.interval("mean")) == (1, math.inf, (math.inf, math.inf))
    assert_covers(time.median(), bq.first_passage(bq.Queue(bq.Poisson(1), ONE), 1, 0).median())


def test_a_slow_passage_is_not_taken_for_a_trapped_one():
    # These fixed gaps might have kept the queue from filling, but it does, after about 30,000 events.
    queue = bq.Queue(bq.Renewal(1.0), bq.Empirical([0.1, 5.5], [1e4, 1]), patience=10.0)
    time = bq.first_passage(queue, 0, 3, method="simulation", rtol=0.3)
    assert time.mass == 1
    assert_covers(time.mean(), 1e4)


def test_what_is_merely_rare_is_refused():
    with bq.allow(operations=1e10), pytest.raises(bq.LimitError, match="too rare"):
        bq.first_passage(HALF, 0, 40, **ROUGHLY)
    for question, arguments in ((bq.first_passage, (10**12, 0)), (bq.at_arrival, (10**12,)), (bq.transient, (1e12,))):
        with pytest.raises(bq.LimitError):
            question(HALF, *arguments, **ROUGHLY)
    with pytest.raises(bq.LimitError):
        bq.settling_time(HALF, 10**8, **ROUGHLY)


def test_what_is_determined_needs_few_runs():
    time = bq.first_passage(
        bq.Queue(bq.Poisson(0), bq.Deterministic(0.02), batching=bq.Batching(10)), 100, 0, **ROUGHLY
    )
    assert (time.ppf(0.999), time.sf(0.2), time.cdf(0.199)) == (0.2, 0, 0)
    assert time.interval("p99") == pytest.approx((0.2, 0.2))
    assert time._ladder.latest.replications == 4
    start = bq.transient(HALF, 0, **ROUGHLY)
    assert (start.number.mean(), start.wait.mean(), start.utilization) == (0, 0, 0)


def test_a_few_long_passages_bound_a_percentile():
    time = bq.first_passage(HALF, 20_000, 0, method="simulation", rtol=0.3)
    low, high = time.interval("p99")
    assert time._ladder.latest.replications < 64
    assert 39_000 < low < stats.norm.ppf(0.99, 40_000, math.sqrt(20_000 * 12)) < high < 53_000
    risky = bq.first_passage(replace(HALF, catastrophe_rate=1e-7), 20_000, 0, **ROUGHLY)
    assert risky.interval("ppf", 0.001)[0] == 0


@pytest.mark.parametrize(
    ("queue", "initial", "within"),
    [(HALF, 0, 0.1), (HALF, 30, 0.01), (bq.Queue(BURSTS, ONE, 2, buffer=5), 7, 0.05), (OVER_TIME["closing"], 3, 0.01)],
)
def test_settling_time(queue, initial, within):
    found, exact = bq.settling_time(queue, initial, within, **ROUGHLY), bq.settling_time(queue, initial, within)
    low, high = found.interval(0.999)
    assert exact / 3 < low <= exact <= high < 3 * exact
    assert found == pytest.approx(exact, rel=0.25)


def test_settling_to_a_cycle_or_never():
    queue = bq.Queue(bq.Poisson(bq.Schedule({0: 1, 1: 0}, period=2.5)), ONE, buffer=9)
    times, counts = np.arange(0, 40, 0.25), np.arange(11)
    laws = bq.transient(queue, times, 10).number.pmf(counts) - bq.steady(queue, times=times).number.pmf(counts)
    low, high = bq.settling_time(queue, 10, 0.2, **ROUGHLY).interval(0.999)
    assert high / 2 < low < times[np.abs(laws).sum(axis=1) / 2 > 0.2].max() + 0.125 < high
    slow = bq.Queue(bq.Poisson(bq.Schedule({0: 0.5, 1e9: 0.3, 2e9: 0.5}, period=3e9)), ONE)
    assert_covers(bq.settling_time(slow, 20, 0.2, **ROUGHLY), bq.settling_time(HALF, 20, 0.2))
    assert bq.settling_time(PAIRS, 1, **ROUGHLY) == math.inf


def test_a_stage_keeps_the_replications_before_it():
    first, second = islice(transient_stages(HALF, Ask(axis=np.array([3.0])), 1), 2)
    assert (first.outcome.replications, second.outcome.replications) == (256, 512)
    assert second.events > first.events > 256 * 3
    counts = [stage.outcome.number[0].pmf(np.arange(20)) * stage.outcome.replications for stage in (first, second)]
    assert np.all(counts[1] > counts[0] - 1e-9)


def test_the_order_of_reading_does_not_matter_and_results_pickle():
    one, other = (bq.at_arrival(MODELS["bursts"], 3, 2, **ROUGHLY) for _ in range(2))
    figures = one.wait.mean(), one.number.ppf(0.99), one.loss
    assert (other.loss, other.number.ppf(0.99), other.wait.mean()) == figures[::-1]
    assert pickle.loads(pickle.dumps(one)).wait.mean() == figures[0]
    period = bq.busy_period(HALF, **ROUGHLY)
    assert pickle.loads(pickle.dumps(period.customers.mean())).interval() == period.customers.interval("mean")
    time = bq.settling_time(HALF, **ROUGHLY)
    assert pickle.loads(pickle.dumps(time)).interval() == time.interval()


def test_thinning_keeps_the_law_and_its_tail():
    rng = np.random.default_rng(1)
    values, weights = np.maximum(rng.exponential(1, 2**18), 0.5), rng.integers(3, size=2**18) * 1.0
    thin = Sample.of(values, weights, 0).thinned(rng)
    assert len(thin.values) < len(values) / 10
    assert thin.weights.sum() == weights.sum()
    for level in (0.5, 2, 8):
        chance = weights[values > level].sum() / weights.sum()
        error = math.sqrt(chance * (1 - chance) / len(values))
        assert thin.weights[thin.values > level].sum() / weights.sum() == pytest.approx(chance, abs=1.5 * error)
