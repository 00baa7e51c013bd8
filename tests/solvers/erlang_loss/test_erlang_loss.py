"""Erlang's loss system against mpmath, the Markov engine and the simulator."""

import math
import pickle
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from scipy import stats

import bulkq as bq
from bulkq.solvers import heavy_tails

UNIFORM = stats.uniform(0.5, 1.0)  # Of mean 1, so the arrival rate is the offered load.


def no_line(rate, servers, service=UNIFORM):
    return bq.Queue(bq.Poisson(rate), service, servers, buffer=0)


def test_beds_with_lognormal_stays():
    result = bq.steady(no_line(2, 6, stats.lognorm(0.83, scale=1.063)))
    assert (result.method, round(result.loss, 7)) == ("erlang-loss", 0.0521703)


@pytest.mark.parametrize(
    ("offered", "servers"),
    [(1e-6, 2), (3, 6), (10, 250), (1e12, 3), (950, 1000), (5000, 1000), (970_000, 10**6), (1_001_000, 10**6)],
)
def test_against_the_incomplete_gamma_function(offered, servers):
    result = bq.steady(no_line(offered, servers))
    counts = result.number.ppf([0.001, 0.3, 0.9]).astype(int).tolist()
    with mpmath.workdps(50):
        a = mpmath.mpf(offered)
        total, *below = (mpmath.gammainc(n + 1, a, regularized=True) for n in (servers, *counts))
        blocked = mpmath.exp(servers * mpmath.log(a) - a - mpmath.loggamma(servers + 1)) / total
        carried, cdf = float(a * (1 - blocked)), [float(part / total) for part in below]
    assert result.loss == pytest.approx(float(blocked), rel=1e-11, abs=0)
    assert (result.throughput, result.utilization * servers) == pytest.approx((carried, carried), rel=1e-13)
    assert np.abs(result.number.cdf(counts) - cdf).max() <= result.error < 1e-12


@pytest.mark.parametrize("batch", [1, {0: 1, 1: 2}])
def test_every_field_is_that_of_the_markov_engine(batch):
    queue = bq.Queue(bq.Poisson(2.5, batch), bq.PhaseType([0.7, 0.3], [[-3, 0], [0, -0.25]]), 4, buffer=0)
    found, chain = bq.steady(queue, method="erlang-loss"), bq.steady(queue)
    assert (chain.method, chain.fields) == ("markov", found.fields)
    for name in found.fields:
        ours, theirs = getattr(found, name), getattr(chain, name)
        if not isinstance(ours, float):
            ours, theirs = ([*law.sf(np.arange(6.0)), law.mean(), law.var()] for law in (ours, theirs))
        assert ours == pytest.approx(theirs, rel=1e-7, abs=1e-8), name


def test_against_the_simulator():
    queue = no_line(4, 5, bq.Empirical([0.1, 1, 9], [6, 3, 1]))
    exact, simulated = bq.steady(queue), bq.simulate(queue, 200_000, 1)
    for name in ("loss", "utilization", "throughput"):
        low, high = getattr(simulated, name).interval(confidence=0.9999)
        assert low <= getattr(exact, name) <= high, name
    assert exact.sojourn.ppf([0.5, 0.7, 0.95]).tolist() == [0.1, 1, 9]


def test_only_the_sojourn_feels_a_heavy_tail():
    queue = no_line(1, 3, stats.pareto(2.5))
    result = pickle.loads(pickle.dumps(bq.steady(queue)))
    assert (result.sojourn.moment(2), result.sojourn.moment(3)) == (pytest.approx(5), math.inf)
    assert result.sojourn.sf(100) == pytest.approx(1e-5)
    assert result.wait.moment(3) == 0 < result.number.moment(3) < 27
    for model in queue, replace(queue, buffer=None, patience=0):
        for field in "number", "wait", "sojourn":
            diverges = [heavy_tails.diverges(heavy_tails.needs("steady", model, field, order)) for order in (2, 3)]
            assert diverges == [False, field == "sojourn"]


@pytest.mark.parametrize(
    ("buffer", "patience", "shares"), [(None, 0, (0, 0.2)), (3, 0, (0, 0.2)), (0, 0, (0.2, 0)), (0, 5, (0.2, 0))]
)
def test_the_blocked_abandon_if_the_line_lets_them_in(buffer, patience, shares):
    result = bq.steady(replace(no_line(1, 2), buffer=buffer, patience=patience))
    assert (result.loss, result.abandonment, result.throughput) == pytest.approx((*shares, 0.8))


def test_nobody_arrives():
    result = bq.steady(no_line(0, 3))
    assert (result.number.pmf(0), result.loss, result.throughput) == (1, 0, 0)


@pytest.mark.parametrize(
    "change", [{"buffer": 1}, {"buffer": None, "patience": 1}, {"arrivals": bq.Poisson(1, 2)}, {"catastrophe_rate": 1}]
)
def test_what_is_not_insensitive_is_refused(change):
    with pytest.raises(bq.UnsupportedError):
        bq.steady(replace(no_line(1, 3), **change), method="erlang-loss")


def test_it_leads_only_where_the_markov_engine_is_slow():
    found = [bq.steady(no_line(count, count, bq.Exponential(mean=1))).method for count in (100, 10**6)]
    assert found == ["markov", "erlang-loss"]
