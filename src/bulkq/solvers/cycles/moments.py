"""Moments that a truncated law cannot give: they come from identities, so one that does not exist is infinite."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial

from bulkq.errors import LimitError
from bulkq.model.laws import Law
from bulkq.model.queue import Queue
from bulkq.model.sizes import Sizes
from bulkq.numerics import series
from bulkq.numerics.arrays import Floats
from bulkq.results.counts import Counts
from bulkq.solvers.cycles.cycle import Cycle, overlay
from bulkq.solvers.cycles.solver import Solver
from bulkq.solvers.cycles.tags import Tags, Who

_MOST_LEVELS = 2500


def generating(law: Law | Sizes, terms: int) -> Floats:
    """The series of a moment generating function."""
    return np.array([law.moment(order) / math.factorial(order) for order in range(terms)])


def exists(queue: Queue, order: int) -> bool:
    """Whether time averages have a moment of this order."""
    laws: list[Law | Sizes] = [*queue.laws, *([queue.arrivals.sizes] if queue.buffer is None else [])]
    return all(law.moment(order + 1) < math.inf for law in laws)


def count_moment(cycle: Cycle, field: str, order: int) -> float:
    """A moment of `number`, `waiting` or `at_service_start`, from the short services alone; for one arrival phase."""
    queue, slot, terms = cycle.queue, cycle.services.inflow.slot, order + 2
    if not exists(queue, order):
        return math.inf
    one = np.eye(1, terms)[0]
    inflow = queue.arrivals.batch_rate * (generating(queue.arrivals.sizes, terms) - one)
    exponent = series.log(one + slot * inflow) / slot if slot else inflow
    powers = np.vander(np.arange(queue.rule.max + 1.0), terms, increasing=True) / np.cumprod(
        np.maximum(np.arange(terms), 1)
    )
    during = [series.compose(generating(law, terms), exponent) for law in queue.laws]
    sizes, idle = queue.served_sizes[:-1], cycle.idle[0] @ powers[: cycle.idle.shape[1]]
    short = [
        (cycle.served[size], powers[size], during[min(place, len(during) - 1)]) for place, size in enumerate(sizes)
    ]
    balance = sum((share * (arrived - power) for share, power, arrived in short), series.times(idle, inflow))
    left = series.over(balance[1:], (powers[-1] - during[-1])[1:])
    if field == "at_service_start":
        total = sum((share * power[:-1] for share, power, _ in short), series.times(left, powers[-1]))
    else:
        total = idle[:-1]
        for share, power, arrived in [
            *((share * one[:-1], *rest) for share, *rest in short),
            (left, powers[-1], during[-1]),
        ]:
            spent = series.times(share, series.over(arrived[1:], inflow[1:]))
            total = total + (series.times(spent, power) if field == "number" else spent)
    return float(total[order] / total[0]) * math.factorial(order)


def _turn_moment(cycle: Cycle, who: Who, order: int) -> float:
    inflow, seats, law = cycle.services.inflow, cycle.queue.rule.max, cycle.starts
    spent = [overlay(*(cycle.times if power == 0 else cycle.occupancy(power + 1))) for power in range(order + 1)]
    levels = spent[0].shape[1]
    groups = cycle.complete // seats if cycle.complete else (levels + int(inflow.sizes[-1])) // seats + 2
    by_group = Tags(inflow.capped(cycle.queue.buffer), spent[0].shape, seats, who, groups)(np.array(spent))
    # From binomial moments of the time left to its powers, each over its factorial.
    change = np.zeros((order + 1, order + 1))
    for power in range(order + 1):
        change[power, : power + 1] = polynomial.polyfromroots(np.arange(power) * (inflow.slot or 0.0)) / math.factorial(
            power
        )
    scales = np.diagonal(change)
    by_group = np.linalg.solve(change / scales, by_group)
    if cycle.idle.size:
        by_group[0] += Tags(inflow.idle, cycle.idle.shape, seats, who, groups)(cycle.idle[None])[0]
    tail = (
        {} if law.decay is None else {"decay": law.decay * seats, "period": law.period // math.gcd(law.period, seats)}
    )
    cumulants, total = series.log(generating(cycle.services.laws[-1], order + 1)), 0.0
    term = np.eye(1, order + 1)[0]
    for degree in range(order + 1):  # q services have the generating function exp(q * cumulants).
        sums = np.array([Counts(row, 0.0, **tail)._moment(degree) for row in by_group])  # type: ignore[arg-type]
        total += float(sums @ term[::-1])
        term = series.times(term, cumulants) / (degree + 1)
    return total * math.factorial(order)


def turn_moment(solver: Solver, who: Who, order: int) -> float:
    """A power of the time until the server is free for a customer's group, summed over the arrivals for one service."""
    return summed(solver, order, lambda cycle: _turn_moment(cycle, who, order))


def summed(solver: Solver, order: int, head_sum: Callable[[Cycle], float]) -> float:
    """A moment of this order, as the limit of its sums over ever longer heads."""
    if not exists(solver.queue, order):
        return math.inf
    sums, limits = [head_sum(solver.cycle)], [math.inf]
    while solver.cycle.partial:
        if (solver.cycle.complete or 0) > _MOST_LEVELS + 50 * solver.queue.rule.max:
            raise LimitError(f"the tail is too long to sum moment {order}: use percentiles instead")
        sums.append(head_sum(solver.covering((solver.cycle.complete or 0) + 1)))
        gains = np.diff(sums[-3:])
        if gains[-1] <= 1e-6 * sums[-1]:
            break
        # Under a power law, each doubling of the head adds a like share of what is left.
        limits.append(sums[-1] + gains[-1] ** 2 / (gains[0] - gains[-1]) if gains[0] > gains[-1] else math.inf)
        if limits[-1] < math.inf and abs(limits[-1] - limits[-2]) <= 1e-4 * limits[-1]:
            return limits[-1]
    return sums[-1]
