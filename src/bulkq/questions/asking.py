"""The questions that can be put to a queue."""

from __future__ import annotations

from typing import overload

import numpy as np

from bulkq.errors import ModelError
from bulkq.limits import RTOL
from bulkq.model import checks
from bulkq.model.features import unknown_part
from bulkq.model.inputs import Initial, Many, Number, Seed, Time, Times
from bulkq.model.queue import Queue, checked_queue
from bulkq.numerics.arrays import Floats
from bulkq.questions.routes import Route, answer, checked_route
from bulkq.results import kinds
from bulkq.results.durations import Duration
from bulkq.results.record import Figure
from bulkq.solvers.registry import Ask, R

Tol = float | None  # A small probability, or None for the default.


def _ask(queue: Queue, tol: Tol, initial: Initial = 0) -> Ask:
    counts = checked_queue(queue).starting_counts(initial)
    return Ask(tol=None if tol is None else checks.fraction(tol, "tol"), initial=counts)


def _require_long_run(queue: Queue) -> None:
    """A part that bulkq does not know may be what makes the queue stable, so the methods are left to refuse that."""
    if not unknown_part(queue):
        queue.require_stable()


def _along(kind: type[R], queue: Queue, ask: Ask, route: Route, name: str, points: Floats) -> R:
    """Answer at the distinct points in ascending order, and hand the answers back in the order given."""
    ascending = not np.count_nonzero(points[1:] <= points[:-1])
    axis, order = (points, None) if ascending else np.unique(points, return_inverse=True)
    return answer(kind, queue, ask._replace(axis=axis), route, order, {name: points})


def _over_time(queue: Queue, ask: Ask, route: Route, times: Times) -> kinds.Transient | kinds.TransientSeries:
    points, single = checks.points(times, "times", times=True)
    result = _along(kinds.TransientSeries, queue, ask, route, "times", points)
    return result[0] if single else result


@overload
def steady(
    queue: Queue, *, times: None = None, method: str = "auto", tol: Tol = None, rtol: float = RTOL, seed: Seed = 0
) -> kinds.Steady: ...
@overload
def steady(
    queue: Queue, *, times: Time, method: str = "auto", tol: Tol = None, rtol: float = RTOL, seed: Seed = 0
) -> kinds.Transient: ...
@overload
def steady(
    queue: Queue, *, times: Many[Time], method: str = "auto", tol: Tol = None, rtol: float = RTOL, seed: Seed = 0
) -> kinds.TransientSeries: ...
def steady(
    queue: Queue,
    *,
    times: Times | None = None,
    method: str = "auto",
    tol: Tol = None,
    rtol: float = RTOL,
    seed: Seed = 0,
) -> kinds.Steady | kinds.Transient | kinds.TransientSeries:
    """The queue in the long run.

    Time averages: `number` in the system, `waiting`, `utilization` and `throughput`. For a random admitted
    customer: `wait` until service starts, and `sojourn`. Also `batch_wait` (the first of a batch), `loss` (the
    share of customers refused), `served_batch`, and `at_service_start` (the number waiting just before one).
    Under a periodic `Schedule` these are averages over its long-run cycle.

    Args:
        queue: A stable queue.
        times: A time in the cycle of a periodic `Schedule`, or several. The answer then has the fields of `transient`.
        method: "auto" for the best exact method, or the name of one; "simulation"; or "any", which simulates each field
            that has no exact method at a reasonable cost.
        tol: The largest error allowed in a probability. The default is from 1e-10 to 1e-5, by the field and the model.
        rtol, seed: A simulation runs from `seed` until each figure that is read has a 95% interval within `rtol`.

    >>> import bulkq as bq
    >>> queue = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1))
    >>> result = bq.steady(queue)
    >>> round(result.number.mean(), 6), round(result.sojourn.ppf(0.99), 3)
    (1.0, 9.21)
    """
    route = checked_route(method, rtol, seed)
    ask = _ask(queue, tol)
    _require_long_run(queue)
    if times is None:
        return answer(kinds.Steady, queue, ask, route)
    if not (queue.schedule and queue.schedule.period):
        raise ModelError("the long run changes over time only under a periodic Schedule", "leave out times")
    return _over_time(queue, ask._replace(in_cycle=True), route, times)


