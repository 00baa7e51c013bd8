import json
import math
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import bulkq as bq
from bulkq import progress
from bulkq.cli import main
from tests.support.event_oracle import follow
from tests.support.models import pick

SURE = 0.99999
ONE = bq.Exponential(mean=1.0)
BURSTS = bq.MarkovArrivals([[-2.2, 0.2], [0.1, -0.3]], {1: [[1.0, 0.3], [0, 0.2]], 3: [[0.7, 0], [0, 0]]})
BY_SIZE = bq.BySize({1: ONE, 2: bq.Exponential(mean=1.4), 3: bq.Exponential(mean=2.0)})
MODELS = {
    "servers": bq.Queue(bq.Poisson(0.7, {0: 1, 1: 2, 5: 1}), bq.Erlang(2, mean=1.0), servers=2),
    "whole": bq.Queue(bq.Poisson(0.5, stats.geom(0.4)), ONE, buffer=4, admission="whole"),
    "bursts": bq.Queue(BURSTS, ONE, servers=2, buffer=5),
    "catastrophes": bq.Queue(bq.Poisson(0.8, 2), ONE, servers=2, catastrophe_rate=0.2),
    "min": bq.Queue(bq.Poisson(1.2), ONE, batching=bq.Batching(4, min=3), buffer=6),
    "shuttle": bq.Queue(bq.Poisson(1.2), ONE, batching=bq.Batching(3, min=0), catastrophe_rate=0.1),
    "join": bq.Queue(bq.Poisson(0.9), BY_SIZE, batching=bq.Batching(3, join=True), catastrophe_rate=0.05),
    "slots": bq.Queue(bq.Bernoulli(0.4, 2, slot=0.1), bq.Empirical([0, 0.1, 0.4]), servers=2, buffer=1),
    "infinite": bq.Queue(bq.Poisson(40, 3), stats.uniform(1, 4), servers=math.inf),
}
LONG_RUN = MODELS | {
    "free": bq.Queue(
        bq.Poisson(1, {1: 1, 2: 1}), bq.Deterministic(1), batching=bq.Batching(4, timeout=0.7, timer="free")
    ),
    "oldest": bq.Queue(bq.Poisson(1.5), bq.BySize({1: 0.6, 4: 1.5}), batching=bq.Batching(4, timeout=0.7)),
}
OVER_TIME = MODELS | {
    "overload": bq.Queue(bq.Poisson(1.0, 2), ONE),
    "schedule": bq.Queue(bq.Poisson(bq.Schedule({0: 2, 1: 0, 2: 0.5}, period=2.5)), ONE),
    "closing": bq.Queue(bq.Poisson(bq.Schedule({0: 2, 1: 0})), ONE),
}


def assert_agree(simulated, exact, names):
    checked = 0
    for name in set(names) & set(exact.fields):
        ours, theirs = getattr(simulated, name), getattr(exact, name)
        if hasattr(ours, "ppf"):
            pairs = [(ours.interval("mean", confidence=SURE), theirs.mean())]
            pairs += [(ours.interval("ppf", q, confidence=SURE), theirs.ppf(q)) for q in (0.5, 0.99)]
            pairs += [(ours.interval("sf", x, confidence=SURE), theirs.sf(x)) for x in (0, 1)]
        else:
            pairs = [(ours.interval(SURE), theirs)]
        for (low, high), value in pairs:
            assert np.all((low - 1e-7 <= value) & (value <= high + 1e-7)), (name, low, value, high)
        checked += 1
    assert checked >= 4


@pytest.mark.parametrize("name", LONG_RUN)
def test_long_run_agrees_with_steady(name):
    result = bq.simulate(LONG_RUN[name], 300_000, seed=1)
    assert_agree(result, bq.steady(LONG_RUN[name]), result.fields)
    assert result.error < 0.05


@pytest.mark.parametrize("name", OVER_TIME)
def test_replications_agree_with_transient(name):
    queue, times = OVER_TIME[name], [3.3, 0, 0.4]
    initial = {0: 1, 3: 1}
    result = bq.simulate(queue, times=times, initial=initial, replications=3000, seed=2)
    assert_agree(result, bq.transient(queue, times, initial), result.fields)
    assert result[2].utilization.interval() == tuple(end[2] for end in result.utilization.interval())


