"""A feature that the generator may one day describe does not slip through a step that assumes more."""

from dataclasses import replace

import numpy as np
import pytest

import bulkq as bq
from bulkq.solvers.markov import measures, scope, service_epochs
from bulkq.solvers.markov.at_arrival import embedded_chain
from bulkq.solvers.markov.at_arrival.lindley import LindleyRecursion
from bulkq.solvers.markov.discrete import waiting_time
from bulkq.solvers.markov.lumped_batch_server import lumpable
from bulkq.solvers.markov.passage.busy_period import busy_period
from bulkq.solvers.markov.passage.first_passage import first_passage
from bulkq.solvers.markov.stationary import Stationary
from bulkq.solvers.markov.waiting_time import SaturatedService
from bulkq.solvers.registry import Ask
from tests.support.models import Retrying

UNIT = bq.Exponential(mean=1.0)


SINGLE = Retrying(bq.Poisson(0.5), UNIT)
SLOTTED = Retrying(bq.Bernoulli(0.3), bq.Deterministic(2))


def at_service_start(queue):
    return service_epochs.at_service_start(Stationary.of(scope.system(queue)))


@pytest.mark.parametrize(
    ("step", "queue"),
    [
        (lambda queue: Stationary.of(scope.system(queue)), SINGLE),
        (at_service_start, replace(SINGLE, buffer=3)),
        (lambda queue: SaturatedService(scope.system(queue)), SINGLE),
        (lambda queue: measures.at_arrival(queue, Ask()), SINGLE),
        (lambda queue: first_passage(queue, Ask(level=3)), SINGLE),
        (lambda queue: busy_period(queue, Ask()), SINGLE),
        (lambda queue: waiting_time.steady(queue, Ask()), replace(SLOTTED, buffer=3)),
    ],
)
def test_a_step_refuses_what_it_has_not_declared(step, queue):
    assert step(queue) is not None
    with pytest.raises(bq.UnsupportedError, match="retrial"):
        step(replace(queue, retrial=1.0))


@pytest.mark.parametrize(
    ("taken", "queue"),
    [
        (lumpable, replace(SINGLE, batching=bq.Batching(5))),
        (LindleyRecursion.takes, SINGLE),
        (lambda queue: embedded_chain._overloaded(scope.system(queue)), replace(SINGLE, arrivals=bq.Poisson(2.0))),
    ],
)
def test_a_shortcut_gives_way_to_what_it_has_not_declared(taken, queue):
    assert taken(queue)
    assert not taken(replace(queue, retrial=1.0))


def test_the_discrete_convolution_gives_way_to_the_recursion(monkeypatch):
    monkeypatch.setattr(waiting_time, "_MANY_SLOTS", 0)
    law, counts = Stationary.of(scope.system(SLOTTED)).law, np.arange(40)
    quick, general = (
        waiting_time.SlotBoundary(scope.system(queue), law, law.reach(1e-18)).delay()
        for queue in (SLOTTED, replace(SLOTTED, retrial=1.0))
    )
    assert quick.error != general.error  # They did take different routes.
    assert quick.pmf(counts) == pytest.approx(general.pmf(counts), abs=1e-14)
