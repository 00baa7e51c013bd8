"""Moments under heavy tails are right, infinite where they should be, or refused."""

import math
from dataclasses import replace

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import bulkq as bq
from bulkq.solvers.embedded import moments
from bulkq.solvers.embedded.moment_identities import Identities
from bulkq.solvers.embedded.truncation import Truncation
from bulkq.solvers.embedded.waiting.tagged_position import Tagged
from tests.support import models
from tests.support.models import pick

UNIT = bq.Exponential(mean=1.0)
REALLY_POISSON = bq.MarkovArrivals([[-1.1, 1], [2, -2.1]], [[0.1, 0], [0, 0.1]])
BURSTS = bq.MarkovArrivals([[-0.6, 0.1], [0.2, -0.3]], [[0.5, 0], [0, 0.1]])


def takacs(rate, raw, order):
    """A moment of the wait in M/G/1, from the moments of service."""
    found = [1.0]
    for k in range(1, order + 1):
        terms = (math.comb(k, j) * raw(j + 1) / (j + 1) * found[k - j] for j in range(1, k + 1))
        found.append(rate / (1 - rate * raw(1)) * sum(terms))
    return found[order]


@pytest.mark.parametrize("arrivals", [REALLY_POISSON, bq.Poisson(0.1)], ids=["markovian", "poisson"])
@pytest.mark.parametrize(("index", "order"), [(4.1, 3), (2.05, 1), (3.5, 2), (8, 6), (16, 14)])
def test_the_last_finite_moment_of_a_pareto_wait(arrivals, index, order):
    result = bq.steady(bq.Queue(arrivals, stats.pareto(index)), method="embedded")
    truth = takacs(0.1, lambda power: index / (index - power), order)
    assert result.wait.moment(order) == pytest.approx(truth, rel=1e-7)
    assert result.wait.moment(order + 1) == result.number.moment(order + 1) == math.inf
    # Those who wait came during a wait, so their factorial moments are the wait's.
    falling = np.polynomial.polynomial.polyfromroots(np.arange(order))
    if order < 4:
        assert falling @ [result.waiting.moment(k) for k in range(order + 1)] == pytest.approx(0.1**order * truth, 1e-6)


def test_the_third_moment_under_markovian_arrivals():
    assert bq.steady(bq.Queue(REALLY_POISSON, stats.pareto(4.1))).wait.moment(3) == pytest.approx(1.28641, abs=5e-6)


@pytest.mark.parametrize("seed", range(24))
def test_the_identities_agree_with_sums_over_a_light_tail(seed):
    rng, slotted = np.random.default_rng([seed, 12]), seed % 4 == 0
    seats = pick(rng, 1, 2, 4, 6)
    rules = [{"min": least} for least in (0, 1, min(2, seats), seats)] + [{"timeout": 1.5, "timer": "free"}] * (
        not slotted
    )
    rule = bq.Batching(seats, **pick(rng, *rules))
    law = pick(rng, bq.Deterministic(2), bq.Empirical([0, 1, 4]), stats.geom(0.5) if slotted else stats.gamma(2.5))
    law = pick(rng, law, law, bq.BySize({size: pick(rng, 1.0, 2.0, law) for size in range(seats + 1)}))
    rate, batch = rng.uniform(0.2, 0.8) / bq.Queue(bq.Poisson(1.0), law, batching=rule).load, models.batch(rng)
    chance = min(rate / bq.Poisson(1.0, batch).customer_rate, 0.9)
    arrivals = (
        bq.Bernoulli(chance, batch) if slotted else models.arrivals(rng, rate, pick(rng, "poisson", "markov", "markov"))
    )
    queue = bq.Queue(arrivals, law, batching=rule)
    result, cycle = bq.steady(queue, method="embedded"), Truncation(queue, 1e-10).cycle
    for order in (1, 3):
        for field in ("number", "waiting", "at_service_start"):
            assert Identities(cycle).count(field, order) == pytest.approx(
                getattr(result, field).moment(order), 1e-8, 1e-11
            )
        for who in (Tagged.EVERY, Tagged.FIRST):
            assert Identities(cycle).to_server(who, order) == pytest.approx(
                moments.summed_to_server(cycle, who, order), 1e-8, 1e-11
            )


