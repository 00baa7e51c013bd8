"""The M/G/1-type chain of the number waiting and the arrival phase, embedded at departures.

Equations (E11) to (E13), and the fixed point (E30), of docs/theory/embedded.md.
"""

from dataclasses import replace

import numpy as np

from bulkq import progress
from bulkq.chains.generator import ENDLESS, Chain
from bulkq.chains.gth import Elimination
from bulkq.chains.stationary import REMEDY, StationaryLaw
from bulkq.limits import require
from bulkq.model.features import CONSERVING
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats, tail_sums
from bulkq.solvers.embedded.arrivals_in_service import Services
from bulkq.solvers.embedded.head_of_line_timer import HeadOfLineTimer
from bulkq.solvers.embedded.idle_period import IdleOutcome, IdlePeriod
from bulkq.solvers.embedded.oldest_timer import TIMER_STEP, settle
from bulkq.solvers.embedded.semi_regenerative import RenewalCycle
from bulkq.solvers.heavy_traffic import best_balanced, load_error, nearly_full


def foresee(queue: Queue, rise: int) -> None:
    """Refuse a chain that is too large, if one service can bring up to `rise` more than it takes."""
    phases, capacity = len(queue.arrivals.hidden), queue.rule.max
    count = capacity + 1 if queue.buffer is None else queue.buffer + 1
    below, above = min(capacity + 1, count) * phases, (rise if queue.buffer is None else min(rise, count)) * phases
    require("this chain", REMEDY, states=count * phases, memory=8 * count * phases * (below + above + 1))
    if queue.buffer is not None:
        require("this chain", REMEDY, operations=count * phases * below * above / 2)


