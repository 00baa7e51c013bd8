"""Batch arrivals under the "oldest" timer."""

import numpy as np
import pytest
from scipy import stats

import bulkq as bq
from tests.solvers.test_against_simulation import misses
from tests.support.grouped_oracle import differences, figures

V100 = bq.BySize({1: 2.838, 2: 3.35, 4: 4.191, 8: 5.979, 16: 9.266, 32: 15.664})
BY_SIZE = bq.BySize({size: bq.Exponential(mean=0.5 + 0.15 * size) for size in (1, 2, 3)})
RULE = bq.Batching(3, timeout=0.8)


def bursty(batch):
    return bq.MarkovArrivals([[-1.3, 0.3], [0.4, -0.7]], [[0.8, 0.2], [0, 0.3]], batch)


@pytest.mark.parametrize(
    ("arrivals", "buffer", "admission"),
    [
        (bq.Poisson(0.1, {1: 2, 5: 1}), None, "partial"),
        (bursty({1: 2, 4: 1}), 1, "partial"),
        (bq.Poisson(0.7, {1: 2, 7: 1}), 5, "partial"),
        (bq.Poisson(0.7, {1: 2, 2: 1, 4: 1}), 3, "whole"),
    ],
)
def test_every_field_agrees_with_brute_force(arrivals, buffer, admission):
    queue = bq.Queue(arrivals, BY_SIZE, 1, RULE, buffer, admission)
    chances, moments = differences(bq.steady(queue, method="embedded"), figures(queue, groups=10))
    assert len(moments) == 3
    assert max(chances.values()) < 1e-6 and max(moments.values()) < 1e-5  # As far as the extrapolation reaches.


def test_a_group_that_is_blocked_over_several_services_has_counts_but_no_wait():
    queue = bq.Queue(bq.Poisson(0.7, {1: 2, 2: 1, 4: 1}), BY_SIZE, 1, RULE, buffer=4, admission="whole")
    result = bq.steady(queue)
    assert max(differences(result, figures(queue, groups=3))[0].values()) < 1e-6
    with pytest.raises(bq.UnsupportedError, match="over several services"):
        result.wait  # noqa: B018


@pytest.mark.parametrize("buffer", [None, 2])
def test_the_error_covers_pairs_that_are_single_arrivals_in_disguise(buffer):
    def queue(size):
        service, rule = bq.BySize({1: 1.0, size: 1.0, 3 * size: 1.6}), bq.Batching(3 * size, timeout=2.2)
        return bq.Queue(bq.Poisson(1.2, size), service, 1, rule, buffer and buffer * size)

    pairs, singles = bq.steady(queue(2)), bq.steady(queue(1), tol=1e-7)
    counts, times = np.arange(30), np.linspace(0, 9, 200)
    assert np.abs(pairs.number.sf(2 * counts) - singles.number.sf(counts)).max() <= pairs.number.error
    for field in ("wait", "batch_wait", "sojourn"):
        law = getattr(pairs, field)
        assert np.abs(law.sf(times) - getattr(singles, field).sf(times)).max() <= law.error


@pytest.mark.parametrize(
    "queue",
    [
        bq.Queue(bq.Poisson(0.2, {1: 3, 8: 1}), V100, batching=bq.Batching(32, timeout=5.0)),
        bq.Queue(bursty({1: 2, 6: 1}), stats.uniform(0.5, 0.5), batching=bq.Batching(4, 3, timeout=2.5)),
        bq.Queue(bq.Poisson(0.6, {1: 3, 5: 1}), bq.Deterministic(1.0), 1, bq.Batching(3, timeout=2.5), buffer=5),
    ],
)
def test_the_simulator_agrees(queue):
    assert not misses(queue, 1, 400_000)