@pytest.mark.parametrize("batching", [None, bq.Batching(3, min=2)])
def test_heavy_batches_in_bursts_agree_with_a_law_cut_far_out(batching):
    sizes = np.arange(1, 300)
    cut = dict(zip(sizes.tolist(), stats.zipf(8.5).pmf(sizes), strict=True))
    queues = [
        bq.Queue(replace(BURSTS, batch=batch), bq.Deterministic(1), batching=batching)
        for batch in (stats.zipf(8.5), cut)
    ]
    heavy, near = map(bq.steady, queues)
    for field in ("number", "wait", "batch_wait"):
        assert getattr(heavy, field).moment(2) == pytest.approx(getattr(near, field).moment(2), rel=1e-7)
        assert getattr(heavy, field).moment(7) == math.inf


def test_a_cut_batch_law_gives_way_to_a_method_that_knows_its_moments():
    queue = bq.Queue(bq.Poisson(0.4, stats.zipf(5.5)), UNIT)
    with mp.workdps(30):  # The generating function of M^X/M/1, as a series in s.
        raw = [mp.zeta(5.5 - k) / mp.zeta(5.5) / mp.factorial(k) for k in range(5)]

        def transform(s):
            growth = sum(raw[k] * s ** (k - 1) for k in range(1, 5)) / (mp.expm1(s) / s)
            return (1 - 0.4 * raw[1]) / (1 - 0.4 * mp.exp(s) * growth)

        truth = float(mp.diff(transform, 0, 3, singular=True))
    number = bq.steady(queue).number
    assert number.method == "markov"
    assert (number.moment(3), number.moment(4)) == (pytest.approx(truth, rel=1e-7), math.inf)
    with pytest.raises(bq.LimitError, match="heavy tail"):
        bq.steady(queue, method="markov").number.moment(3)
    assert bq.busy_period(queue).customers.moment(5) == bq.busy_period(queue).duration.moment(5) == math.inf


def test_over_time_a_moment_that_the_cut_spoils_is_refused():
    sizes = stats.zipf(5.5)
    number = bq.transient(bq.Queue(bq.Poisson(1, sizes), bq.Exponential(mean=1e15)), [1, 3]).number
    assert number.var() == pytest.approx(np.array([1, 3]) * sizes.moment(2), rel=1e-5)  # Nobody has left yet.
    for law in (number, bq.at_arrival(bq.Queue(bq.Poisson(0.4, sizes), UNIT), 2).number):
        with pytest.raises(bq.LimitError, match="heavy tail"):
            law.moment(4)


def test_a_heavy_law_that_nobody_waits_behind_leaves_moments_finite():
    lossy = bq.steady(bq.Queue(bq.Poisson(0.3), stats.pareto(2.5), buffer=0))
    assert (lossy.wait.var(), lossy.sojourn.moment(2), lossy.sojourn.moment(3)) == (0, pytest.approx(5), math.inf)
    pairs = bq.Queue(bq.Poisson(0.5, 2), bq.BySize({1: stats.pareto(2.5), 2: 1.0}), batching=bq.Batching(2))
    assert bq.steady(pairs).wait.moment(2) == pytest.approx(takacs(0.5, lambda power: 1, 2), rel=1e-7)


def test_a_buffer_keeps_the_heavy_tail_of_the_service_in_progress():
    # With one place, a customer who waits has come first during a service, and waits for the rest of it.
    wait, law = bq.steady(bq.Queue(REALLY_POISSON, stats.pareto(3.2), buffer=1)).wait, stats.pareto(3.2)
    none = law.expect(lambda time: math.exp(-0.1 * time), epsabs=1e-13)
    assert wait.moment(2) == pytest.approx(law.moment(2) - 20 * law.mean() + 200 * (1 - none), rel=1e-7)


def test_a_heavy_service_in_discrete_time():
    queue = bq.Queue(bq.Bernoulli(0.5), stats.zipf(7.2))
    wait = bq.steady(queue).wait
    first, second = (float(mp.zeta(7.2 - k) / mp.zeta(7.2)) for k in (1, 2))
    assert wait.mean() == pytest.approx(0.5 * (second - first) / (2 * (1 - 0.5 * first)), rel=1e-7)
    assert wait.moment(5) < wait.moment(6) == math.inf
