"""Replicas, patience, whole requests, renewal arrivals and clients, against what is known of them."""

import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

import bulkq as bq
from bulkq.model.laws import as_law
from bulkq.simulation.sources import residuals
from tests.simulation.test_simulation import BURSTS, ONE, SURE, assert_agree
from tests.support.event_oracle import trace
from tests.support.models import pick


def simulated(queue, customers=200_000):
    return bq.simulate(queue, customers, seed=1)


def assert_covers(figure, value, *statistic, within=0.15):
    low, high = figure.interval(*statistic, confidence=SURE)
    assert low <= value <= high
    assert high - low <= 2 * within * value


def birth_death(births, deaths):
    weights = np.cumprod([1.0, *np.divide(births, deaths)])
    return weights / weights.sum()


def test_erlang_a():
    rate, servers, present = 100 / 30, 14, np.arange(200)
    waiting = np.maximum(present - servers, 0)
    law = birth_death(rate, ((present - waiting) / 3 + waiting / 5)[1:])
    result = simulated(bq.Queue(bq.Poisson(rate), bq.Exponential(mean=3), servers, patience=bq.Exponential(mean=5)))
    share = law @ waiting / 5 / rate
    assert_covers(result.abandonment, share, within=0.3)
    assert_covers(result.number, law @ present, "mean")
    assert_covers(result.throughput, rate * (1 - share))
    assert_covers(result.wait, law[:servers].sum() / (1 - share), "cdf", 0)


def test_a_fixed_deadline_in_overload():
    """The work that is found has density idle·λ·exp((λ − 1)x) up to the deadline, and falls as exp(−x) after."""
    rate, deadline = 1.5, 2.0
    edge = math.exp((rate - 1) * deadline)
    idle = 1 / (1 + rate * (edge - 1) / (rate - 1) + rate * edge)
    result = simulated(bq.Queue(bq.Poisson(rate), ONE, patience=deadline))
    assert_covers(result.abandonment, idle * rate * edge)
    assert_covers(result.wait, idle / (1 - idle * rate * edge), "cdf", 0)
    assert result.wait.ppf(1) <= deadline


def test_no_patience_is_a_loss_system():
    impatient, lossy = (
        simulated(bq.Queue(bq.Poisson(1, 3), ONE, 4, **part), 5000) for part in ({"patience": 0}, {"buffer": 0})
    )
    # The run is cut between a batch's arrival and its abandonment, so one batch may count on the other side.
    assert impatient.abandonment == pytest.approx(lossy.loss, abs=3 / 5000)
    assert impatient.loss == impatient.wait.mean() == 0
    assert "abandonment" in set(impatient.fields) - set(lossy.fields)


@pytest.mark.parametrize("arrivals", [bq.Renewal(1.0, 5), bq.Bernoulli(0.01, 5, slot=0.1), bq.Poisson(1e-6, 5)])
def test_a_service_that_starts_as_patience_ends_is_in_time(arrivals):
    """0.1 + 0.1 + 0.1 is above 0.3 in floating point. Of five who come to an idle server, four are served."""
    result = simulated(bq.Queue(arrivals, bq.Deterministic(0.1), patience=0.3), 50_000)
    assert result.abandonment == pytest.approx(0.2, abs=0.02)
    assert result.wait.ppf(0.9) == 0.3


def test_even_arrivals_tie_with_fixed_services_for_the_whole_run():
    result = simulated(bq.Queue(bq.Renewal(0.1), bq.Deterministic(0.3), servers=3, buffer=0))
    assert (result.loss, result.utilization) == (0, pytest.approx(1))


def test_the_machine_repairman():
    present = np.arange(21)
    law = birth_death((20 - present[:-1]) / 100, 1 / 5)
    result = simulated(bq.Queue(bq.Clients(20, bq.Exponential(mean=100)), bq.Exponential(mean=5)))
    throughput = (1 - law[0]) / 5
    assert_covers(result.throughput, throughput)
    assert_covers(result.sojourn, law @ present / throughput, "mean")


def test_refused_clients_think_again():
    """Engset's formula holds for any laws."""
    result = simulated(bq.Queue(bq.Clients(9, stats.uniform(0, 4)), bq.Deterministic(1), servers=3, buffer=0))
    assert_covers(result.loss, birth_death((8 - np.arange(3)) / 2, np.arange(1, 4))[-1])


