"""Sizing, against published tables, closed forms and exhaustive search."""

import json
import math
import pickle
from dataclasses import replace
from pathlib import Path

import mpmath
import numpy as np
import pytest
from scipy import stats

import bulkq as bq
from bulkq.logs import Log
from bulkq.planning.metrics import parse_targets
from bulkq.planning.settings import changed
from tests.support.places import SHARED

UNIT = bq.Exponential(mean=1.0)
# Time per item falls and then rises, so neither latency nor use is monotone in the size.
TIMINGS = bq.BySize({1: 1.0, 4: 1.6, 6: 2.0, 7: 3.4, 12: 4.2})
CONVERSATION = SHARED / "AzureLLMInferenceTrace_conv.csv"


def mm1(rate, **parts):
    return bq.Queue(bq.Poisson(rate), UNIT, **parts)


@pytest.mark.parametrize(("loss", "buffer"), [(1e-2, 10), (1e-4, 26), (1e-6, 41), (1e-8, 57)])
def test_tijms_table_9_8_4(loss, buffer):
    found = bq.size(bq.Queue(bq.Poisson(0.8), bq.Erlang(2, mean=1.0)), "buffer", f"loss <= {loss}")
    assert (found.value, found.queue.buffer, found.neighbour.setting) == (buffer, buffer, {"buffer": buffer - 1})
    assert found.result.loss <= loss < found.neighbour.figures["loss"]


def test_servers_from_an_unstable_start_match_erlang_c():
    def late(servers):
        blocked = stats.poisson.pmf(servers, 143) / stats.poisson.cdf(servers, 143)
        return blocked / (1 - 143 / servers * (1 - blocked)) * math.exp(-0.1 * (servers - 143))

    assert bq.size(mm1(143), "servers", "wait.p99 <= 0.1").value == next(c for c in range(144, 999) if late(c) <= 0.01)
    assert "unstable" in bq.size(mm1(143), "servers", "wait.mean <= 5").neighbour.reason


def test_rate_and_service_match_closed_forms():
    assert bq.size(mm1(5), "arrivals.rate", "number.mean <= 4").value == pytest.approx(0.8, rel=1e-5)
    assert bq.size(mm1(5), "rate", "number.mean <= 1999").value == pytest.approx(0.9995, rel=1e-5)
    fastest = 5 + math.log(100) / 0.05
    assert bq.size(mm1(5), "service", "sojourn.p99 <= 50ms").value == pytest.approx(1 / fastest, rel=1e-5)
    assert bq.size(mm1(5), "service.rate", "sojourn.sf(50ms) <= 1%").value == pytest.approx(fastest, rel=1e-5)
    assert bq.size(mm1(0.1, buffer=0), "rate", "loss <= 0.75").value == pytest.approx(3, rel=1e-5)


def test_targets_that_pull_both_ways():
    assert bq.size(mm1(0.8), "buffer", ["loss <= 1e-2", "wait.mean <= 3.4"]).value == 13
    with pytest.raises(bq.TargetError, match=r"no buffer meets .* nearest is buffer"):
        bq.size(mm1(0.8), "buffer", "loss <= 1e-3, wait.mean <= 3")
    assert bq.size(mm1(0.5), "rate", "throughput >= 0.93 and number.mean <= 15").value == pytest.approx(15 / 16)


def test_what_cannot_be_met_or_judged_says_why():
    with pytest.raises(bq.TargetError, match=r"loss = 0\.1667"):
        bq.size(mm1(1.2), "buffer", "loss <= 1e-3")
    with pytest.raises(bq.TargetError, match=r"sojourn\.p99 = 4\.605"):
        bq.size(mm1(2), "servers", "sojourn.p99 <= 2")
    with pytest.raises(bq.UnsupportedError, match='method="any"'):
        bq.size(bq.Queue(bq.Poisson(2), bq.Empirical([0.5, 1.5])), "servers", "wait.mean <= 1")


def test_a_rare_wait_gets_a_tolerance_to_match():
    found = bq.size(bq.Queue(bq.Poisson(1), bq.Deterministic(1)), "rate", "wait.sf(6) <= 1e-6")
    assert found.result.wait.error <= 1e-8
    with mpmath.workdps(50):  # Erlang's sum for M/D/1.
        rate = mpmath.mpf(found.value)
        terms = (mpmath.exp(rate * (6 - k)) * (rate * (k - 6)) ** k / mpmath.factorial(k) for k in range(7))
        assert float(1 - (1 - rate) * sum(terms)) == pytest.approx(1e-6, rel=0.01)


