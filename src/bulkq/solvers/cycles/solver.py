"""Chooses how much of the embedded chain to solve."""

import math
import threading
from dataclasses import replace

import numpy as np

from bulkq.limits import require
from bulkq.model.queue import Queue
from bulkq.numerics.long_run import LongRun
from bulkq.solvers.cycles.cycle import Cycle
from bulkq.solvers.cycles.embedded import Embedded, foresee
from bulkq.solvers.cycles.idle import Idle, Spell
from bulkq.solvers.cycles.services import Extent, Services, extent


class Solver:
    """Gives a queue's cycle: whole, or with a long tail as far out as it is asked for."""

    def __init__(self, queue: Queue, tol: float, ends: LongRun | None = None) -> None:
        self.queue, self.tol, self.reach = queue, tol, extent(queue, queue.laws)
        self._spell: Spell | None = None
        self._lock = threading.Lock()
        sizes = queue.arrivals.sizes
        self._usual = queue.rule.max + math.ceil(min(sizes.reach(1e-3), 1e6))
        long = queue.buffer is None and self.reach.levels > 2e4 + 100 * self._usual
        # With several phases no identity gives the moments of a long tail, so it is followed whole if it can be.
        if long and len(queue.arrivals.hidden) > 1:
            cut = extent(queue, queue.laws, tol * 1e-6, tilted=False)
            self.reach, long = (self.reach, True) if cut.levels > 3e4 else (cut, False)
        if ends is not None:
            services = Services(queue, self.reach)
            spells = Idle(services.inflow) if queue.rule.min else None
            self.cycle = Cycle.of(services, spells, spells.spell() if spells else None, ends)
        elif long:
            self.cycle = self._head(4 * self._usual + 64)
        else:
            chain, extra = self._chain(self.reach)
            self.cycle = chain.whole(extra)

    def _chain(self, reach: Extent, lump: int | None = None) -> tuple[Embedded, float]:
        foresee(self.queue, reach.levels if lump is None else min(reach.levels, lump + 1))
        chain, rule = Embedded(Services(self.queue, reach, lump)), self.queue.rule
        error = chain.follow_timer(self.tol, self._spell) if rule.timeout and rule.timer == "oldest" else 0.0
        self._spell = chain.spell
        return chain, error

    def _head(self, levels: int) -> Cycle:
        """A jump past the lump comes back down much as one from infinity would. Doubling the lump shows how nearly."""
        unit = self.queue.rule.max * (self.queue.arrivals.sizes.fixed or 1)
        lump, previous = unit * math.ceil(1.25 * (levels + self._usual) / unit), None
        while True:
            require(
                "the long tail of this queue", "try simulate()", operations=(40 + self.queue.rule.max) * lump**2 / 8
            )
            chain, extra = self._chain(self.reach, lump)
            cycle = chain.head(levels + self.queue.rule.max)
            exact = self.queue.rule.max == chain.modes == 1
            moved = math.inf if previous is None else float(np.abs(cycle.starts.values - previous).sum())
            if exact or moved <= self.tol / 8:
                error = chain.rounding() + extra + 1e-16 * lump + (0.0 if exact else moved)
                return replace(cycle, starts=replace(cycle.starts, error=error))
            lump, previous = 2 * lump, cycle.starts.values

    def covering(self, levels: int) -> Cycle:
        """The cycle, known at least this far out."""
        with self._lock:
            if self.cycle.partial and levels > (known := self.cycle.complete or 0):
                self.cycle = self._head(max(levels, 2 * known))
            return self.cycle