def test_clients_who_send_together_are_served_together():
    result = simulated(bq.Queue(bq.Clients(6), bq.Deterministic(0.7), batching=bq.Batching(8)), 6000)
    assert (result.served_batch.pmf(6), result.sojourn.ppf(1)) == (1, 0.7)
    assert_covers(result.throughput, 6 / 0.7)


@pytest.mark.parametrize("gap", [1.25, bq.Empirical([0, 2.5]), stats.uniform(0, 2.5)])
def test_renewal_arrivals_to_an_exponential_server(gap):
    """In G/M/1 the sojourn is exponential at rate 1 − σ, where σ = E exp(−(1 − σ)·gap)."""
    points = (np.arange(4000) + 0.5) / 4000
    gaps = gap.ppf(points) if hasattr(gap, "ppf") else np.array(getattr(gap, "values", gap))
    root = optimize.brentq(lambda root: np.mean(np.exp((root - 1) * gaps)) - root, 0, 0.999)
    result = simulated(bq.Queue(bq.Renewal(gap), ONE), 600_000)
    assert_covers(result.sojourn, 1 / (1 - root), "mean", within=0.25)
    assert_covers(result.wait, root, "sf", 0)


@pytest.mark.parametrize(
    "law",
    [
        bq.Deterministic(2),
        bq.Empirical([0, 1, 30], [5, 4, 1]),
        bq.Erlang(30, mean=1),
        bq.PhaseType([0.9, 0.1], [[-10, 0], [0, -0.1]]),
        stats.lognorm(1),
        stats.poisson(2),
    ],
)
def test_the_first_gap_is_what_is_left_at_a_random_moment(law):
    law = as_law(law, "gap")
    times = residuals(law, np.random.default_rng(1), 4000)
    points = np.linspace(0, np.quantile(times, 0.95), 4001)
    expected = np.cumsum(law.sf((points[1:] + points[:-1]) / 2)) * points[1] / law.mean
    assert np.abs(np.searchsorted(np.sort(times), points[1:]) / len(times) - expected).max() < 0.03


def test_random_routing_thins_the_arrivals():
    parts = {"service": ONE, "batching": bq.Batching(3, min=0), "buffer": 5, "catastrophe_rate": 0.1}
    result = simulated(bq.Queue(bq.Poisson(4, {1: 1, 2: 1}), **parts, replicas=4, routing="random"))
    one = bq.steady(bq.Queue(bq.Poisson(1, {1: 1, 2: 1}), **parts))
    assert_agree(result, one, set(result.fields) - {"throughput"})
    assert_covers(result.throughput, 4 * one.throughput)


def test_round_robin_keeps_every_third_batch():
    result = simulated(bq.Queue(bq.Poisson(4, {0: 1, 2: 1}), ONE, servers=2, replicas=3))
    third = bq.MarkovArrivals(2 * (np.eye(3, k=1) - np.eye(3)), 2 * np.eye(3, k=-2), batch=2)
    assert_agree(result, bq.steady(bq.Queue(third, ONE, servers=2)), set(result.fields) - {"throughput"})


def test_two_least_loaded_replicas_follow_their_chain():
    rate, room, patience = 1.8, 3, 4.0
    moves = np.zeros((room + 1,) * 4)
    for one, other in np.ndindex(room + 1, room + 1):
        if one < room and one <= other:
            moves[one, other, one + 1, other] = moves[other, one, other, one + 1] = rate / (1 + (one == other))
        if one:
            moves[one, other, one - 1, other] = moves[other, one, other, one - 1] = 1 + (one - 1) / patience
    moves = moves.reshape((room + 1) ** 2, -1)
    balance = np.vstack([(moves - np.diag(moves.sum(axis=1))).T, np.ones(len(moves))])
    law = np.linalg.lstsq(balance, np.eye(len(balance))[-1], rcond=None)[0].reshape(room + 1, -1)
    parts = {"buffer": room - 1, "patience": bq.Exponential(mean=patience)}
    result = simulated(bq.Queue(bq.Poisson(rate), ONE, **parts, replicas=2, routing="least-loaded"))
    assert_covers(result.loss, law[-1, -1])
    assert_covers(result.utilization, 1 - law[0].sum())
    for count in range(room):
        assert_covers(result.number, law[count].sum(), "pmf", count)


