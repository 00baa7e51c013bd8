"""The stationary law of a queue's Markov chain, and the time averages that follow from it."""

from dataclasses import dataclass

import numpy as np

from bulkq.numerics.arrays import Floats
from bulkq.numerics.banded import Elimination, LongRun
from bulkq.numerics.chain import Mass
from bulkq.results.counts import Counts
from bulkq.solvers.markov.system import System


@dataclass(frozen=True)
class Stationary:
    """The long run of a system. Its `law` weighs all time alike, and `seen` weighs it by a scheduled rate."""

    system: System
    law: LongRun
    seen: LongRun
    bounded: bool
    error_kind: str

    @classmethod
    def of(cls, system: System, present: int = 0) -> "Stationary":
        """For constant rates, and a start with so many `present`, fewer than a full batch."""
        chain, first = system.chain().carrying, system.start({present: 1.0})
        start = first.window(0, first.end)[: chain.phases].T.ravel()
        # A timetable can lock, and a small buffer jam, in several ways. Very rare fresh starts give each its share.
        leak = 0.0 if chain.endless else 1e-130 * (1.0 if chain.tick else chain.speed)
        law = Elimination.of(chain, leak, levels=1).long_run(start, chain.phases, chain.period, 2 * system.edge)
        return cls(system, law, law, not chain.endless, "estimate" if chain.endless else "bound")

    def _counts(self, head: Floats) -> Counts:
        law = self.law
        return Counts(head, law.error, self.error_kind, decay=law.decay, period=law.period, bounded=self.bounded)

    def number(self) -> Counts:
        return self._counts(self.law.values.sum(axis=1))

    def waiting(self) -> Counts:
        values = self.law.values
        serving = self.system.serving(0, len(values)).T.astype(np.int64)
        head = np.bincount(np.maximum(np.arange(len(values))[:, None] - serving, 0).ravel(), values.ravel())
        # The last counts lack what the geometric tail would add to them.
        complete = len(head) if self.law.decay is None else len(values) - serving.max()
        return self._counts(head[:complete])

    def utilization(self) -> float:
        return min(self.law.average(self.system.busy(0, self.system.edge + 1).T), 1.0)

    def throughput(self) -> float:
        return self.law.average(self.system.departures(0, self.system.edge + 1).T)

    def loss(self) -> float:
        return min(self.seen.average(self.system.refusals(0, len(self.seen.values)).T), 1.0) if self.bounded else 0.0

    def mass(self, tail: float) -> Mass:
        """The law on the levels that hold all but `tail` of it."""
        return Mass(0, np.ascontiguousarray(self.law.extended(self.law.reach(tail)).T))