@pytest.mark.parametrize("seed", range(150))
def test_replay_follows_the_rules_customer_by_customer(seed):
    rng = np.random.default_rng(seed)
    most, servers = int(rng.integers(1, 6)), pick(rng, 1, 2, 3, math.inf)
    timeout, join = pick(rng, None, 0.5, 2.0), pick(rng, False, False, True)
    least = int(rng.integers(0 if timeout is None and servers < math.inf else 1, most + 1))
    batching = bq.Batching(most, least, timeout, pick(rng, "oldest", "free"), join)
    service = pick(rng, bq.Deterministic(2.5), bq.BySize({0: 1.0, 8: 5.0}))
    queue = bq.Queue(
        bq.Poisson(1, 5), service, servers, batching, pick(rng, None, 0, 1, 4), pick(rng, "partial", "whole")
    )
    # Quarters make events coincide, and add exactly.
    gaps = rng.exponential(1, 300) if join else rng.integers(1, 8, 300) / 4
    times, sizes = np.cumsum(gaps * pick(rng, 1, 1, 16)), rng.integers(1, 6, 300)
    if join and least == 0:  # Each joiner stretches the rounding in a shuttle's timetable, which never restarts.
        times, sizes = times[:12], sizes[:12]
    waits, firsts, sojourns, served, lost, number = follow(queue, times.tolist(), sizes.tolist())
    result = bq.replay(SimpleNamespace(times=times, sizes=sizes), queue)
    assert (result.customers, result.loss) == (sizes.sum(), pytest.approx(lost / sizes.sum()))
    assert result.number.mean() == pytest.approx(number)
    for law, values in zip(
        (result.wait, result.batch_wait, result.sojourn, result.served_batch),
        (waits, firsts, sojourns, served),
        strict=True,
    ):
        assert (law.mean(), law.var()) == pytest.approx((np.mean(values), np.var(values)), abs=1e-9)
        levels = [0.01, 0.503, 0.99]
        assert law.ppf(levels) == pytest.approx(np.quantile(values, levels, method="inverted_cdf"), rel=2.5e-4)


def test_agrees_with_ciw_on_the_same_arrivals():
    ciw = pytest.importorskip("ciw")
    rng = np.random.default_rng(3)
    gaps, sizes = rng.exponential(1.0, 1500), rng.integers(1, 5, 1500)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*gaps.tolist(), math.inf])],
        batching_distributions=[ciw.dists.Sequential(sizes.tolist())],
        service_distributions=[ciw.dists.Deterministic(1.1)],
        number_of_servers=[3],
        queue_capacities=[6],
    )
    peer = ciw.Simulation(network)
    peer.simulate_until_max_time(gaps.sum() + 100)
    waits = [record.waiting_time for record in peer.get_all_records(only=["service"])]
    queue = bq.Queue(bq.Poisson(1), bq.Deterministic(1.1), servers=3, buffer=6)
    result = bq.replay(SimpleNamespace(times=np.cumsum(gaps), sizes=sizes), queue)
    assert result.loss == pytest.approx(1 - len(waits) / sizes.sum())
    assert (result.wait.mean(), result.wait.std()) == pytest.approx((np.mean(waits), np.std(waits)))


def test_intervals_cover_about_as_often_as_they_say():
    queue = bq.Queue(bq.Poisson(0.6), ONE)
    exact = {"mean": 2.5, "median": 2.5 * math.log(2), "p99": 2.5 * math.log(100)}
    laws = [bq.simulate(queue, 30_000, seed).sojourn for seed in range(60)]
    for name, value in exact.items():
        lows, highs = np.array([law.interval(name) for law in laws]).T
        assert ((lows <= value) & (value <= highs)).sum() >= 52
        assert np.median(highs - lows) < 7 * np.std((lows + highs) / 2)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 3e7])
def test_atoms_are_exact_at_any_scale(unit):
    queue = bq.Queue(bq.Poisson(1e-5 / unit), bq.Deterministic(unit / 3), batching=bq.Batching(4, timeout=0.7 * unit))
    result = bq.simulate(queue, 50_000, seed=1)
    assert result.wait.median() == 0.7 * unit
    assert result.sojourn.ppf(0.99) == 0.7 * unit + unit / 3
    assert result.wait.cdf(0.7 * unit) == 1
    assert result.wait.cdf(0.69999 * unit) < 1e-3


def test_a_repeating_schedule_gives_its_average():
    queue = bq.Queue(bq.Poisson(bq.Schedule({0: 0, 10: 50, 11: 2}, period=40)), bq.Deterministic(2), servers=math.inf)
    low, high = bq.simulate(queue, 200_000, seed=1).number.interval("mean", confidence=SURE)
    assert low < 2 * 108 / 40 < high < 1.05 * low


def test_a_slow_start_is_discarded_and_a_short_run_warns():
    filling = bq.simulate(bq.Queue(bq.Poisson(1.25), ONE, buffer=3000), 100_000, seed=1)
    assert filling.warmup >= 15_000
    assert filling.waiting.mean() == pytest.approx(2996, abs=1)
    assert "too short" in bq.simulate(bq.Queue(bq.Poisson(0.999), ONE), 20_000, seed=1).warnings[0]
    assert "heavy tail" in bq.simulate(bq.Queue(bq.Poisson(0.1), stats.pareto(1.5)), 5000, seed=1).warnings[-1]
    assert not bq.simulate(bq.Queue(bq.Poisson(0.5), ONE), 100_000, seed=1).warnings


