"""Solves the chain of the number waiting, and the arrival phase, at the end of each service."""

import math
from dataclasses import replace

import numpy as np

from bulkq import progress
from bulkq.errors import LimitError
from bulkq.limits import require
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.numerics.banded import Elimination, LongRun
from bulkq.numerics.chain import ENDLESS, Chain
from bulkq.numerics.rising import REMEDY
from bulkq.solvers.cycles.cycle import Cycle, overlay
from bulkq.solvers.cycles.idle import Idle, Spell
from bulkq.solvers.cycles.oldest import timeout_left
from bulkq.solvers.cycles.services import Extent, Services, extent


class Embedded:
    """The chain for these services. State `level * modes + phase` has `level` waiting as a service ends."""

    def __init__(self, services: Services) -> None:
        self.services, self.queue, self.modes = services, services.queue, services.inflow.modes
        rule, buffer, modes = self.queue.rule, self.queue.buffer, self.modes
        self.spells = Idle(services.inflow) if rule.min else None
        self.spell = self.spells.spell() if self.spells else None
        self.low = self.spells.levels if self.spells else 0
        count = rule.max + 1 if buffer is None else buffer + 1
        rise = services.levels + (max(self.spell.starts.shape[2] - rule.max, 0) if self.spell else 0)
        self.below = (min(rule.max, count - 1) + 1) * modes
        self.width = self.below + (rise if buffer is None else min(rise, count)) * modes + 1
        require("this chain", REMEDY, states=count * modes, memory=8 * count * modes * self.width)
        band = np.zeros((count * modes, self.width))
        if self.spell:
            band[: self.low * modes] = self._idle_rows(self.spell)
        for level in range(self.low, min(rule.max, count)):
            self._place(
                band, level, 0, services.ends[min(level - self.queue.served_sizes.start, len(services.laws) - 1)]
            )
        self._full_rows(band, count)
        self.elimination = Elimination(band, np.zeros(len(band)), self.below, modes if buffer is None else 0)
        self.start = self.queue.arrivals.phase_law

    def _place(self, band: Floats, level: int, left: int, rows: Floats) -> None:
        """Write the rows of one level, which lead to `left` plus the last index of `rows[phase, phase, :]`."""
        for phase, row in enumerate(rows):
            first = self.below + (left - level) * self.modes - phase
            flat = row.T.ravel()[: self.width - first]
            band[level * self.modes + phase, first : first + len(flat)] = flat

    def _idle_rows(self, spell: Spell) -> Floats:
        ends = self.services.through(spell.starts, 0).reshape(self.modes, self.low, self.modes, -1)
        band = np.zeros((self.low * self.modes, self.width))
        for level in range(self.low):
            self._place(band, level, 0, ends[:, level])
        return band

    def _full_rows(self, band: Floats, count: int) -> None:
        services, seats, modes, buffer = self.services, self.queue.rule.max, self.modes, self.queue.buffer
        if count <= seats:
            return
        row = services.ends[-1]
        self._place(band, seats, 0, row)
        if buffer is None:
            return
        band.reshape(count, modes, -1)[seats + 1 :] = band[seats * modes : (seats + 1) * modes]
        # From these counts left waiting, the arrivals in a service can fill the buffer.
        first = max(buffer + 2 - services.levels, 1)
        lefts = np.arange(first, count - seats)
        band[(first + seats) * modes :] = 0.0
        if services.inflow.whole and len(lefts):
            size = buffer + 1 - first
            require("this buffer", REMEDY, memory=24 * len(lefts) * size * modes**2)
            starts = np.einsum("lk,ij->lijk", np.eye(len(lefts), size), np.eye(modes)).reshape(-1, modes, size)
            ends = services.inflow.capped(size - 1).blend(starts, services.weights(0)[None, -1:], size / 3)
            for place, rows in enumerate(ends.reshape(len(lefts), modes, modes, size)):
                self._place(band, first + place + seats, first + place, rows[:, :, place:])
            return
        tails = np.cumsum(row[:, :, ::-1], axis=2)[:, :, ::-1]
        for left in lefts.tolist():
            room = buffer - left
            self._place(band, left + seats, left, np.dstack((row[:, :, :room], tails[:, :, room])))

    def _period(self) -> int:
        source, target, arrived = np.nonzero(self.services.ends[-1])
        moves = np.column_stack((source, target, 0 * source, 0 * source + ENDLESS, arrived - self.queue.rule.max))
        return Chain(self.modes, moves, np.ones(len(moves))).period

    def _cycle(self, ends: LongRun, partial: bool = False) -> Cycle:
        if self.spell is None:
            return Cycle(self.services, ends, None, np.zeros((self.modes, 0)), np.zeros((self.modes, 0)), partial)
        top = self.spell.starts.shape[2] + 2 * ends.period
        values = ends.extended(len(ends.values) if partial else max(len(ends.values), top)).T.copy()
        low = values[:, : self.low].copy()
        values[:, : self.low] = 0.0
        starts = overlay(values, np.tensordot(low.ravel(), self.spell.starts, 1))[:, : values.shape[1]]
        idle = (low.ravel() @ self.spell.time).reshape(low.shape)
        return Cycle(self.services, replace(ends, values=starts.T), self.spells, idle, low, partial)

    def head(self, levels: int) -> Cycle:
        """The first levels alone, scaled by the balance of customers in and out where the buffer is endless."""
        states = min(levels * self.modes, math.inf if self.queue.buffer is None else len(self.elimination.band))
        values = np.zeros(levels * self.modes)
        values[: int(states)] = self.elimination.head(self.start, int(states))[: int(states)]
        values = values.reshape(levels, self.modes) / values.sum()
        cycle = self._cycle(LongRun(values, 0.0), partial=True)
        if self.queue.buffer is not None:
            return cycle
        rate, seats = self.queue.arrivals.customer_rate, self.queue.rule.max
        short = cycle.served[:seats]
        deficit = rate * (cycle.busy[:seats].sum() + cycle.idle.sum()) - short @ np.arange(seats)
        total = short.sum() + deficit / (seats * (1 - self.queue.load))
        return self._cycle(LongRun(values / total, 0.0), partial=True)

    def follow_timer(self, tol: float) -> float:
        """Find what is left of the "oldest" timer when services end, which feeds back on the chain. Gives the error."""
        assert self.spells is not None and self.spell is not None
        previous = math.inf
        for _ in range(200):
            left, ends = timeout_left(self.head, self.services, tol / 64)
            spell = self.spells.spell(left)
            change = float(ends.ravel() @ np.abs(spell.starts - self.spell.starts).sum(axis=(1, 2)))
            self.spell = spell
            self.elimination.revise(self._idle_rows(spell))
            ratio, previous = min(change / previous, 0.99) if previous < math.inf else 0.99, change
            if change * max(ratio / (1 - ratio), 0.1) <= tol / 32 or change <= tol / 256:
                return tol / 4
            progress.report("following the timeout")
        raise LimitError('the "oldest" timer did not settle: pass a larger tol, or use simulate()')

    def rounding(self) -> float:
        """The error that the rounding of the load causes."""
        slack = max(abs(1 - self.queue.load), 1 / (self.queue.buffer + 1) if self.queue.buffer is not None else 0.0)
        return self.services.error * (1 + 1 / slack)

    def whole(self, extra: float) -> Cycle:
        endless = self.queue.buffer is None
        ends = self.elimination.long_run(self.start, self.modes, self._period() if endless else 1)
        return self._cycle(replace(ends, error=ends.error + self.rounding() + extra))