@overload
def transient(
    queue: Queue,
    times: Time,
    initial: Initial = 0,
    *,
    method: str = "auto",
    tol: Tol = None,
    rtol: float = RTOL,
    seed: Seed = 0,
    tail: Tol = None,
) -> kinds.Transient: ...
@overload
def transient(
    queue: Queue,
    times: Many[Time],
    initial: Initial = 0,
    *,
    method: str = "auto",
    tol: Tol = None,
    rtol: float = RTOL,
    seed: Seed = 0,
    tail: Tol = None,
) -> kinds.TransientSeries: ...
def transient(
    queue: Queue,
    times: Times,
    initial: Initial = 0,
    *,
    method: str = "auto",
    tol: Tol = None,
    rtol: float = RTOL,
    seed: Seed = 0,
    tail: Tol = None,
) -> kinds.Transient | kinds.TransientSeries:
    """The queue at given times after a known start.

    The fields are `number`, `waiting`, `utilization` and `throughput`; and the `loss`, `wait` and `batch_wait`
    of a batch that arrives at that time.

    Args:
        queue: The queue, which may be overloaded.
        times: One time, or several in any order. Several are the first axis of each field.
        initial: The number present at the start: a count, or `{count: weight}`.
        method: "auto" for the best exact method, or the name of one; "simulation"; or "any", which simulates each field
            that has no exact method at a reasonable cost.
        tol: The largest error allowed in a probability. The default is from 1e-10 to 1e-5, by the field and the model.
        rtol, seed: A simulation runs from `seed` until each figure that is read has a 95% interval within `rtol`.
        tail: Probabilities down to this size, such as 1e-30, keep six digits too.

    >>> import bulkq as bq
    >>> queue = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1))
    >>> bq.transient(queue, [0, 10, 1000], initial=50).number.mean().round(3)
    array([50., 45.,  1.])
    """
    route = checked_route(method, rtol, seed)
    ask = _ask(queue, tol, initial)._replace(tail=None if tail is None else checks.fraction(tail, "tail"))
    return _over_time(queue, ask, route, times)


@overload
def at_arrival(
    queue: Queue,
    n: Number,
    initial: Initial = 0,
    elapsed: Time = 0.0,
    *,
    method: str = "auto",
    tol: Tol = None,
    rtol: float = RTOL,
    seed: Seed = 0,
) -> kinds.AtArrival: ...
@overload
def at_arrival(
    queue: Queue,
    n: Many[Number],
    initial: Initial = 0,
    elapsed: Time = 0.0,
    *,
    method: str = "auto",
    tol: Tol = None,
    rtol: float = RTOL,
    seed: Seed = 0,
) -> kinds.AtArrivalSeries: ...
def at_arrival(
    queue: Queue,
    n: Number | Many[Number],
    initial: Initial = 0,
    elapsed: Time = 0.0,
    *,
    method: str = "auto",
    tol: Tol = None,
    rtol: float = RTOL,
    seed: Seed = 0,
) -> kinds.AtArrival | kinds.AtArrivalSeries:
    """The queue just before batch `n` arrives: `number`, `waiting`, and that batch's `wait`, `batch_wait` and `loss`.

    Args:
        queue: The queue, which may be overloaded.
        n: The number of a batch, from 0, or several. Several are the first axis of each field.
        initial: The number that batch 0 finds: a count, or `{count: weight}`.
        elapsed: How long the service in progress has run when batch 0 arrives.
        method: "auto" for the best exact method, or the name of one; "simulation"; or "any", which simulates each field
            that has no exact method at a reasonable cost.
        tol: The largest error allowed in a probability. The default is from 1e-10 to 1e-5, by the field and the model.
        rtol, seed: A simulation runs from `seed` until each figure that is read has a 95% interval within `rtol`.

    >>> import bulkq as bq
    >>> queue = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1))
    >>> round(bq.at_arrival(queue, 1).number.pmf(0), 6)
    0.666667
    """
    route = checked_route(method, rtol, seed)
    ask = _ask(queue, tol, initial)._replace(elapsed=checks.duration(elapsed, "elapsed"))
    points, single = checks.points(n, "n")
    if (points % 1).any():
        raise ModelError(f"n counts batches, so it must be a whole number, not {points[points % 1 > 0][0]:g}")
    result = _along(kinds.AtArrivalSeries, queue, ask, route, "n", points)
    return result[0] if single else result