class DepartureChain:
    """The transition matrix of (E11) and (E12) as a band, and its elimination.

    State `level * phases + phase` has `level` waiting as a service ends. The first `low` levels leave the server idle.
    With no buffer the band ends with level b, whose rows repeat for ever.
    """

    def __init__(self, services: Services) -> None:
        self.services, self.queue, self.phases = services, services.queue, services.bmap.phases
        rule, buffer, phases = self.queue.rule, self.queue.buffer, self.phases
        self.outcome = IdlePeriod(services.bmap).outcome() if rule.min else None
        self.low = services.bmap.idle_levels
        count = rule.max + 1 if buffer is None else buffer + 1
        rise = services.levels + (max(self.outcome.starts.shape[2] - rule.max, 0) if self.outcome else 0)
        self.below = (min(rule.max, count - 1) + 1) * phases
        self.width = self.below + (rise if buffer is None else min(rise, count)) * phases + 1
        foresee(self.queue, rise)
        band = np.zeros((count * phases, self.width))
        if self.outcome:
            band[: self.low * phases] = self._idle_rows(self.outcome)
        for level in range(self.low, min(rule.max, count)):
            law = min(level - self.queue.served_sizes.start, len(services.laws) - 1)
            self._place(band, level, 0, services.ends[law])  # A short service takes everybody.
        self._full_rows(band, count)
        self.elimination = Elimination(band, np.zeros(len(band)), self.below, phases if buffer is None else 0)

    def _place(self, band: Floats, level: int, left: int, rows: Floats) -> None:
        """Write the rows of one level, which lead to `left` plus the last index of `rows[phase, phase, :]`."""
        for phase, row in enumerate(rows):
            first = self.below + (left - level) * self.phases - phase
            flat = row.T.ravel()[: self.width - first]
            band[level * self.phases + phase, first : first + len(flat)] = flat

    def _idle_rows(self, outcome: IdleOutcome) -> Floats:
        """The levels below a: an idle period, and then a service from where it ends."""
        ends = self.services.departures(outcome.starts).reshape(self.phases, self.low, self.phases, -1)
        band = np.zeros((self.low * self.phases, self.width))
        for level in range(self.low):
            self._place(band, level, 0, ends[:, level])
        return band

    def _full_rows(self, band: Floats, count: int) -> None:
        """The levels from b on: A_b, shifted to the number left waiting, and cut off by the buffer."""
        services, capacity, phases, buffer = self.services, self.queue.rule.max, self.phases, self.queue.buffer
        if count <= capacity:
            return
        row = services.ends[-1]
        self._place(band, capacity, 0, row)
        if buffer is None:
            return
        # From these counts left waiting, the arrivals in a service can fill the buffer.
        first = max(buffer + 2 - services.levels, 1)
        lefts = np.arange(first, count - capacity)
        plain, stride = band.reshape(count, phases, -1)[capacity : first + capacity], 10**7 // (phases * self.width) + 1
        for level in range(1, len(plain), stride):  # In slices, so that Ctrl-C is heard.
            plain[level : level + stride] = plain[0]
        if services.bmap.whole and len(lefts):
            size = buffer + 1 - first
            require("this buffer", REMEDY, memory=24 * len(lefts) * size * phases**2)
            starts = np.einsum("lk,ij->lijk", np.eye(len(lefts), size), np.eye(phases)).reshape(-1, phases, size)
            ends = services.bmap.capped(size - 1).mix(starts, services.weights(0)[None, -1:], size / 3)
            for place, rows in enumerate(ends.reshape(len(lefts), phases, phases, size)):
                self._place(band, first + place + capacity, first + place, rows[:, :, place:])
            return
        tails = tail_sums(row.T).T
        for left in lefts.tolist():
            room = buffer - left
            self._place(band, left + capacity, left, np.dstack((row[:, :, :room], tails[:, :, room])))

    def _period(self) -> int:
        """The period in levels of the repeating rows, with which the tail is geometric."""
        source, target, arrived = np.nonzero(self.services.ends[-1])
        moves = np.column_stack((source, target, 0 * source, 0 * source + ENDLESS, arrived - self.queue.rule.max))
        return Chain(self.phases, moves, np.ones(len(moves))).period

    def _cycle(self, ends: StationaryLaw, partial: bool = False) -> RenewalCycle:
        return RenewalCycle.of(self.services, self.outcome, ends, partial)

    def head(self, levels: int) -> RenewalCycle:
        """The first levels alone. Where everybody is served, (E13) gives their scale."""
        values = np.zeros(levels * self.phases)
        states = len(values) if self.queue.buffer is None else min(len(values), len(self.elimination.band))
        values[:states] = self.elimination.head(self.queue.arrivals.phase_law, states)[:states]
        values = values.reshape(levels, self.phases) / values.sum()
        cycle = self._cycle(StationaryLaw(values, 0.0), partial=True)
        if not CONSERVING.takes(self.queue):
            return cycle
        return self._cycle(StationaryLaw(values / self._total(cycle)[0], 0.0), partial=True)

    def _total(self, cycle: RenewalCycle) -> tuple[float, float]:
        """The total mass by (E13), from the short services alone; and how much that magnifies errors."""
        rate, capacity = self.queue.arrivals.customer_rate, self.queue.rule.max
        short = cycle.served[:capacity]  # x_j 1
        arrived = rate * (cycle.busy[:capacity].sum() + cycle.idle.sum())
        deficit, room = arrived - short @ np.arange(capacity), capacity * (1 - self.queue.load)
        total = float(short.sum() + deficit / room)  # The second term is x̃_b 1.
        return total, float((arrived + capacity * short.sum()) / (room * total or 1.0))

    def follow_timer(self, tol: float, guess: IdleOutcome | None) -> float:
        """Iterate (E30), in which the time left on the "oldest" timer feeds back on the chain. Gives the error."""
        assert self.outcome is not None
        timer, idle_period = HeadOfLineTimer(self.services, tol * TIMER_STEP), self.outcome.period
        if guess is not None:
            self._revise(guess)
        cycle = self.head(timer.levels)
        capacity, theta = self.queue.rule.max, self.services.bmap.theta
        splits = np.cumsum([cycle.starts.values.size, cycle.ends.size])

        def flat(cycle: RenewalCycle) -> Floats:
            # The timer acts only on short queues, so the error that counts is relative to their share.
            parts = (cycle.starts.values, cycle.ends, cycle.idle * theta if timer.spill else np.zeros(0))
            return np.concatenate(parts, axis=None) / max(cycle.starts.values[: capacity + 1].sum(), 1e-200)

        def improved(point: Floats) -> Floats:
            starts, ends, jumps = np.split(np.maximum(point, 0.0), splits)
            law = StationaryLaw(starts.reshape(-1, self.phases), 0.0)
            idle = jumps.reshape(self.phases, -1) / theta if timer.spill else cycle.idle
            given = replace(cycle, starts=law, ends=ends.reshape(self.phases, -1), idle=idle)
            self._revise(idle_period.outcome(timer.time_left(given)))
            progress.report("following the timeout")
            return flat(self.head(timer.levels))

        return settle(improved, flat(cycle), tol)

    def _revise(self, outcome: IdleOutcome) -> None:
        self.outcome = outcome
        self.elimination.revise(self._idle_rows(outcome))

    def rounding(self) -> float:
        """δ (1 + 1 / slack): a relative error δ in the load moves the law by about δ / |1 − ρ|, or δ (K + 1)."""
        slack = max(abs(1 - self.queue.load), 1 / (self.queue.buffer + 1) if self.queue.buffer is not None else 0.0)
        return self.services.error * (1 + 1 / slack)

    def whole(self, extra: float) -> RenewalCycle:
        """The whole stationary law, checked against (E13). `extra` is the error of the timer."""
        period = self._period() if self.queue.buffer is None else 1
        ends = self.elimination.long_run(self.queue.arrivals.phase_law, self.phases, period)
        ends = replace(ends, error=ends.error + self.rounding() + extra)
        cycle = self._cycle(ends)
        if not CONSERVING.takes(self.queue):
            return cycle
        total, factor = self._total(cycle)
        error = load_error(self.queue) + abs(factor) * (self.services.error + self.elimination.error) + extra
        if abs(total - 1) <= error and not nearly_full(self.queue):  # Within the rounding of the balance itself.
            return cycle
        return self._cycle(best_balanced(self.queue, ends, total - 1, error, self.width // self.phases))
