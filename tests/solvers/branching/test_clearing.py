"""The time to clear a backlog, against the Borel-Tanner law, sums over the number served, and the Markov engine."""

import math
import pickle
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import bulkq as bq

FIXED = bq.Deterministic(1.0)


def borel_tanner(count, load, served):
    return count / served * stats.poisson.pmf(served - count, load * served)


@pytest.mark.parametrize(("count", "load"), [(1, 0.8), (7, 0.3), (7, 1.0), (3, 1.2), (1000, 0.9), (10**6, 0.3)])
def test_fixed_service_gives_the_borel_tanner_law(count, load):
    time = bq.first_passage(bq.Queue(bq.Poisson(load * 1000), bq.Deterministic(0.001)), count + 2, 2)
    served = np.arange(count, 1.5 * count + 20_000)
    cdf = np.cumsum(borel_tanner(count, load, served))
    places = np.searchsorted(cdf, levels := np.array([0.01, 0.3, 0.5, 0.9]) * time.mass)
    assert time.ppf(levels) == pytest.approx(served[places] / 1000, rel=1e-14)
    assert time.cdf(served[places] / 1000) == pytest.approx(cdf[places], abs=1e-8)
    assert time.cdf((served[places] + 0.99) / 1000) == pytest.approx(cdf[places], abs=1e-8)
    assert time.cdf((count - 0.01) / 1000) == time.pdf(count / 1000) == 0
    assert time.mass == pytest.approx(cdf[-1] if load > 1 else 1.0, abs=1e-12)
    assert time.cdf([1e30, 1e300]) == pytest.approx(time.mass, abs=time.error)
    assert time.var() == pytest.approx(count * load / (1 - load) ** 3 / 1e6 if load < 1 else math.inf, rel=1e-12)


def test_a_million_at_a_millisecond_each():
    time = bq.first_passage(bq.Queue(bq.Poisson(800), bq.Deterministic(0.001)), 1_000_000, 0)
    served = np.arange(4.9e6, 5.1e6)
    assert (time.method, time.mean(), time.std()) == ("branching", pytest.approx(5000), pytest.approx(10))
    assert time.ppf(0.95) == pytest.approx(served[np.cumsum(borel_tanner(1e6, 0.8, served)).searchsorted(0.95)] / 1000)


def gamma_density(shape, load, count, times):
    """By the ballot theorem, summed over the number served. The mean service is 1."""
    served = np.arange(count, 2 * times.max() + count + 200)[:, None]
    arrived = stats.poisson.pmf(served - count, load * times)
    return (count / served * arrived * stats.gamma.pdf(times, shape * served, scale=1 / shape)).sum(axis=0)


@pytest.mark.parametrize(("shape", "load", "count"), [(0.5, 0.5, 1), (2.5, 0.3, 4), (1.5, 1.3, 2), (20_000.5, 0.2, 40)])
def test_gamma_service(shape, load, count):
    """The last is so nearly fixed that its cdf is a staircase, which a short series would smooth over."""
    time = bq.first_passage(bq.Queue(bq.Poisson(load), stats.gamma(shape, scale=1 / shape)), count, 0)
    ends = time.ppf(levels := np.array([0.1, 0.8]) * time.mass)
    start = 38.0 if count == 40 else 0.0
    for end, level in zip(ends, levels, strict=True):
        area, _ = integrate.fixed_quad(  # In the root of the time, which tames the density at 0.
            lambda roots: 2 * roots * gamma_density(shape, load, count, roots**2), start**0.5, end**0.5, n=600
        )
        assert area == pytest.approx(level, abs=time.error)
    assert time.pdf(ends) == pytest.approx(gamma_density(shape, load, count, ends), rel=1e-3)


@pytest.mark.parametrize(
    ("arrivals", "initial"),
    [
        (bq.Poisson(0.3, {0: 1, 1: 2, 5: 1}), {2: 1, 3: 2, 40: 1}),
        (bq.Poisson(0.2, stats.geom(0.4)), dict.fromkeys(range(5, 30), 1)),
        (bq.Poisson(0.4, 3), {3: 1, 6: 1}),
        (bq.Poisson(0), 5),
    ],
)
def test_it_agrees_with_the_markov_engine(arrivals, initial):
    queue = bq.Queue(arrivals, bq.Erlang(2, 1.0))
    chain, time = bq.first_passage(queue, initial, 2), bq.first_passage(queue, initial, 2, method="branching")
    times = [0, 0.01, 1, 7, 40, 150]
    assert chain.method == "markov"
    assert time.cdf(times) == pytest.approx(chain.cdf(times), abs=time.error + chain.error)
    assert time.pdf(times[1:]) == pytest.approx(chain.pdf(times[1:]), abs=1e-6)
    assert (time.mass, time.var(), time.moment(3)) == pytest.approx((chain.mass, chain.var(), chain.moment(3)))


def enumerated(values, load, count, most):
    """The atoms of the time, when a service takes either of two values alike and at most so many are served."""
    served, longer = np.mgrid[count : most + 1, : most + 1]
    times = values[0] * (served - longer) + values[1] * longer
    chances = count / served * stats.poisson.pmf(served - count, load * times) * stats.binom.pmf(longer, served, 0.5)
    return times[longer <= served], chances[longer <= served]


