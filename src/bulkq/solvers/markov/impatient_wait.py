"""The wait of a customer who may abandon, behind others who may too, given that this one does not.

Equations (M38) and (M39) of docs/theory/markov.md. The wait that endless patience would bring is a number of jumps of
one Poisson process. The customer's own patience, and catastrophes, then race against those jumps.
"""

import math
from typing import NamedTuple

import numpy as np

from bulkq import progress
from bulkq.chains.state_vector import StateVector
from bulkq.errors import Remedy
from bulkq.limits import require
from bulkq.numerics.arrays import EPS, Floats, tail_sums
from bulkq.numerics.erlang_mixture import FLOOR, thin_down
from bulkq.results.counts import Counts
from bulkq.results.durations import Duration
from bulkq.results.erlangs import ErlangMixture, Never
from bulkq.solvers.markov.waiting_time import SaturatedService, StateLaw, Tagged

_SLICE = 3e8  # Operations in one kernel call, so that Ctrl-C is heard.
_WORK, _REMEDY = "the law of this wait", ("use a patience nearer the service time or a shorter line", Remedy.SIMULATE)


class OfferedWait(NamedTuple):
    """The law of the `jumps`, at the rate `speed`, that an admitted customer of endless patience would wait.

    `magnified` is how much that law magnifies an error in the law of the state.
    """

    jumps: Counts
    speed: float
    magnified: float


class ImpatientWait(Tagged):
    """A customer who is admitted when time is spent by `law`, and has an exponential patience."""

    def __init__(self, service: SaturatedService, law: StateLaw) -> None:
        super().__init__(service, law)
        self._queue, self._impatience = service.system.queue, service.system.impatience
        self._offered: dict[bool, OfferedWait | None] = {}

    def _offered_wait(self, first: bool) -> OfferedWait | None:
        """For any customer, or the `first` of a batch. None if nobody is admitted."""
        first = first and self._queue.arrivals.sizes.largest > 1
        if first not in self._offered:
            ahead, at_once, peak = self.service.needs(self.law, first, 1)
            waiting = float(ahead.values.sum())
            total = at_once + waiting
            self._offered[first] = self._from(ahead, waiting, at_once, peak) if total else None
        return self._offered[first]

    def _from(self, ahead: StateVector, waiting: float, at_once: float, peak: float) -> OfferedWait:
        ahead, total = ahead.trimmed(FLOOR * waiting), at_once + waiting
        speed = self.service.speed + self._impatience * (ahead.end - 1 if waiting else 0)
        pmf = np.append(at_once, self._jumps(ahead, speed) if waiting else []) / total
        # What is left when the count stops early is sure to abandon, so it matters only that it comes later.
        pmf = np.append(pmf, max(waiting / total - math.fsum(pmf[1:]), 0.0) if len(pmf) > self._most(speed) else 0.0)
        skipped = int((pmf > 0).argmax())
        return OfferedWait(Counts(pmf[skipped:].copy(), 0.0, start=skipped), speed, peak / total)

    def _most(self, speed: float) -> float:
        """The jumps that no patience outlasts, or that a catastrophe is sure to come before."""
        return -2 * math.log(FLOOR) / math.log1p((self._impatience + self._queue.catastrophe_rate) / speed)

    def _foresee(self, length: int, speed: float) -> float:
        """Refuse a line of this `length` if it would take too long to follow; else the operations in one jump."""
        service, law, unit = self.service, self._queue.law(), self._queue.rule.max
        thinning = length * self._impatience * law.mean / (self._queue.servers * unit)  # Over the rate of service.
        time = math.log1p(thinning) / self._impatience - math.log(FLOOR) * service.slowest() / service.speed
        jumps = min(speed * time, self._most(speed))
        variation = thinning / 2 + (law.moment(2) / law.mean**2 - 1 if service.phases > 1 else 0.0)
        width = min(length, 15 * math.sqrt(length * unit * variation) + 40 * unit)
        cost = (width + 10) * (len(service.moves) + 2 * service.phases) / 2
        require(_WORK, _REMEDY, operations=jumps * cost, states=max(jumps, service.phases * length))
        return cost

    def _jumps(self, ahead: StateVector, speed: float) -> Floats:
        """(M38): the rate of those whose service would start at jump 1, 2, ..."""
        service, unit, cost = self.service, self._queue.rule.max, self._foresee(ahead.end, speed)
        share, deaths = service.speed / speed, np.arange(ahead.end) * (self._impatience / speed)
        work, span = np.zeros((2, service.phases, ahead.end)), np.array([0, min(unit, ahead.end), 0])
        work[0, :, :unit] = share * service.completing[:, None]
        chances, values, parts, done = share * service.chances, np.array(ahead.values, order="C"), [], 0
        low, high, _ = span
        while low < high and done <= self._most(speed):
            out = np.empty(int(min(_SLICE / cost, 1024 + done, self._most(speed) - done)) + 1)
            parts.append(out[: thin_down(service.moves, chances, unit, deaths, values, ahead.base, work, span, out)])
            done, (low, high, _) = done + len(out), span
            require(_WORK, _REMEDY, operations=done * cost / 2, states=done)
            progress.report("following a customer down the line", low / ahead.end)
        return np.concatenate(parts)

    def _race(self, offered: OfferedWait) -> tuple[Floats, Floats]:
        """(M39): the chance of a start, and of abandoning, at each jump, once patience has its own jumps."""
        pmf, odds = np.pad(offered.jumps.head, (offered.jumps.start, 0)), self._impatience / offered.speed
        patient = _spared(odds, len(pmf))
        return patient * pmf, patient * odds * np.append(0.0, tail_sums(pmf)[1:])

    def abandons(self) -> float:
        if (offered := self._offered_wait(False)) is None:
            return 0.0
        _, leaving = self._race(offered)
        odds = self._queue.catastrophe_rate / (offered.speed + self._impatience)
        return min(float(leaving @ _spared(odds, len(leaving))), 1.0)

    def duration(self, field: str) -> Duration:
        first, rate = field == "batch_wait", self._queue.catastrophe_rate
        if (offered := self._offered_wait(first)) is None:
            return Never()
        (pmf, leaving), speed = self._race(offered), offered.speed + self._impatience
        if field == "sojourn":
            pmf = self.service.with_service(Counts(pmf, 0.0), speed).head
        if rate:  # A catastrophe also ends the wait of one who would have abandoned later.
            staying = tail_sums(pmf + np.pad(leaving, (0, len(pmf) - len(leaving))))
            pmf = _spared(rate / speed, len(pmf)) * (pmf + rate / speed * np.append(0.0, staying[1:]))
        if not (kept := float(pmf.sum())):
            return Never()
        error = 2 * self.law.error * (1.0 if self.law.relative else offered.magnified / kept)
        error += EPS * (64 + len(pmf)) + (FLOOR * len(pmf) + self.service.cut_share(first)) / kept
        skipped = int((pmf > 0).argmax())
        return ErlangMixture(Counts(pmf[skipped:] / kept, error, start=skipped), speed + rate)


def _spared(odds: float, count: int) -> Floats:
    """The chance that none of the first 0, 1, ... jumps is of a kind that has these odds."""
    return np.exp(-math.log1p(odds) * np.arange(count))