def busy_period(
    queue: Queue, *, method: str = "auto", tol: Tol = None, rtol: float = RTOL, seed: Seed = 0
) -> kinds.BusyPeriod:
    """From a batch that finds the system empty until it is empty again: `duration`, `batches` and `customers`.

    Args:
        queue: The queue. In overload the period may never end, and the `mass` of each distribution is then below 1.
        method: "auto" for the best exact method, or the name of one; "simulation"; or "any", which simulates each field
            that has no exact method at a reasonable cost.
        tol: The largest error allowed in a probability. The default is from 1e-10 to 1e-5, by the field and the model.
        rtol, seed: A simulation runs from `seed` until each figure that is read has a 95% interval within `rtol`.

    >>> import bulkq as bq
    >>> queue = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1))
    >>> round(bq.busy_period(queue).customers.mean(), 6)
    2.0
    """
    return answer(kinds.BusyPeriod, queue, _ask(queue, tol), checked_route(method, rtol, seed))


def first_passage(
    queue: Queue,
    initial: Initial,
    level: Number,
    *,
    method: str = "auto",
    tol: Tol = None,
    rtol: float = RTOL,
    seed: Seed = 0,
) -> Duration:
    """The distribution of the time until the number present first falls to, or rises to, `level` or beyond.

    Args:
        queue: The queue. If the level may never be reached, the `mass` of the answer is below 1.
        initial: The number present at the start: a count, or `{count: weight}`.
        level: The number present at which the time ends.
        method: "auto" for the best exact method, or the name of one; "simulation"; or "any", which simulates each field
            that has no exact method at a reasonable cost.
        tol: The largest error allowed in a probability. The default is from 1e-10 to 1e-5, by the field and the model.
        rtol, seed: A simulation runs from `seed` until each figure that is read has a 95% interval within `rtol`.

    >>> import bulkq as bq
    >>> queue = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1))
    >>> round(bq.first_passage(queue, initial=10, level=0).mean(), 6)
    20.0
    """
    route = checked_route(method, rtol, seed)
    ask = _ask(queue, tol, initial)._replace(level=checks.whole(level, "level"))
    return answer(kinds.FirstPassage, queue, ask, route).time


def settling_time(
    queue: Queue,
    initial: Initial = 0,
    within: float = 0.01,
    *,
    method: str = "auto",
    tol: Tol = None,
    rtol: float = RTOL,
    seed: Seed = 0,
) -> Figure:
    """The time after which `number` stays near its steady law. It is a float with an `error`, in units of time.

    If it was simulated, it has an `interval` too.

    Args:
        queue: A stable queue.
        initial: The number present at the start: a count, or `{count: weight}`.
        within: The largest distance from the steady law, in total variation.
        method: "auto" for the best exact method, or the name of one; "simulation"; or "any", which simulates each field
            that has no exact method at a reasonable cost.
        tol: The largest error allowed in a probability. The default is from 1e-10 to 1e-5, by the field and the model.
        rtol, seed: A simulation runs from `seed` until each figure that is read has a 95% interval within `rtol`.

    >>> import bulkq as bq
    >>> queue = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1))
    >>> bq.settling_time(queue, initial=20) > bq.settling_time(queue) > 0
    True
    """
    route = checked_route(method, rtol, seed)
    ask = _ask(queue, tol, initial)._replace(within=checks.fraction(within, "within"))
    _require_long_run(queue)
    result = answer(kinds.Settling, queue, ask, route)
    if hasattr(result.time, "interval"):
        return result.time
    return Figure(result.time, result.method, result.time.error, result.time.error_kind)
