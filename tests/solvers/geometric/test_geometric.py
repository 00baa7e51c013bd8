"""G/M/1 against mpmath, the Markov engine and the simulator."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import bulkq as bq

UNIT = bq.Exponential(mean=1.0)
LAWS = ("number", "waiting", "at_service_start", "served_batch", "wait", "batch_wait", "sojourn")


def spare(transform):
    """1 − σ, by bisection on its logarithm at 60 digits."""
    with mp.workdps(60):
        low, high = mp.mpf(-60), mp.mpf(0)
        for _ in range(75):
            middle = (low + high) / 2
            low, high = (middle, high) if 1 - transform(mp.exp(middle)) > mp.exp(middle) else (low, middle)
        return mp.exp(low)


def test_even_spacing():
    result = bq.steady(bq.Queue(bq.Renewal(0.01), bq.Exponential(mean=0.008)))
    assert result.method == "geometric"
    assert result.sojourn.mean() == pytest.approx(21.5418e-3, rel=3e-6)
    assert pickle.loads(pickle.dumps(result)).wait.ppf(0.99) == result.wait.ppf(0.99)


@pytest.mark.parametrize("mean", [1.0001, 1.25, 30.0])
@pytest.mark.parametrize(
    "gap, transform",
    [
        (float, lambda m, s: mp.exp(-m * s)),
        (lambda m: stats.uniform(0, 2 * m), lambda m, s: -mp.expm1(-2 * m * s) / (2 * m * s)),
        (lambda m: stats.gamma(0.25, scale=4 * m), lambda m, s: (1 + 4 * m * s) ** -0.25),
        (lambda m: stats.gamma(20.5, scale=m / 20.5), lambda m, s: (1 + m / 20.5 * s) ** -20.5),
        (lambda m: stats.pareto(1.5, scale=m / 3), lambda m, s: 1.5 * mp.expint(2.5, m / 3 * s)),
        (lambda m: bq.Empirical([0, 2 * m]), lambda m, s: (1 + mp.exp(-2 * m * s)) / 2),
    ],
)
def test_the_error_covers_the_root_and_both_ends_keep_their_digits(gap, transform, mean):
    result = bq.steady(bq.Queue(bq.Renewal(gap(mean)), UNIT))
    idle = spare(lambda s: transform(mean, s))
    assert abs(result.sojourn.mean() * idle - 1) <= result.error <= 1e-10
    assert result.wait.sf(0) == pytest.approx(float(transform(mean, idle)), rel=1e-9, abs=0)


@pytest.mark.parametrize("batch", [1, {0: 1, 1: 2}])
@pytest.mark.parametrize("replicas, routing", [(1, "least-loaded"), (3, "random"), (3, "round-robin")])
def test_every_field_is_that_of_the_same_gaps_in_phases(batch, replicas, routing):
    mean, service = 1.3e6 / replicas, bq.Exponential(mean=1e6)
    ours, phased = (
        bq.steady(bq.Queue(bq.Renewal(gap, batch), service, replicas=replicas, routing=routing))
        for gap in (stats.chi2(4, scale=mean / 4), bq.Erlang(2, mean))
    )
    assert (ours.method, phased.method) == ("geometric", "markov")
    for name in ("utilization", "throughput", "loss"):
        assert getattr(ours, name) == pytest.approx(getattr(phased, name), rel=1e-12, abs=0)
    for name in LAWS:
        points = np.arange(12) * (1 if getattr(ours, name).discrete else 1e6)
        assert getattr(ours, name).sf(points) == pytest.approx(getattr(phased, name).sf(points), rel=1e-9)
        assert getattr(ours, name).moment(2) == pytest.approx(getattr(phased, name).moment(2), rel=1e-9)


def test_even_spacing_in_turn_is_even_spacing():
    many, one = (
        bq.steady(bq.Queue(bq.Renewal(1.25e-6), UNIT, replicas=10**6)),
        bq.steady(bq.Queue(bq.Renewal(1.25), UNIT)),
    )
    assert (many.sojourn.mean(), many.throughput) == pytest.approx((one.sojourn.mean(), 8e5), rel=1e-12)


def test_it_agrees_with_the_simulator():
    queue = bq.Queue(bq.Renewal(stats.lognorm(1.0, scale=0.5)), UNIT, replicas=2)
    exact, simulated = bq.steady(queue), bq.steady(queue, method="simulation", rtol=0.03)
    for name in ("number", "at_service_start", "wait"):
        low, high = getattr(simulated, name).mean().interval(confidence=0.9999)
        assert low <= getattr(exact, name).mean() <= high


def test_a_server_that_is_all_but_never_busy():
    for gap in (1e4, stats.uniform(1e4, 1)):
        result = bq.steady(bq.Queue(bq.Renewal(gap), UNIT))
        assert result.wait.mean() < 1e-300 and result.sojourn.mean() == 1
        assert result.number.mean() == pytest.approx(result.utilization)


def test_a_tail_of_gaps_too_long_to_follow_is_refused():
    with pytest.raises(bq.LimitError):
        bq.steady(bq.Queue(bq.Renewal(stats.pareto(1.01, scale=0.0101)), UNIT))


def test_whole_gaps_with_a_power_tail_are_summed_or_refused_at_once():
    result = bq.steady(bq.Queue(bq.Renewal(stats.zipf(5)), bq.Exponential(mean=0.5)))
    idle = spare(lambda s: mp.fsum(mp.exp(-2 * s * k) / k**5 for k in range(1, 60)) / mp.zeta(5) if s > 0.5 else 0)
    assert result.wait.cdf(0) == pytest.approx(float(idle), abs=1e-13)
    with pytest.raises(bq.LimitError):
        bq.steady(bq.Queue(bq.Renewal(stats.zipf(3)), UNIT))
