"""The Markov engine's answers to `steady` and `transient`."""

from functools import partial

import numpy as np

from bulkq.errors import ModelError
from bulkq.model.queue import Queue
from bulkq.solvers.markov import scope
from bulkq.solvers.markov.course import Course, follow
from bulkq.solvers.markov.long_run import Stationary
from bulkq.solvers.registry import Ask, Makers, Method, Solution

_AVERAGES = ("number", "waiting", "utilization", "throughput", "loss")


def _steady_obstacle(queue: Queue, ask: Ask) -> str | None:
    return (
        "the arrival rate follows a schedule, which transient() can follow" if queue.schedule else scope.obstacle(queue)
    )


def _steady(queue: Queue, ask: Ask) -> Solution:
    stationary = Stationary(scope.system(queue))
    makers = {name: getattr(stationary, name) for name in _AVERAGES}
    return Solution(makers, stationary.law.error, "bound" if stationary.bounded else "estimate")


def _transient(queue: Queue, ask: Ask) -> Solution:
    if ask.tail is not None and ask.tail < 1e-60:
        raise ModelError(f"tail must be at least 1e-60, not {ask.tail:g}")
    budget = min(ask.count_tol / 4, 1e-7 * (ask.tail or 1.0))
    peak = max(queue.schedule.rates.values()) if queue.schedule else queue.arrivals.batch_rate
    cut = budget / (1e3 * (peak * ask.axis[-1] + 1))  # So that a batch past the cut hardly ever comes.
    system = scope.system(queue, cut)
    blocks = partial(follow, system, system.start(ask.initial), ask.axis, budget, exact_tails=ask.tail is not None)
    course = Course(system, blocks, ask.axis, "time", budget / 1e3)
    makers: Makers = {
        "number": lambda: course.number,
        "waiting": course.waiting,
        "utilization": lambda: np.minimum(course.average(system.busy), 1.0),
        "throughput": partial(course.average, system.departures),
        "loss": partial(course.average, system.refusals),
    }
    return Solution(makers, course.number.error, course.number.error_kind)


METHODS = [
    Method("markov", "steady", _AVERAGES, _steady_obstacle, _steady, rank=30),
    Method("markov", "transient", _AVERAGES, lambda queue, ask: scope.obstacle(queue), _transient, rank=30),
]
