"""The stationary law of a queue's Markov chain, its balance check, and the time averages that follow from it.

Equations (M6) to (M8) of docs/theory/markov.md.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bulkq.chains.gth import Elimination
from bulkq.chains.stationary import StationaryLaw
from bulkq.errors import Remedy
from bulkq.limits import require
from bulkq.numerics.arrays import NEGLIGIBLE, Floats
from bulkq.results.counts import Counts
from bulkq.solvers.heavy_traffic import best_balanced, load_error
from bulkq.solvers.markov import scope
from bulkq.solvers.markov.generator import SURE_SIZES, SURE_TAIL, System
from bulkq.solvers.markov.lumped_batch_server import LumpedSystem
from bulkq.solvers.markov.service_process import LOWER_MAX


def _uncut(system: System) -> System:
    """The same with the whole of a wide but light batch law, on which far tails depend, if that is affordable."""
    queue, held, room = system.queue, system.pmf_length, system.capacity
    if type(system) is not System or len(system.streams) > 1 or held <= SURE_SIZES:
        return system
    if not held <= (reach := queue.arrivals.sizes.reach(NEGLIGIBLE)) < 100 * queue.arrivals.sizes.reach(SURE_TAIL):
        return system
    if queue.buffer is not None:
        affordable = room < held or min(reach, room) * room * system.phases**2 < 1e8
    else:  # With one phase the tail is left to convolutions.
        affordable = reach * max(queue.servers, 20) < 1e7 if system.phases == 1 else reach * system.phases < 5e4
    return System(queue, exact=True) if affordable else system


def _checked(system: System, law: StationaryLaw) -> StationaryLaw:
    """Rounding builds up along a wide batch, and acts as a change of load. The balance of customers shows how much."""
    queue, levels = system.queue, system.boundary + 1
    if not queue.arrivals.batch_rate:
        return law
    if scope.UTILIZATION_LAW.takes(queue):
        idle = law.average(np.maximum(queue.servers - system.serving(0, levels), 0).T) / queue.servers
        excess = idle / (1 - queue.load) - 1  # (M7)
        return best_balanced(queue, law, excess, load_error(queue), system.boundary + system.pmf_length)
    scope.FLOW_BALANCE.require(queue, "the balance check", Remedy.SIMULATE)
    number = Counts(law.values.sum(axis=1), 0.0, decay=law.decay, period=law.period).mean()
    leaving = law.average(system.departures(0, levels).T) + queue.catastrophe_rate * number
    gap = abs(leaving / queue.arrivals.customer_rate - 1) * min(queue.load, 1.0)  # (M8)
    # A change of load moves the law by about 1 / |1 - load| times as much, or by the batches that it holds if fewer.
    memory = 1 + number / queue.arrivals.sizes.mean if queue.catastrophe_rate else math.inf
    return replace(law, error=max(law.error, 2 * gap / max(abs(1 - queue.load), 1 / memory)))


@dataclass(frozen=True)
class Stationary:
    """The long run of a system, and its averages (M6).

    Its `law` weighs all time alike, and `seen` weighs it by the scheduled arrival rate, or by the clients who think.
    """

    system: System
    law: StationaryLaw
    seen: StationaryLaw
    bounded: bool

    @classmethod
    def of(cls, system: System, present: int = 0) -> "Stationary":
        """For constant rates, and a start with so many `present`, fewer than a full batch."""
        system, queue = _uncut(system), system.queue
        if queue.batches and system.phases > 300:  # Merely listing the moves would take seconds.
            require("this chain", LOWER_MAX, memory=2.0 * (system.phases * queue.rule.max) ** 2)
        system.require_room()
        chain, first = system.chain().principal_chain, system.start({present: 1.0})
        start = first.window(0, first.end)[: chain.phases].T.ravel()
        # A finite chain can have several closed classes. Very rare fresh starts give each its share.
        leak = 0.0 if chain.endless else 1e-130 * (1.0 if chain.slot else chain.speed)
        law = Elimination.of(chain, leak, levels=1).long_run(start, chain.phases, chain.period, 2 * system.boundary)
        if chain.endless and not isinstance(system, LumpedSystem):  # Its levels do not count customers.
            law = _checked(system, law)
        seen = (
            replace(law, values=law.values * system.thinking(np.arange(len(law.values)))[:, None])
            if system.clients
            else law
        )
        return cls(system, law, seen, system.bounded if system.cut else not chain.endless)

    def _counts(self, head: Floats) -> Counts:
        return Counts(head, self.law.error, decay=self.law.decay, period=self.law.period, bounded=self.bounded)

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
        return min(self.law.average(self.system.busy(0, self.system.boundary + 1).T), 1.0)

    def throughput(self) -> float:
        return self.law.average(self.system.departures(0, self.system.boundary + 1).T)

    @property
    def _pace(self) -> float:
        """The mean rate of batches, over the `batch_rate` of the arrivals."""
        return float(self.seen.values.sum()) if self.system.clients else 1.0

    def loss(self) -> float:
        if not self.bounded:
            return 0.0
        return min(self.seen.average(self.system.refusals(0, len(self.seen.values)).T) / self._pace, 1.0)

    def abandonment(self) -> float:
        """(M37): the flow of those who abandon, over that of those who are offered."""
        offered = self.system.queue.arrivals.customer_rate * self._pace
        return min(self.system.impatience * self.waiting().mean() / offered, 1.0)