def test_requests_too_large_to_share_a_service_form_a_single_line():
    whole = bq.Batching(50, split=False)
    result = simulated(bq.Queue(bq.Poisson(5, {26: 1, 50: 1}), bq.Deterministic(0.1), batching=whole), 4e6)
    single = bq.steady(bq.Queue(bq.Poisson(5), bq.Deterministic(0.1)))
    assert_covers(result.sojourn, single.sojourn.mean(), "mean")
    assert_covers(result.wait, single.wait.ppf(0.99), "p99")
    assert_covers(result.throughput, 5 * 38)


@pytest.mark.parametrize("arrivals", [BURSTS, bq.Bernoulli(0.6, 3), bq.Poisson(bq.Schedule({0: 3, 5: 0}, period=9), 2)])
def test_everyone_is_accounted_for(arrivals):
    rule, patience = bq.Batching(4, 3, timeout=2, join=True, split=False), stats.uniform(0, 4)
    queue = bq.Queue(arrivals, bq.Empirical([1, 9]), 1, rule, buffer=3, replicas=2, patience=patience)
    result = pickle.loads(pickle.dumps(simulated(queue, 50_000)))
    assert min(result.loss, result.abandonment) > 0.005
    assert_covers(result.throughput, queue.offered_rate * (1 - result.loss - result.abandonment))


@pytest.mark.parametrize("seed", range(40))
def test_a_replay_takes_replicas_patience_and_whole_requests(seed):
    rng = np.random.default_rng(seed)
    rule = bq.Batching(6, int(rng.integers(1, 5)), pick(rng, None, 1.5), split=rng.random() < 0.4)
    parts = {"buffer": pick(rng, None, 5), "replicas": pick(rng, 1, 2, 3), "patience": pick(rng, None, 2.0, 5.0)}
    arrivals = pick(rng, bq.Poisson(1), bq.Clients(99, 1.0), bq.Renewal(1.0))
    queue = bq.Queue(arrivals, bq.BySize({1: 2.0, 9: 6.0}), batching=rule, **parts)
    times, sizes = np.cumsum(rng.integers(1, 8, 60) / 4), np.append(rng.integers(1, 7, 59), 6)
    result = bq.replay(SimpleNamespace(times=times, sizes=sizes), queue)

    logged = bq.Queue(bq.Poisson(1, 6), queue.service, batching=rule, **parts)
    seen = trace(logged, zip(times, sizes, strict=True), patiences=iter(lambda: queue.patience, -1))
    assert result.queue is queue
    assert (result.loss, result.abandonment) == pytest.approx((seen.lost / sizes.sum(), seen.abandoned / sizes.sum()))
    means = [result.wait.mean(), result.sojourn.mean(), result.number.mean()]
    assert means == pytest.approx([*np.mean(seen.visits, axis=0)[:2], seen.number])


def test_logged_requests_stay_apart_and_must_fit():
    queue = bq.Queue(bq.Poisson(1), bq.Deterministic(1), batching=bq.Batching(4, split=False))
    together = bq.replay(SimpleNamespace(times=[9, 0, 0, 0], sizes=[1, 3, 2, 2]), queue)
    assert (together.wait.mean(), together.served_batch.mean()) == pytest.approx((2 / 4, 8 / 3))
    with pytest.raises(bq.ModelError, match="5 never fits"):
        bq.replay(SimpleNamespace(times=[0, 1], sizes=[2, 5]), queue)


def test_a_run_too_short_to_reach_everyone_warns():
    assert "too short" in simulated(bq.Queue(bq.Clients(5000, 1e4), ONE), 20_000).warnings[0]
    assert "abandonments were too rare" in simulated(bq.Queue(bq.Poisson(0.1), ONE, patience=99), 20_000).warnings[0]


def test_too_much_is_refused_at_once():
    for queue in (
        bq.Queue(bq.Poisson(1), ONE, replicas=10**9),
        bq.Queue(bq.Poisson(1), ONE, replicas=10**6, routing="least-loaded"),
        bq.Queue(bq.Clients(10**10, 1.0), ONE),
    ):
        with pytest.raises(bq.LimitError):
            bq.simulate(queue)


def test_gaps_with_a_discrete_power_tail():
    gap = stats.zipf(3)
    assert_covers(simulated(bq.Queue(bq.Renewal(gap), bq.Erlang(2, 0.5)), 20_000).utilization, 0.5 / gap.mean())