class Solver:
    """Gives a queue's cycle: whole, or with a long tail as far out as it is asked for."""

    def __init__(self, queue: Queue, tol: float, starts: LongRun | None = None) -> None:
        self.queue, self.tol, self.reach = queue, tol, extent(queue, queue.laws)
        sizes = queue.arrivals.sizes
        self._usual = queue.rule.max + math.ceil(min(sizes.reach(1e-3), 1e6))
        long = queue.buffer is None and self.reach.levels > 2e4 + 100 * self._usual
        if starts is not None:
            self.cycle = Cycle(Services(queue, self.reach), starts, None, *np.zeros((2, 1, 0)))
        elif long and len(queue.arrivals.hidden) == 1:
            self.cycle = self._head(4 * self._usual + 64)
        else:
            chain, extra = self._chain(extent(queue, queue.laws, tol * 1e-6, tilted=False) if long else self.reach)
            self.cycle = chain.whole(extra)

    def _chain(self, reach: Extent, lump: int | None = None) -> tuple[Embedded, float]:
        chain, rule = Embedded(Services(self.queue, reach, lump)), self.queue.rule
        return chain, chain.follow_timer(self.tol) if rule.timeout is not None and rule.timer == "oldest" else 0.0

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
            exact = self.queue.rule.max == 1
            moved = math.inf if previous is None else float(np.abs(cycle.starts.values - previous).sum())
            if exact or moved <= max(self.tol / 16, extra):
                error = chain.rounding() + extra + 1e-16 * lump + (0.0 if exact else moved)
                return replace(cycle, starts=replace(cycle.starts, error=error))
            lump, previous = 2 * lump, cycle.starts.values

    def covering(self, levels: int) -> Cycle:
        """The cycle, known at least this far out."""
        if self.cycle.partial and levels > (known := self.cycle.complete or 0):
            self.cycle = self._head(max(levels, 2 * known))
        return self.cycle
