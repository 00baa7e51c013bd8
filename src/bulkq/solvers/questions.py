"""The questions that can be put to a queue."""

from dataclasses import replace
from typing import Any

import numpy as np

from bulkq.errors import ModelError
from bulkq.model import checks
from bulkq.model.queue import Queue, checked_queue
from bulkq.numerics.arrays import Floats
from bulkq.results.record import Result
from bulkq.solvers.registry import Ask, answer


def _fraction(value: Any, field: str) -> float:
    fraction = checks.number(value, field, positive=True)
    if fraction >= 1:
        raise ModelError(f"{field} is a probability, so it must be below 1, not {value}")
    return fraction


def _ask(queue: Queue, tol: float | None, initial: Any = 0) -> Ask:
    counts = checked_queue(queue).starting_counts(initial)
    return Ask(tol=None if tol is None else _fraction(tol, "tol"), initial=counts)


def _along(question: str, queue: Queue, ask: Ask, method: str, name: str, points: Floats, single: bool) -> Result:
    """Answer at the distinct points in ascending order, and hand the answers back in the order given."""
    if (points[1:] > points[:-1]).all():
        result = answer(question, queue, replace(ask, axis=points), method, axis={name: points})
    else:
        axis, order = np.unique(points, return_inverse=True)
        result = answer(
            question, queue, replace(ask, axis=axis), method, lambda value: value.take(order), axis={name: points}
        )
    return result[0] if single else result


def _points(given: Any, field: str) -> tuple[Floats, bool]:
    single = np.ndim(given) == 0 if isinstance(given, np.ndarray) else not hasattr(given, "__len__")
    return checks.array([given] if single else given, field, 1), single


def steady(queue: Queue, *, method: str = "auto", tol: float | None = None) -> Result:
    """The queue in the long run.

    Time averages: `number` in the system, `waiting`, `utilization` and `throughput`. For a random admitted
    customer: `wait` until service starts, and `sojourn`. Also `batch_wait` (the first of a batch), `loss` (the
    share of customers refused), `served_batch`, and `at_service_start` (the number waiting just before one).
    """
    ask = _ask(queue, tol)
    queue.require_stable()
    return answer("steady", queue, ask, method)


def transient(
    queue: Queue,
    times: Any,
    initial: Any = 0,
    *,
    method: str = "auto",
    tol: float | None = None,
    tail: float | None = None,
) -> Result:
    """The queue at each of `times`, from `initial` customers: a count, or `{count: weight}`.

    The fields are `number`, `waiting`, `utilization` and `throughput`; and the `loss`, `wait` and `batch_wait`
    of a batch that arrives at that time. With `tail=1e-30`, probabilities that small keep six digits too.
    """
    ask = replace(_ask(queue, tol, initial), tail=None if tail is None else _fraction(tail, "tail"))
    return _along("transient", queue, ask, method, "times", *_points(times, "times"))