@pytest.mark.parametrize("values", [(0.0, 1.5), (0.7, 1.013), (0.0, 2**0.5), (0.5, 2**0.5)])
@pytest.mark.parametrize("count", [1, 30])
def test_service_of_two_values(values, count):
    time = bq.first_passage(bq.Queue(bq.Poisson(0.3), bq.Empirical(values)), count, 0)
    atoms, chances = enumerated(values, 0.3, count, 160)
    for point in (0.0, values[1], 1.21 * count, 1.63 * count):
        assert time.cdf(point) == pytest.approx(chances[atoms <= point + 1e-12].sum(), abs=time.error)


def test_a_narrow_law_is_resolved():
    """Before a third customer can finish, two have been served if nobody came while they were."""
    time = bq.first_passage(bq.Queue(bq.Poisson(0.5), stats.uniform(1, 0.02)), 2, 0)
    each = (math.exp(-0.5) - math.exp(-0.51)) / 0.01
    assert time.cdf([1.99, 2.05, 2.9]) == pytest.approx([0, each**2, each**2], abs=time.error)


def test_a_wide_law_of_batches():
    """With geometric batches, the number of customers who come in a time is a mixture of negative binomial counts."""
    time = bq.first_passage(bq.Queue(bq.Poisson(0.05, stats.geom(0.1)), FIXED), 100, 0)
    served, batches = np.arange(100, 301), np.arange(1, 80)[:, None]
    arrived = stats.poisson.pmf(batches, 0.05 * served) * stats.nbinom.pmf(served - 100 - batches, batches, 0.1)
    assert time.cdf(300) == pytest.approx(math.exp(-5) + (100 / served * arrived).sum(), abs=1e-8)


def test_it_steps_in_where_the_chain_is_too_large():
    time = bq.first_passage(bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1)), {1: 1, 10**8: 1}, 0)
    assert (time.method, time.mean()) == ("branching", pytest.approx(10**8 + 1))


def test_an_atom_off_any_lattice_has_a_percentile_but_no_cdf():
    time = bq.first_passage(bq.Queue(bq.Poisson(0.01), bq.Empirical([1, 2**0.5])), 2, 0)
    assert time.median() == pytest.approx(1 + 2**0.5, rel=1e-4)
    with pytest.raises(bq.LimitError, match="atom"):
        time.cdf(1 + 2**0.5)


def lognormal(u):
    return mpmath.quad(lambda z: mpmath.npdf(z) * mpmath.exp(-u * mpmath.exp(z)), [-9, -3, 0, 3, 9])


def pareto(u):
    return 1.5 * mpmath.expint(2.5, u)


MEASURED = np.random.default_rng(1).lognormal(size=300)
ZIPF = stats.zipf(2.5), lambda z: mpmath.polylog(2.5, z).real / mpmath.zeta(2.5)


@pytest.mark.parametrize(
    ("law", "transform", "batch", "count"),
    [
        (stats.lognorm(1), lognormal, (1, lambda z: z), 1),
        (stats.pareto(1.5), pareto, (1, lambda z: z), 1),
        (stats.pareto(1.5), pareto, (2, lambda z: z**2), 5000),
        (stats.lognorm(1), lognormal, ZIPF, 3),
        (bq.Empirical(MEASURED), lambda u: np.exp(-float(u) * MEASURED).mean(), (1, lambda z: z), 500),
    ],
)
def test_the_cdf_has_the_transform_of_so_many_busy_periods(law, transform, batch, count):
    """E exp(-sT) is V(u) to the power of the count, where s = u - λ + λ G(V(u))."""
    queue = bq.Queue(bq.Poisson(1.0, batch[0]), law)
    queue = replace(queue, arrivals=bq.Poisson(rate := 0.5 / queue.load, batch[0]))
    time = bq.first_passage(queue, count, 0)
    start = time.ppf(1e-7) if count > 1 else queue.law().support[0]
    u = 1 / (time.median() - start)
    s = u - rate * (1 - batch[1](one := transform(u)))
    expected = float(one**count * mpmath.exp(s * start))
    # With x = s (t - start) = y², the transform is the integral of 2y exp(-y²) cdf(t).
    found, _ = integrate.fixed_quad(lambda y: 2 * y * np.exp(-(y**2)) * time.cdf(start + y**2 / float(s)), 0, 4, n=100)
    assert found == pytest.approx(expected, abs=time.error)
    assert time.mean() == pytest.approx(2 * count * queue.law().mean)
    assert (time.var() == math.inf) == (transform is pareto or batch is ZIPF)


def test_edges():
    queue = bq.Queue(bq.Poisson(1.5), FIXED, replicas=3, routing="random")
    assert bq.first_passage(queue, 4, 4).ppf(0.99) == bq.first_passage(queue, 4, 4).mean() == 0
    hopeless = bq.first_passage(replace(queue, replicas=1), 10**6, 0)
    assert (hopeless.mass, hopeless.cdf(1e9), hopeless.median()) == (0, 0, math.inf)
    assert bq.first_passage(bq.Queue(bq.Poisson(0), FIXED), 100, 0).ppf([0.01, 0.99]).tolist() == [100, 100]
    assert pickle.loads(pickle.dumps(bq.first_passage(queue, 9, 0))).mean() == pytest.approx(18)
    with pytest.raises(bq.UnsupportedError, match="the level is above the initial count"):
        bq.first_passage(queue, {1: 1, 9: 1}, 5)
