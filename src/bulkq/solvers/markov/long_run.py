"""The stationary law of a queue's Markov chain, and the time averages that follow from it."""

import numpy as np

from bulkq.numerics.banded import Elimination, LongRun
from bulkq.numerics.chain import Mass
from bulkq.results.counts import Counts
from bulkq.solvers.markov.system import System


def counts_like(law: LongRun, head: np.ndarray, bounded: bool) -> Counts:
    """The distribution with this head, and the tail and error of `law`."""
    kind = "bound" if bounded else "estimate"
    return Counts(head, law.error, kind, decay=law.decay, period=law.period, bounded=bounded)


class Stationary:
    """The long run of a stable system that begins with so many `present`, fewer than a full batch."""

    def __init__(self, system: System, present: int = 0) -> None:
        self.system = system
        chain, start = system.chain(), system.start({present: 1.0}).window(0, present + 1).T.ravel()
        self.bounded = not chain.endless
        # A timetable can lock, and a small buffer jam, in several ways. Very rare fresh starts give each its share.
        leak = 1e-130 * (1.0 if chain.tick else chain.speed) if self.bounded else 0.0
        self.law = Elimination.of(chain, leak, levels=1).long_run(start, chain.phases, chain.period, 2 * system.edge)

    def number(self) -> Counts:
        return counts_like(self.law, self.law.values.sum(axis=1), self.bounded)

    def waiting(self) -> Counts:
        values = self.law.values
        serving = self.system.serving(0, len(values)).T.astype(np.int64)
        head = np.bincount(np.maximum(np.arange(len(values))[:, None] - serving, 0).ravel(), values.ravel())
        # The last counts lack what the geometric tail would add to them.
        complete = len(head) if self.law.decay is None else len(values) - serving.max()
        return counts_like(self.law, head[:complete], self.bounded)

    def utilization(self) -> float:
        return min(self.law.average(self.system.busy(0, self.system.edge + 1).T), 1.0)

    def throughput(self) -> float:
        return self.law.average(self.system.departures(0, self.system.edge + 1).T)

    def loss(self) -> float:
        return min(self.law.average(self.system.refusals(0, len(self.law.values)).T), 1.0) if self.bounded else 0.0

    def mass(self, tail: float) -> Mass:
        """The law on the levels that hold all but `tail` of it."""
        return Mass(0, np.ascontiguousarray(self.law.extended(self.law.reach(tail)).T))
