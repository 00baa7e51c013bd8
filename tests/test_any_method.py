"""Where `method="any"` passes from an exact method to the simulator, and cases in which the two must agree."""

import pickle

import numpy as np
import pytest
from scipy import stats

import bulkq as bq

ROUGHLY = {"method": "simulation", "rtol": 0.03}
UNIT = bq.Exponential(mean=1.0)


def assert_covers(figure, value):
    low, high = figure.interval(0.9999)
    assert figure.method == "simulation" and low <= value <= high


def test_a_figure_that_meets_a_limit_late_is_simulated_alone():
    # Two are cleared by the atom if nobody comes, and both services are short or one is long.
    queue, atom = bq.Queue(bq.Poisson(0.01), bq.Empirical([1, 2**0.5])), 1 + 2**0.5
    cleared = np.exp(-0.02) / 4 + np.exp(-0.01 * atom) / 2
    exact, law = (bq.first_passage(queue, 2, 0, method=method, rtol=0.05) for method in ("auto", "any"))
    for each in (law, pickle.loads(pickle.dumps(law))):
        assert (each.method, each.error, each.mean()) == (exact.method, exact.error, exact.mean())
        assert not hasattr(each.mean(), "interval")
    assert_covers(each.cdf(atom), cleared)
    assert_covers(law.sf([0.5, atom])[1], 1 - cleared)


def test_services_of_no_length_clear_a_queue_at_once():
    # Alone, each of two customers takes 0 or 1 slot.
    queue = bq.Queue(bq.Bernoulli(0.0), bq.Empirical([0, 1]), buffer=5)
    assert bq.first_passage(queue, 2, 0).cdf([0, 1, 2]) == pytest.approx([1 / 4, 3 / 4, 1], abs=1e-12)
    assert bq.first_passage(queue, {1: 0.5, 2: 0.5}, 1).cdf([0, 1]) == pytest.approx([3 / 4, 1], abs=1e-12)


def test_a_busy_period_may_have_no_length():
    queue = bq.Queue(bq.Bernoulli(0.2, 2), bq.Empirical([0, 1, 3]))
    duration = bq.busy_period(queue).duration
    assert duration.cdf(0) == pytest.approx(1 / 9, abs=1e-12)
    work = 2 * 4 / 3  # Of a batch. Wald's identity gives the mean.
    assert duration.mean() == pytest.approx(work / (1 - 0.2 * work), rel=1e-9)


def test_the_simulator_agrees_on_services_of_no_length():
    queue = bq.Queue(bq.Bernoulli(0.4, 2, slot=0.1), bq.Empirical([0, 0.1, 0.4]), servers=2, buffer=1)
    for ask in (
        lambda **how: bq.first_passage(queue, 3, 0, **how),
        lambda **how: bq.busy_period(queue, **how).duration,
    ):
        assert_covers(ask(**ROUGHLY).mean(), ask().mean())
        assert_covers(ask(**ROUGHLY).cdf(0.1), ask().cdf(0.1))


@pytest.mark.parametrize("routing", ["random", "round-robin"])
@pytest.mark.parametrize("sizes", [{0: 0.5, 1: 0.5}, stats.bernoulli(0.5)])
def test_an_empty_batch_goes_to_no_replica_and_has_no_number(routing, sizes):
    queue = bq.Queue(bq.Poisson(4.0, sizes), UNIT, replicas=2, routing=routing)
    stays = 1 / 2 if routing == "random" else (2 / 3) ** 2  # That batch 0 is there still: E exp(−gap).
    assert bq.at_arrival(queue, 1).number.mean() == pytest.approx(stays, abs=1e-9)
    assert_covers(bq.at_arrival(queue, 1, **ROUGHLY).number.mean(), stays)


def test_a_throughput_that_no_run_saw_vary_is_not_taken_as_certain():
    queue = bq.Queue(bq.Poisson(0.5), UNIT, servers=2)
    rough = bq.transient(queue, 1.0, 12, method="simulation", rtol=0.3).throughput
    assert rough == 2
    assert_covers(rough, bq.transient(queue, 1.0, 12).throughput)