def test_a_whole_batch_must_fit_before_a_buffer_helps():
    queue = bq.Queue(bq.Poisson(0.001, 300), UNIT, admission="whole")
    found = bq.size(queue, "buffer", "loss <= 0.1")
    assert bq.steady(replace(queue, buffer=found.value - 1)).loss > 0.1 >= found.result.loss


def test_clearing_a_backlog():
    found = bq.size(mm1(3), "servers", "clear.p95 <= 100 from 400")
    times = [bq.first_passage(mm1(3, servers=c), 400, 0).ppf(0.95) for c in (found.value - 1, found.value)]
    assert times[0] > 100 >= times[1]
    assert bq.size(mm1(3), "servers", "clear.cdf(100) >= 95%", initial=400).value == found.value
    left = bq.size(mm1(3), "servers", "number.mean <= 110 at 100", initial=400)
    assert (left.value, left.chosen.figures["number.mean at 100"]) == (6, pytest.approx(100, abs=0.1))


def test_the_batch_size_is_the_best_of_all():
    queue, target = bq.Queue(bq.Poisson(2.2), TIMINGS), "sojourn.p99 <= 9.5"
    results = {}
    for most in range(1, 13):
        if (other := replace(queue, batching=bq.Batching(most))).stable:
            results[most] = bq.steady(other)
    passing = [most for most, result in results.items() if result.sojourn.ppf(0.99) <= 9.5]
    assert passing != list(range(passing[0], passing[-1] + 1)) or passing[-1] < 12
    found = bq.size(queue, "batching.max", target)
    assert found.value in passing
    assert found.result.utilization <= min(results[most].utilization for most in passing) * 1.001


def test_size_and_timeout_beat_a_grid():
    queue = bq.Queue(bq.Poisson(1.2), TIMINGS, batching=bq.Batching(1, timer="free"))
    found = bq.size(queue, "batching", "sojourn.p99 <= 6")
    assert found.result.sojourn.ppf(0.99) <= 6 < found.neighbour.figures["sojourn.p99"]
    for most in (3, 5, 6, 9):
        for timeout in (1, 2, 3, 3.5):
            other = bq.steady(replace(queue, batching=bq.Batching(most, timeout=timeout, timer="free")))
            assert other.sojourn.ppf(0.99) > 6 or other.utilization >= found.result.utilization / 1.002


def test_the_most_load():
    queue, target = bq.Queue(bq.Poisson(1), TIMINGS), "sojourn.mean <= 5"
    found = bq.size(queue, "batching.max", target, objective="load", between=(4, 8))
    rates = {most: bq.size(changed(queue, {"max_batch": most}), "rate", target).value for most in range(4, 9)}
    assert found.value["batching.max"] == max(rates, key=rates.get)
    assert found.value["arrivals.rate"] == pytest.approx(max(rates.values()), rel=1e-3)


def test_base_stock_for_single_orders_is_poisson():
    queue = bq.Queue(bq.Poisson(2), stats.lognorm(0.5, scale=7 * math.exp(-1 / 8)), math.inf)
    found, counts = bq.size(queue, "base_stock", "fill_rate >= 0.98"), np.arange(99)
    assert found.value == stats.poisson.ppf(0.98, 14) + 1
    assert bq.size(queue, "servers", "fill_rate >= 0.98").value == found.value
    assert found.fill_rate == pytest.approx(stats.poisson.cdf(found.value - 1, 14))
    assert found.backorders == pytest.approx(np.maximum(counts - found.value, 0) @ stats.poisson.pmf(counts, 14))


@pytest.mark.parametrize("arrivals", [bq.Poisson(0.5, {1: 3, 10: 1}), bq.Bernoulli(0.5, {1: 3, 10: 1})])
def test_the_fill_rate_of_lumpy_orders_matches_a_simulated_shelf(arrivals):
    found = bq.size(bq.Queue(arrivals, bq.Deterministic(6), math.inf), "base_stock", "fill_rate >= 90%")
    rng, count = np.random.default_rng(1), 400_000
    gaps = rng.exponential(2, count) if isinstance(arrivals, bq.Poisson) else rng.geometric(0.5, count)
    times, sizes = gaps.cumsum(), rng.choice([1, 10], count, p=[0.75, 0.25])
    before = np.append(0, sizes.cumsum())
    on_order = before[:-1] - before[np.searchsorted(times, times - 6, side="right")]
    shipped = np.clip(found.value - on_order, 0, sizes)
    assert found.fill_rate == pytest.approx(shipped.sum() / sizes.sum(), abs=0.003)
    assert found.neighbour.figures["fill_rate"] < 0.9 <= found.fill_rate


