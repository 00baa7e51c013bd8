"""The busy period of a queue's Markov chain: how it starts, how long it lasts, and how many it admits.

Equations (M30) to (M32) of docs/theory/markov.md.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from bulkq import progress
from bulkq.chains.absorption import FAINT, Absorption, exits
from bulkq.chains.generator import HIGH, LOW, OUT, SHIFT, SOURCE, TARGET
from bulkq.chains.gth import Elimination
from bulkq.chains.state_vector import StateVector
from bulkq.errors import ModelError, Remedy
from bulkq.jit.kernel import kernel
from bulkq.limits import require
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import EPS, Floats, Ints
from bulkq.results.counts import Counts, GrowingCounts
from bulkq.results.stages import Stage
from bulkq.solvers.markov import scope
from bulkq.solvers.markov.discrete.transition_matrix import DiscreteSystem
from bulkq.solvers.markov.generator import SURE_TAIL, System
from bulkq.solvers.markov.passage.first_passage import TOLERANCE, PassageTime, absorption_time
from bulkq.solvers.markov.stationary import Stationary
from bulkq.solvers.registry import Ask, Makers, Solution

_REMEDY = ("ask for a less extreme count or percentile", Remedy.SIMULATE)
_DROPPED = 1e-40  # Levels at the top that receive less than this at a count are left out.


def busy_period(queue: Queue, ask: Ask) -> Solution:
    """The passage to level 0, from just after a batch that finds the system empty."""
    system = scope.system(queue, SURE_TAIL)
    start, at_once = _initial_law(system)
    if not start.values.any():
        cause = "no batch ever enters the empty queue, so it has no busy period"
        raise ModelError(cause, "raise the buffer or the rate")
    time = absorption_time(system, start, 0, ask.tol or TOLERANCE)
    admitted = partial(Admitted, time.steps.final, start, queue.rule.max, ask.count_tol)
    makers: Makers = {
        "duration": partial(PassageTime, [(1 - at_once, time)], at_once),
        "batches": partial(admitted, customers=False),
        "customers": partial(admitted, customers=True),
    }
    return Solution(makers, 0.0, scope.depth(queue))


def _initial_law(system: System) -> tuple[StateVector, float]:
    """(M30): the law just after a batch finds the system empty. Without a long run, the first time that one does.

    That is if anyone is left. The second value is the chance that services of no length leave nobody.
    """
    queue = system.queue
    chain = system.chain() if queue.arrivals.batch_rate or system.chain().slot else system.chain(1.0)
    moves = chain.moves
    rising = (moves[:, LOW] == 0) & (moves[:, SHIFT] > 0)
    empty = system.start({0: 1.0}).values[:, 0]
    if system.arrival_phases > 1 or not queue.rule.min:
        steady = Stationary.of(system).law.values[0] if queue.stable and queue.arrivals.batch_rate else np.zeros(1)
        empty = steady / steady.sum() if steady.any() else Absorption(chain.within(0, 1), 0.0).occupy(empty)
    values = np.zeros((chain.phases, moves[rising, SHIFT].max(initial=1)))
    flows = empty[moves[rising, SOURCE]] * chain.rates[rising]
    np.add.at(values, (moves[rising, TARGET], moves[rising, SHIFT] - 1), flows)
    fleeting = float(empty @ system.fleeting()) if isinstance(system, DiscreteSystem) else 0.0
    return StateVector(1, values / (values.sum() or 1.0)), fleeting and fleeting / (fleeting + float(values.sum()))


@kernel
def _admit(moves: Ints, rates: Floats, gains: Ints, phases: int, spent: Floats, ring: Floats, slot: int) -> None:
    """Add the arrivals during `spent` to the rows of `ring` that lie their gains past `slot`."""
    levels, room = len(spent) // phases, ring.shape[1] // phases
    for move in range(len(rates)):
        row, shift = ring[(slot + gains[move]) % len(ring)], moves[move, SHIFT]
        source, target = moves[move, SOURCE], moves[move, TARGET]
        for level in range(moves[move, LOW], min(moves[move, HIGH], levels, room - shift)):
            row[(level + shift) * phases + target] += rates[move] * spent[level * phases + source]


class Admitted(GrowingCounts):
    """The batches, or the `customers`, admitted from the law `start` until the chain of `absorption` is left.

    Between arrivals the chain only falls, so one solve gives the time spent in each state at each count.
    Nothing is subtracted. Once the law of those still going repeats every `cycle` counts, the tail is geometric.
    """

    def __init__(self, absorption: Absorption, start: StateVector, cycle: int, tol: float, *, customers: bool) -> None:
        super().__init__(self._probabilities, self._exact_moment, tol, mass=absorption.chance(start))
        chain = self._chain = absorption.scaled
        self._absorption, self._start, self._customers, self._tol = absorption, start, customers, tol
        rising = chain.moves[:, SHIFT] > 0
        self._moves, self._rates = chain.moves[rising], chain.rates[rising]
        self._gains = self._moves[:, SHIFT].copy() if customers else np.ones(len(self._moves), np.int64)
        self._by_level = chain.level_dependent and bool((self._moves[:, HIGH] - self._moves[:, LOW] == 1).all())
        quiet = chain.moves.copy()
        quiet[rising, TARGET], quiet[rising, SHIFT] = OUT, 0
        self._between_arrivals = Elimination.of(replace(chain, moves=quiet), FAINT, start.end)
        cycle = math.lcm(cycle, int(np.gcd.reduce(self._gains)) or 1)
        self._period = cycle * math.ceil(64 / cycle)
        self._begin()

    def _begin(self) -> None:
        """Start from count 0. Row c of the ring, modulo its length, is the inflow y_c of (M31)."""
        chain, start, customers = self._chain, self._start, self._customers
        self._head, self._broken = [0.0], True
        self._settled: Counts | None = None
        self._ring = np.zeros((max(self._gains.max(initial=1), start.end if customers else 1) + 1, 0))
        self._widen(start.end)
        for level in range(start.base, start.end):
            states = slice(level * chain.phases, (level + 1) * chain.phases)
            self._ring[level if customers else 1, states] = start.values[:, level - start.base]
        self._before: tuple[Floats, float] = np.zeros(0), 0.0
        self._broken = False

    def _widen(self, levels: int) -> None:
        chain = self._chain
        self._most = math.inf if chain.endless else max(chain.boundary, self._start.end)
        levels = int(min(levels, self._most))
        require("this count", _REMEDY, memory=24 * len(self._ring) * levels * chain.phases)
        self._ring = np.pad(self._ring, ((0, 0), (0, levels * chain.phases - self._ring.shape[1])))
        self._exits = exits(chain, 0, levels).T.ravel()

    def _step(self) -> None:
        """(M31) for the next count."""
        phases, slot = self._chain.phases, len(self._head) % len(self._ring)
        inflow = self._ring[slot]
        held = np.flatnonzero(inflow > _DROPPED)
        spent = inflow[: (held[-1] // phases + 1) * phases if len(held) else 0].copy()
        inflow[:] = 0.0
        top = int(min(len(spent) // phases + self._chain.extent[1], self._most))
        if top * phases > self._ring.shape[1]:
            self._widen(top * 3 // 2)
        self._between_arrivals.occupy(spent)
        self._head.append(float(spent @ self._exits[: len(spent)]))
        _admit(self._moves, self._rates, self._gains, phases, spent, self._ring, slot)

    def _rounding(self) -> float:
        """Nothing is subtracted, so each step adds a like relative error, taken as 8 units, to what is still going."""
        finished = float(np.array(self._head) @ np.arange(len(self._head)))
        return 8 * EPS * (2 + finished + len(self._head) * self._fading())

    def _fading(self) -> float:
        """The chance of a finite count past the head."""
        return float(self._ring.sum()) if self.mass == 1 else max(self.mass - math.fsum(self._head), 0.0)

    def _check_tail(self) -> None:
        """End the head if hardly any mass is left to count, or if this period of counts was like the last."""
        periods, alive = len(self._head) // self._period, float(self._ring.sum())
        lost = math.fsum(self._head[-self._period :])
        escaped = self.mass < 1 and lost < 1e10 * _DROPPED and self._fading() <= self._tol / 50
        if escaped or alive < 1e10 * _DROPPED:
            self._settled = Counts(np.array(self._head), self._rounding() + self._fading(), beyond=1 - self.mass)
            return
        law = np.roll(self._ring, -len(self._head), axis=0).ravel() / alive
        (before, share), self._before = self._before, (law, lost / alive)
        if self.mass == 1 and lost and len(before) == len(law):
            change = np.abs(law - before).sum() + abs(share * alive / lost - 1)
            if change * periods <= min(self._tol / 100, 1e-12):
                decay, error = -math.log1p(lost / alive) / self._period, self._rounding() + alive * change * periods
                self._settled = Counts(np.array(self._head), error, decay=decay, period=self._period)

    def _probabilities(self, count: int) -> tuple[Floats, float]:
        each = len(self._rates) / (self._chain.boundary if self._by_level else 1) / self._chain.phases
        width = self._ring.shape[1] * (each + self._between_arrivals.band.shape[1] + 8)
        require("this count", _REMEDY, operations=count * (2e5 + 4 * width))
        if self._broken:  # Ctrl-C or a limit stopped it in the middle of a step.
            self._begin()
        while len(self._head) < count and not self._settled:
            self._broken = True
            self._step()
            if len(self._head) % self._period == 0:
                self._check_tail()
                progress.report("counting a busy period", len(self._head) / count)
            self._broken = False
        return np.array(self._head), self._rounding()

    def _stage(self, index: int) -> Stage[Counts]:
        if index and (earlier := self._stages[index - 1]).final:  # Each stage goes on from the one before.
            return earlier
        head, error = self._probabilities(self._first << index)
        if self._settled:
            return Stage(self._settled, self._settled.error, final=True)
        return Stage(Counts(head, error, beyond=1 - self.mass + self._fading()), error)

    def _exact_moment(self, order: int) -> float:
        """(M32): by the time spent in each state, weighted by each power of the count so far."""
        absorption, phases = self._absorption, self._chain.phases
        if absorption.critical:
            return math.inf
        gains, nowhere = self._gains.astype(float), np.zeros(len(self._gains), np.int64)

        def solves(start: Floats) -> list[Floats]:
            first = np.arange(len(start)) // phases * 1.0 if self._customers else 1.0
            spent: list[Floats] = []
            for power in range(order + 1):
                inflow = (start * first**power)[None]
                for lower, earlier in enumerate(spent):
                    rates = self._rates * gains ** (power - lower) * math.comb(power, lower)
                    _admit(self._moves, rates, nowhere, phases, earlier, inflow, 0)
                total = float(inflow.sum())
                spent.append(absorption.occupy(inflow[0] / total) * total)
            return spent

        with np.errstate(over="ignore", invalid="ignore"):
            return absorption.leaving(absorption.widening(self._start, solves)[-1])