def test_a_seed_repeats_a_run():
    first = bq.simulate(MODELS["bursts"], 5000)
    again, other = (bq.simulate(MODELS["bursts"], 5000, first.seed + step) for step in (0, 1))
    assert first.wait.interval("p99") == again.wait.interval("p99")
    assert first.wait.mean() == again.wait.mean() != other.wait.mean()


def test_memory_does_not_grow_and_progress_is_told():
    queue, peaks, told = bq.Queue(bq.Poisson(0.5), ONE), [], []
    bq.simulate(queue, 100, seed=1)
    for customers in (200_000, 2_000_000):
        tracemalloc.start()
        with progress.listen(lambda _, fraction: told.append(fraction)):
            assert bq.simulate(queue, customers, seed=1).customers == customers
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.05 * peaks[0]
    assert len(told) > 200
    assert told[-1] == 1


def test_idle_and_jammed_queues_end():
    idle = bq.simulate(bq.Queue(bq.Poisson(0), ONE))
    assert (idle.number.pmf(0), idle.throughput, idle.loss, idle.customers) == (1, 0, 0, 0)
    with pytest.raises(bq.UnsupportedError, match="nobody arrives"):
        _ = idle.wait
    queue = bq.Queue(bq.Poisson(1, 3), ONE, batching=bq.Batching(4, min=4), buffer=1, admission="whole")
    jammed = bq.simulate(queue, 10_000, seed=1)
    assert jammed.loss == 1
    assert "jammed" in jammed.warnings[-1]
    for queue in (
        bq.Queue(bq.Poisson(bq.Schedule({0: 1, 1: 0})), ONE, batching=bq.Batching(2, min=2)),
        bq.Queue(bq.Poisson(1, 2), ONE, batching=bq.Batching(5, min=5), buffer=3, admission="whole"),
    ):
        assert bq.simulate(queue, times=0, replications=500, seed=1).wait.mean() == math.inf


def test_counts_beyond_a_million_keep_their_place():
    queue = bq.Queue(bq.Poisson(1), bq.Deterministic(1), batching=bq.Batching(10**9))
    result = bq.replay(SimpleNamespace(times=[0], sizes=[123_456_789]), queue)
    assert (result.number.mean(), result.served_batch.median()) == pytest.approx((123_456_789,) * 2, rel=2e-6)


def test_refusals():
    queue = bq.Queue(bq.Poisson(0.5), ONE)
    with pytest.raises(bq.UnstableError):
        bq.simulate(bq.Queue(bq.Poisson(1), ONE))
    for arguments in ({"customers": 1e13}, {"customers": 10**30}, {"times": 1e12}, {"times": 1, "replications": 1e12}):
        with pytest.raises(bq.LimitError):
            bq.simulate(queue, **arguments)
    for arguments in ({"customers": 0}, {"seed": -1}, {"initial": 2}, {"times": [-1]}, {"times": 1, "customers": 5}):
        with pytest.raises(bq.ModelError):
            bq.simulate(queue, **arguments)
    wait = bq.simulate(queue, 1, seed=1).number
    for arguments in (("mode",), ("cdf",), ("mean", 0.9)):
        with pytest.raises(bq.ModelError):
            wait.interval(*arguments)
    for log in ("log.csv", SimpleNamespace(times=[0, 1], sizes=[1]), SimpleNamespace(times=[0], sizes=[0.5])):
        with pytest.raises(bq.LogError):
            bq.replay(log, queue)


def test_commands(tmp_path, capsys):
    flags = ["simulate", "--rate", "0.5", "--service", "1", "--seed", "1"]
    assert main([*flags, "--customers", "1e5", "--json"]) == 0
    wait = json.loads(capsys.readouterr().out)["steady"]["wait"]
    assert (wait["p99_low"], wait["p99_high"]) == bq.simulate(bq.Queue(bq.Poisson(0.5), ONE), 10**5, 1).wait.interval(
        "p99"
    )
    assert main([*flags, "--at", "1,2", "--replications", "100"]) == 0
    assert "±" in capsys.readouterr().out
    log = tmp_path / "log.csv"
    log.write_text("time\n0\n0\n1\n")
    assert main(["replay", str(log), "--time-unit", "s", "--service", "fixed:2s", "--fields", "wait", "--csv"]) == 0
    row = dict(zip(*(line.split(",") for line in capsys.readouterr().out.splitlines()), strict=True))
    assert float(row["wait.mean"]) == pytest.approx((0 + 2 + 3) / 3)