def test_simulation_and_replay_say_that_they_judged():
    queue = bq.Queue(bq.Poisson(2), bq.Deterministic(1))
    found = bq.size(queue, "servers", "sojourn.p99 <= 2", method="simulation", customers=50_000)
    assert (found.value, found.method) == (4, "simulation")
    log = Log(np.arange(100) * 10.0, np.full(100, 7))
    found = bq.size(queue, "buffer", "loss <= 0", method="replay", log=log)
    assert (found.value, found.method) == (6, "replay")


def test_a_log_has_to_agree():
    queue, log = mm1(0.5), Log(np.arange(200) * 40.0, np.full(200, 20))
    alone, both = (bq.size(queue, "buffer", "loss <= 1%", log=given) for given in (None, log))
    assert (alone.value, both.value) == (5, 19)
    assert both.neighbour.fails == ("loss <= 1% in the replay",)


@pytest.mark.parametrize(
    ("text", "limit", "point"),
    [("loss<1e-6", 1e-6, None), ("Sojourn.p99.9 ≤ 50 ms", 0.05, 0.999), ("wait.sf(2min) <= 5%", 0.05, 120)],
)
def test_targets_are_read(text, limit, point):
    (target,) = parse_targets(text)
    assert (target.limit, target.metric.point) == (limit, point)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("loss", "write a metric"),
        ("los <= 1", "did you mean 'loss'"),
        ("__import__('os') <= 1", "cannot read"),
        ("loss <= 1/0", "must be a number"),
        ("sojourn <= 1", "is a distribution"),
        ("sojourn.p999 <= 1", "p99.9"),
        ("number.mean <= 5ms", "no unit"),
        ("number.mean <= 1,000", "must be a number"),
        ("loss <= 5", "5%"),
        ("loss <= 0", "more certainty"),
        ("clear.p95 <= 5", "needs a backlog"),
        ("wait.mean <= 1 from 5", "add a time"),
        ("fill_rate >= 0.9", "needs a base stock"),
    ],
)
def test_bad_targets_name_the_remedy(text, says):
    with pytest.raises(bq.ModelError, match=says):
        bq.size(mm1(0.5), "servers", text)


@pytest.mark.parametrize(
    "law",
    [
        UNIT,
        bq.Erlang(3, mean=2.0),
        bq.Empirical([1, 4]),
        stats.gamma(2, 1, 3),
        bq.PhaseType([1, 0], [[-2, 1], [0, -3]]),
    ],
)
def test_a_new_mean_keeps_the_shape_of_a_law(law):
    queue = bq.Queue(bq.Poisson(1), law)
    old, new = queue.law(), changed(queue, {"service.mean": 0.005}).law()
    assert (new.mean, new.moment(2) / new.mean**2) == pytest.approx((0.005, old.moment(2) / old.mean**2))


def test_the_command(command):
    line = "size --rate 0.8 --service erlang:2,1 --vary buffer --target 'loss <= 1e-6'"
    text = command(f"{line} -o sized.toml")[0]
    assert "choose a buffer of 41" in text
    assert "fails loss <= 1e-6" in text
    assert bq.load("sized.toml").buffer == 41
    found = json.loads(command(f"{line} --json")[0])["size"]
    assert (found["value"], found["neighbours"][0]["setting"]) == (41, {"buffer": 40})
    assert command(f"{line} --csv")[0].splitlines()[1].startswith("41,")
    assert "no buffer meets" in command(f"{line} --between 0,20", 2)[1]


@pytest.mark.skipif(not CONVERSATION.exists(), reason="the Azure trace is not part of the project")
def test_a_real_log_gets_a_batch_size_and_timeout_that_its_replay_confirms(command):
    Path("timings.csv").write_text("batch,ms\n1,60\n2,70\n4,90\n")
    line = f"size {CONVERSATION} --service-by-size timings.csv --vary batching --target 'sojourn.p99 <= 0.3s' --json"
    chosen = json.loads(command(line)[0])["size"]["chosen"]
    batching = bq.Batching(chosen["setting"]["batching.max"], timeout=chosen["setting"]["batching.timeout"])
    queue = bq.Queue(bq.Poisson(1), bq.read_timings("timings.csv"), batching=batching)
    assert 0.28 < bq.replay(bq.read_log(CONVERSATION), queue).sojourn.ppf(0.99) <= 0.3


