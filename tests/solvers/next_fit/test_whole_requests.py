"""One server whose requests stay whole, against brute force, closed forms, the embedded chain and the simulator."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bulkq as bq
from bulkq.solvers.next_fit import measures, methods
from tests.solvers.test_against_simulation import misses
from tests.support.grouped_oracle import differences, figures

V100 = bq.BySize({1: 2.838, 2: 3.35, 4: 4.191, 8: 5.979, 16: 9.266, 32: 15.664})
BY_SIZE = bq.BySize({size: bq.Exponential(mean=0.5 + 0.15 * size) for size in range(8)})
D0 = np.array([[-1.3, 0.3], [0.4, -0.7]])
SIZED_BY_PHASE = bq.MarkovArrivals(D0 / 5, {1: [[0.16, 0], [0, 0.02]], 2: [[0, 0.04], [0, 0.04]]})
TWO_THEN_THREE = bq.MarkovArrivals(-np.eye(2), {2: [[0, 1], [0, 0]], 3: [[0, 0], [1, 0]]})
MIXED = {1: 3, 8: 1}


def whole(*arguments, **options):
    return bq.Batching(*arguments, split=False, **options)


@pytest.mark.parametrize(
    ("arrivals", "rule", "buffer", "groups"),
    [
        (bq.Poisson(0.15, {1: 2, 2: 1}), whole(3), None, 7),
        (bq.Poisson(0.15, {0: 1, 1: 2, 2: 1}), whole(3, 0), None, 6),
        (SIZED_BY_PHASE, whole(3, 3), None, 7),
        (bq.Poisson(0.6, 3), whole(7, 7), None, 50),  # It takes three requests to reach min, and two fit.
        (bq.Poisson(0.6, 3), whole(7, 4), 10, 9),
        (bq.Poisson(0.6, {1: 1, 3: 1}), whole(7, 3), 5, 9),  # All who wait always fit.
    ],
)
def test_the_error_covers_the_distance_from_brute_force(arrivals, rule, buffer, groups):
    queue, times = bq.Queue(arrivals, BY_SIZE, 1, rule, buffer), (0.0, 0.5, 2.0, 6.0)
    result = bq.steady(queue)
    chances, moments = differences(result, figures(queue, groups, times=times), times)
    for name, difference in chances.items():  # The brute force leaves out lines with a chance of some 1e-10.
        assert difference <= getattr(getattr(result, name), "error", 0.0) + 3e-10, name
    assert result.method == "next-fit" and max(moments.values()) < 1e-6


@pytest.mark.parametrize(
    ("arrivals", "rule", "groups"),
    [
        (bq.Poisson(0.1, {1: 2, 2: 1}), whole(3, timeout=1.5), 4),
        (bq.Poisson(0.1, {2: 2, 4: 1}), whole(7, timeout=1.5, timer="free"), 4),
        (bq.MarkovArrivals(D0 / 2, [[0.4, 0.1], [0, 0.15]], 3), whole(7, timeout=1.0), 10),
    ],
)
def test_timers_agree_with_brute_force(arrivals, rule, groups):
    queue = bq.Queue(arrivals, BY_SIZE, batching=rule)
    chances, moments = differences(bq.steady(queue), figures(queue, groups))
    assert max(chances.values()) < 1e-6 and max(moments.values()) < 1e-5  # As far as the extrapolation reaches.


def test_requests_too_large_to_share_a_service_follow_erlangs_formula():
    """Whatever their sizes, they make M/D/1."""
    load, times = 0.7, [0, 0.5, 1, 2.25, 7.9]
    wait = bq.steady(bq.Queue(bq.Poisson(load, {3: 1, 4: 2}), bq.Deterministic(1.0), batching=whole(5))).wait
    for time in times:
        gaps = [load * (k - time) for k in range(int(time) + 1)]
        truth = (1 - load) * sum(gap**k * math.exp(-gap) / math.factorial(k) for k, gap in enumerate(gaps))
        assert abs(wait.cdf(time) - truth) <= wait.error
    assert wait.mean() == pytest.approx(load / (2 * (1 - load)), rel=1e-12)


def test_requests_of_one_size_are_counted_in_items():
    result = bq.steady(bq.Queue(bq.Poisson(5, 32), bq.Deterministic(0.1), batching=whole(50)))
    assert result.sojourn.mean() == pytest.approx(0.15) and result.sojourn.ppf(0.99) == pytest.approx(0.43363, abs=5e-6)
    assert (result.throughput, result.number.mean()) == pytest.approx((160, 24))
    assert result.number.pmf([0, 1, 32]) == pytest.approx([0.5, 0, 0.5 * math.expm1(0.5)])
    assert result.number.cdf(31) == pytest.approx(0.5) and result.number.ppf(0.6) == result.number.isf(0.4) == 32
    assert result.served_batch.std() == 0
    assert pickle.loads(pickle.dumps(result.number)).sf(64) == result.number.sf(64)


@pytest.mark.parametrize(
    ("service", "rule"),
    [
        (bq.BySize({1: 0.7, 13: 1.9}), whole(13, 9, 2.6)),
        (bq.BySize({1: 0.7, 13: 1.9}), whole(13, 9, 0.6, "free")),
        (stats.gamma(0.7), whole(13, 5)),
        (bq.Empirical([0.4, 2**0.5]), whole(13, 9, 2.6)),
    ],
)
def test_the_workload_and_the_chain_at_departures_agree_within_their_errors(monkeypatch, service, rule):
    queue = bq.Queue(bq.Poisson(1.5, 3), service, batching=rule)
    counted = bq.steady(queue)
    monkeypatch.setattr(methods, "_counts_requests", lambda queue: False)
    packed, points = bq.steady(queue), np.linspace(0, 12, 97)
    for field in ("number", "waiting", "served_batch", "at_service_start", "wait", "sojourn"):
        first, second = getattr(packed, field), getattr(counted, field)
        assert np.abs(first.sf(points) - second.sf(points)).max() <= first.error + second.error, field
        assert first.moment(2) == pytest.approx(second.moment(2), rel=1e-5), field


def test_a_long_tail_has_the_same_counts_by_the_fft(monkeypatch):
    queue, counts = bq.Queue(SIZED_BY_PHASE, bq.Deterministic(9.0), batching=whole(3, 2)), np.arange(200)
    direct = bq.steady(queue).number
    monkeypatch.setattr(measures, "_MANY_JUMPS", 0)
    by_fft = bq.steady(queue).number
    assert np.abs(by_fft.sf(counts) - direct.sf(counts)).max() <= by_fft.error


def test_with_many_seats_a_request_waits_as_the_first_of_a_batch_does():
    queue, times = bq.Queue(bq.Poisson(1.0, {1: 1, 3: 1}), bq.Deterministic(1.0), 1, whole(300, 4, 0.7)), [0, 0.4, 0.9]
    first = bq.steady(replace(queue, batching=bq.Batching(300, 4, 0.7))).batch_wait
    for seats in (300, math.inf):
        wait = bq.steady(replace(queue, batching=whole(seats, 4, 0.7))).wait
        assert wait.sf(times) == pytest.approx(first.sf(times), abs=wait.error + first.error)


@pytest.mark.parametrize(
    "queue",
    [
        bq.Queue(bq.Poisson(0.2, MIXED), V100, batching=whole(32, timeout=5.0)),
        bq.Queue(bq.Poisson(0.55, MIXED), V100, batching=whole(32, timeout=20.0)),
        bq.Queue(SIZED_BY_PHASE, stats.uniform(4, 6), batching=whole(4, timeout=8.0, timer="free")),
        bq.Queue(bq.Poisson(5, 32), bq.Deterministic(0.1), batching=whole(50, timeout=0.05)),
        bq.Queue(bq.Bernoulli(0.4, 3), bq.Deterministic(4), batching=whole(7)),
    ],
)
def test_the_simulator_agrees(queue):
    assert not misses(queue, 1, 500_000)


@pytest.mark.parametrize(
    ("parts", "error", "cause"),
    [
        ({"buffer": 40}, bq.UnsupportedError, "too few seats left, and the buffer is finite"),
        ({"arrivals": bq.Poisson(0.1, 4), "batching": whole(8, 7), "buffer": 3}, bq.UnsupportedError, "never gathers"),
        ({"arrivals": TWO_THEN_THREE, "batching": whole(5, 5)}, bq.UnsupportedError, "depends on the first"),
        ({"service": stats.pareto(2.5)}, bq.LimitError, "the longest services"),
        ({"batching": whole(10_000)}, bq.LimitError, "packing these requests"),
    ],
)
def test_what_is_out_of_reach_is_refused(parts, error, cause):
    with pytest.raises(error, match=cause):
        bq.steady(replace(bq.Queue(bq.Poisson(0.2, MIXED), bq.Deterministic(1.0), batching=whole(32)), **parts))
