"""Any question, answered by simulation: the stages of each, and the fields that are refined along them."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats, Ints
from bulkq.results.record import COUNTS, Result
from bulkq.simulation.growing import long_run_stages
from bulkq.simulation.intervals import Estimates
from bulkq.simulation.observed import ObservedStack
from bulkq.simulation.passages import busy_period_stages, first_passage_stages
from bulkq.simulation.questions import _SCOPE
from bulkq.simulation.refined import Refined, RefinedCounts, refined_number
from bulkq.simulation.replications import at_arrival_stages, transient_stages
from bulkq.simulation.settling import settling_stages
from bulkq.simulation.stages import Ladder, Stage
from bulkq.solvers.registry import Ask

_RARE = ("loss", "abandonment")
_NUMBERS = (*_RARE, "utilization", "throughput")


# Each gives ever longer simulations, whose outcomes have the question's fields, at the points of `ask.axis` if any.
_STAGES: dict[str, Callable[[Queue, Ask, int], Iterator[Stage]]] = {
    "steady": lambda queue, ask, seed: long_run_stages(queue, seed),
    "transient": transient_stages,
    "at_arrival": at_arrival_stages,
    "busy_period": busy_period_stages,
    "first_passage": first_passage_stages,
    "settling_time": settling_stages,
}


def ladder_for(question: str, queue: Queue, ask: Ask, rtol: float, seed: int) -> Ladder:
    _SCOPE.require(queue, "the simulator", "leave it out")
    return Ladder(partial(_STAGES[question], queue, ask, seed), rtol)


def _typical(result: Result, name: str) -> float:
    """The size of a wait or a count that was too rare to show. It is 0 where there can be none."""
    queue = result.queue
    never = queue.buffer == 0 or queue.patience == 0 or (queue.servers == np.inf and queue.rule.min == 1)
    if never or not queue.offered_rate:
        return 0.0
    return 1.0 if name in COUNTS else queue.law().mean


def _one(ladder: Ladder, name: str, read: Callable[[Result], Any]) -> Any:
    if name in _NUMBERS or ladder.latest.question == "settling_time":
        return refined_number(ladder, read, rare=name in _RARE)
    return (RefinedCounts if name in COUNTS else Refined)(ladder, read, _typical(ladder.latest, name))


def field(ladder: Ladder, name: str, order: Ints | None, axis: dict[str, Floats]) -> Any:
    """One field. `axis` names its points, if it has any, and `order` gives their places among the simulated ones."""
    if not axis:
        return _one(ladder, name, attrgetter(name))
    ((label, points),) = axis.items()

    def member(index: int) -> Any:
        place = index if order is None else int(order[index])
        return _one(ladder, name, lambda seen: getattr(seen, name)[place])

    if name in _NUMBERS:
        return Estimates.of([member(index) for index in range(len(points))])
    return ObservedStack(member, points, label.removesuffix("s"))