MIXTURE = stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=4)], weights=[0.7, 0.3])


@pytest.mark.parametrize(
    "law",
    [
        MIXTURE,
        stats.exp(0.5 * stats.Normal()),
        2 * stats.Uniform(a=0, b=1) + 1,
        stats.truncate(stats.Normal(mu=1, sigma=1), lb=0, ub=3),
        stats.truncnorm(-1, 2, loc=2),
        stats.rv_histogram(([1, 2, 3], [0, 1, 3, 4]), density=False),
        stats.rv_discrete(values=([0.5, 2], [0.5, 0.5])),
        stats.poisson(3),
        bq.BySize({1: MIXTURE}),
    ],
)
def test_any_law_can_be_made_faster(law):
    queue = bq.Queue(bq.Poisson(1), law)
    old, new = queue.law(), changed(queue, {"service.mean": 0.5}).law()
    times, spread = np.array([0.21, 0.43, 0.87]), old.moment(2) / old.mean**2
    assert new.sf(times) == pytest.approx(old.sf(times * old.mean / 0.5))
    assert new.sample(np.random.default_rng(0), 4000).mean() == pytest.approx(0.5, rel=0.05)
    assert bq.sweep(queue, {"service.mean": [0.5]}, "wait.mean")["wait.mean"][0] == pytest.approx(spread / 4)
    assert bq.size(queue, "service", "load <= 0.5", between=(0.4, 0.5)).value == 0.5


def test_a_mixture_is_sized_as_its_moments_say():
    slowest = 2 / (1 + math.sqrt(1 + 2 * MIXTURE.moment(2) / MIXTURE.mean() ** 2))
    found = bq.size(bq.Queue(bq.Poisson(1), MIXTURE), "service", "wait.mean <= 1")
    assert found.value == pytest.approx(slowest, rel=1e-5)


def test_a_slotted_service_rate_stays_on_the_marks():
    queue = bq.Queue(bq.Bernoulli(0.1), bq.Deterministic(1))
    assert bq.size(queue, "service.rate", "utilization <= 0.75").value == pytest.approx(1 / 7)
    with pytest.raises(bq.ModelError, match="only a Deterministic"):
        bq.size(replace(queue, service=stats.geom(0.5)), "service.rate", "utilization <= 0.75")


def test_a_sizing_and_its_errors_can_be_pickled():
    found = bq.size(mm1(3), "servers", "wait.mean <= 5")
    copy = pickle.loads(pickle.dumps(found))
    assert (copy.value, copy.queue, copy.trials, copy.method) == (4, found.queue, found.trials, found.method)
    assert copy.result.wait.mean() == found.result.wait.mean()
    assert isinstance(copy.neighbour.error, bq.UnstableError)
    stock = bq.size(mm1(3, servers=math.inf), "base_stock", "fill_rate >= 0.9")
    assert pickle.loads(pickle.dumps(stock)).fill_rate == stock.fill_rate


def test_a_stretched_mixture_has_the_quantiles_that_hard_moments_are_split_at():
    old = bq.Queue(bq.Poisson(1), MIXTURE)
    new = changed(old, {"service.mean": 2 * old.law().mean})
    for name in ("isf", "ppf"):
        assert new.law().foreign.call(name, 0.1) == pytest.approx(2 * old.law().foreign.call(name, 0.1))


def test_the_nearest_setting_shows_only_the_targets_that_it_misses():
    queue = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1.0))
    # The first target is met, and its text is how the second begins.
    with pytest.raises(bq.TargetError) as error:
        bq.size(queue, "buffer", ["loss <= 1", "loss <= 1e-9"], between=(0, 3))
    assert error.value.cause.count("loss = ") == 1


@pytest.mark.parametrize(("method", "rate"), [("auto", 0.5), ("replay", 2.0)])
def test_the_rate_of_a_queue_with_no_arrivals_can_be_sized(method, rate):
    # M/M/1 waits 1 on average at load 1/2. In the even log, nobody waits until the load passes 1.
    log = Log(np.arange(2000.0), np.ones(2000, np.int64)) if method == "replay" else None
    queue = bq.Queue(bq.Poisson(0), bq.Deterministic(0.5) if log else UNIT)
    assert bq.size(queue, "rate", "wait.mean <= 1", method=method, log=log).value == pytest.approx(rate, rel=0.01)
