"""Every field of `steady` for a fixed service time. See docs/theory/crommelin.md."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from bulkq.chains.stationary import StationaryLaw
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.numerics.piecewise_legendre import SNAP
from bulkq.results.counts import Counts, GrowingCounts
from bulkq.results.durations import Duration
from bulkq.results.stages import Stage, Stages
from bulkq.results.windowed import Windowed
from bulkq.solvers.crommelin import identities
from bulkq.solvers.crommelin.franx import Rounds, rounds_of
from bulkq.solvers.crommelin.line import Line
from bulkq.solvers.crommelin.recursion import bulk_service
from bulkq.solvers.crommelin.rotation import dealt, pooled
from bulkq.solvers.embedded import moments
from bulkq.solvers.embedded.moment_identities import Identities
from bulkq.solvers.embedded.semi_regenerative import RenewalCycle
from bulkq.solvers.embedded.waiting.tagged_position import Tagged
from bulkq.solvers.registry import Ask, Makers, Solution

# Each count's law, and its moments where the tail is too long to sum.
_COUNTS: dict[str, tuple[Callable[[Line], StationaryLaw], Callable[[Identities, int], float]]] = {
    "number": (Line.number, identities.number),
    "waiting": (Line.waiting, identities.waiting),
    "at_service_start": (Line.at_service_start, identities.at_service_start),
}


class Sojourn(Duration):
    """A `wait`, and then a fixed `time`."""

    _lazy = True

    def __init__(self, wait: Duration, time: float) -> None:
        self._wait, self._time, self.scale = wait, time, wait.scale + time

    @property
    def error(self) -> float:  # type: ignore[override]
        return self._wait.error

    def _waited(self, points: Floats) -> Floats:
        return np.where(np.abs(points - self._time) <= SNAP * self._time, 0.0, points - self._time)

    def _sf(self, points: Floats) -> Floats:
        return self._wait.sf(self._waited(points))

    def _density(self, points: Floats) -> Floats:
        return self._wait.pdf(self._waited(points))

    def _isf(self, levels: Floats) -> Floats:
        return self._wait.isf(levels) + self._time

    def _moment(self, order: int) -> float:
        return sum(math.comb(order, r) * self._wait.moment(r) * self._time ** (order - r) for r in range(order + 1))

    def _variance(self) -> float:
        return self._wait.var()


class _LongRun:
    """The distributions of one queue. Under a long tail of batches they are worked out as far as they are read."""

    def __init__(self, queue: Queue, ask: Ask) -> None:
        self.queue, self.ask, self.bulk = queue, ask, bulk_service(queue, ask)
        self.line = self._line(self.bulk.cycle)
        self.counts, self.wait = cache(self._counts), cache(self._wait)

    def _line(self, cycle: RenewalCycle) -> Line:
        return Line(cycle, int(self.queue.servers))

    def _whole(self, field: str, order: int) -> bool:
        """Whether the law that is held has all of this moment."""
        bounded = self.queue.arrivals.sizes.largest < math.inf and not self.bulk.cycle.partial
        return bounded or moments.whole(self.bulk, field, order)

    def _counts(self, field: str) -> Counts | GrowingCounts:
        law_of, identity = _COUNTS[field]

        def held(cycle: RenewalCycle) -> Counts:
            law = law_of(self._line(cycle))
            return Counts(law.values.sum(axis=1), law.error, decay=law.decay, period=law.period)

        @cache
        def moment(order: int) -> float:
            return moments.moment(
                self.bulk, field, order, lambda cycle: held(cycle).moment(order), lambda bulk: identity(bulk, order)
            )

        def extend(count: int) -> tuple[Floats, float]:
            head = held(self.bulk.covering(count))
            return head.head, head.error

        if self.bulk.cycle.partial:
            return GrowingCounts(extend, moment, self.bulk.tol, first=self.bulk.cycle.complete or 0)
        counts = held(self.bulk.cycle)
        if self.queue.arrivals.sizes.largest == math.inf:
            counts._vet = lambda order: None if self._whole(field, order) else moment(order)
        return counts

    def _wait(self, tagged: Tagged) -> Windowed:
        rate = self.line.places(tagged).rate

        def rounds(cycle: RenewalCycle) -> Rounds:
            line = self._line(cycle)
            return rounds_of(line, line.places(tagged), self.bulk.reach)

        def window(index: int, allowed: float) -> Stage[Rounds]:
            found = rounds(self.bulk.covering((self.bulk.cycle.complete or 0) << index))
            return Stage(found, found.error, final=found.span == math.inf)

        windows = Stages(window, self.ask.duration_tol(self.queue))

        @cache
        def moment(order: int) -> float:
            if order == 1 and tagged == Tagged.EVERY:
                return self.counts("waiting").mean() / rate  # Little's law
            if self._whole("wait", order):
                return windows[0].value.moment(order)
            identity = partial(identities.wait, order=order, tagged=tagged, rate=rate)
            return moments.moment(self.bulk, "wait", order, lambda cycle: rounds(cycle).moment(order), identity)

        return Windowed(windows, moment, self.queue.law().mean)


def solution(queue: Queue, ask: Ask) -> Solution:
    pool = pooled(queue)
    solved = _LongRun(pool or queue, ask)
    first = Tagged.FIRST if queue.arrivals.sizes.largest > 1 else Tagged.EVERY

    def counts(field: str) -> Counts | GrowingCounts:
        found = solved.counts(field)
        if pool is None:
            return found
        assert isinstance(found, Counts)
        return dealt(found, len(queue.arrivals.hidden), from_first=field == "at_service_start")

    makers: Makers = {
        **{field: partial(counts, field) for field in _COUNTS},
        "utilization": lambda: queue.load,
        "throughput": lambda: queue.arrivals.customer_rate,
        "loss": float,
        "wait": partial(solved.wait, Tagged.EVERY),
        "batch_wait": partial(solved.wait, first),
        "sojourn": lambda: Sojourn(solved.wait(Tagged.EVERY), queue.law().mean),
        "served_batch": partial(Counts, np.ones(1), 0.0, start=1, bounded=True),
    }
    return Solution(makers, solved.line.number().error)
