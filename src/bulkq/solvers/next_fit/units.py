"""Counts a queue in the largest unit that divides every request. Equation (Q1) of docs/theory/next-fit.md."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from bulkq.model.arrivals import Arrivals, MarkovArrivals
from bulkq.model.by_size import BySize
from bulkq.model.queue import EVERYONE, Batching, Queue
from bulkq.numerics.arrays import Floats
from bulkq.results.distribution import Count
from bulkq.results.record import COUNTS
from bulkq.solvers.registry import Solution


def needs_one_more(rule: Batching, unit: int) -> bool:
    """Whether it takes more units to reach `min` than there are seats for."""
    return rule.max < EVERYONE and rule.min > rule.max // unit * unit


def _sizes(arrivals: Arrivals) -> dict[int, float]:
    if arrivals.sizes.fixed:
        return {arrivals.sizes.fixed: 1.0}
    pmf = arrivals.sizes.lumped(arrivals.sizes.largest)
    return {size: pmf[size] for size in np.flatnonzero(pmf).tolist()}


def _arrivals(arrivals: Arrivals, unit: float) -> Arrivals:
    if isinstance(arrivals, MarkovArrivals) and len(arrivals.streams) > 1:
        return replace(arrivals, d1={round(sizes.largest / unit): rates for rates, sizes in arrivals.streams})
    batch = {round(size / unit): chance for size, chance in _sizes(arrivals).items()}
    if isinstance(arrivals, MarkovArrivals):
        return replace(arrivals, d1=arrivals.streams[0][0], batch=batch)
    return replace(arrivals, batch=batch)  # type: ignore[type-var]


def in_units(queue: Queue) -> tuple[Queue, float]:
    """(Q1): the same queue with smaller numbers, and how many items make one of its units."""
    rule, common = queue.rule, math.gcd(*_sizes(queue.arrivals))
    if common == 1:
        return queue, 1.0
    unit, most, least = float(common), rule.max // common, -(-rule.min // common)
    if rule.max == EVERYONE:
        most, least = EVERYONE, EVERYONE if rule.min == EVERYONE else least
    elif needs_one_more(rule, common):  # In halves, a spare seat that no request can take keeps min within max.
        unit, most, least = common / 2, 2 * most + 1, 2 * most + 1
    service, served = queue.service, queue.served_sizes
    if isinstance(service, BySize):  # A size that is never served gets the law of one that is.
        items = np.clip(np.arange(most + 1) * unit, served[0], served[-1])
        service = BySize({size: queue.law(int(count)) for size, count in enumerate(items)})
    batching, buffer = replace(rule, max=most, min=least), queue.buffer and int(queue.buffer // unit)
    return replace(
        queue, arrivals=_arrivals(queue.arrivals, unit), service=service, batching=batching, buffer=buffer
    ), unit


class Multiple(Count):
    """The law of `unit` times a count."""

    _lazy = True

    def __init__(self, count: Count, unit: float) -> None:
        self._count, self._unit, self.error = count, unit, count.error

    def _sf(self, points: Floats) -> Floats:
        return self._count.sf(points / self._unit)

    def _cdf(self, points: Floats) -> Floats:
        return self._count.cdf(points / self._unit)

    def _density(self, points: Floats) -> Floats:
        return self._count.pmf(points / self._unit)

    def _ppf(self, levels: Floats) -> Floats:
        return self._count.ppf(levels) * self._unit

    def _isf(self, levels: Floats) -> Floats:
        return self._count.isf(levels) * self._unit

    def _moment(self, order: int) -> float:
        return self._count.moment(order) * self._unit**order

    def _variance(self) -> float:
        return self._count.var() * self._unit**2


def in_items(solution: Solution, unit: float) -> Solution:
    """The solution of a queue that was counted in this unit, for the queue as it was given."""

    def make(name: str) -> Multiple | float:
        value = solution.makers[name]()
        return Multiple(value, unit) if name in COUNTS else value * unit

    scaled = {name: partial(make, name) for name in solution.makers if name in (*COUNTS, "throughput")}
    return solution if unit == 1 else replace(solution, makers={**solution.makers, **scaled})
