"""The time until the number present falls or rises to a level, as a time to absorption. See docs/theory/markov.md."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from bulkq.chains.absorption import Absorption
from bulkq.chains.generator import Chain
from bulkq.chains.state_vector import StateVector
from bulkq.errors import Remedy
from bulkq.limits import require
from bulkq.model.arrivals import Bernoulli
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.results.durations import Duration
from bulkq.solvers.markov import scope
from bulkq.solvers.markov.generator import SURE_TAIL, MoveTable, System, joined, runs
from bulkq.solvers.markov.passage.absorption_time import AbsorptionTime
from bulkq.solvers.markov.passage.survival_steps import Regime, SurvivalSteps
from bulkq.solvers.registry import Ask, Solution

TOLERANCE = 1e-8
_SF, _CDF, _DENSITY = range(3)  # The rows of `AbsorptionTime.curves`.


class PassageTime(Duration):
    """A mixture of times to leave a chain, with these weights. The rest of the weight is at time 0."""

    _lazy = True

    def __init__(self, parts: list[tuple[float, AbsorptionTime]], at_once: float) -> None:
        self._parts, self._at_once = parts, at_once
        sure = all(part.mass == 1 for _, part in parts)
        self.mass = 1.0 if sure else at_once + sum(weight * part.mass for weight, part in parts)
        self.scale = min((part.steps.final.unit for _, part in parts), default=1.0)
        self.longest = math.inf if parts else 0.0
        self._slot = next((part.steps.slot for _, part in parts), None)

    @property
    def error(self) -> float:  # type: ignore[override]
        return math.fsum(weight * part.error for weight, part in self._parts)

    def _curves(self, points: Floats) -> Floats:
        return sum((weight * part.curves(points) for weight, part in self._parts), np.zeros((3, len(points))))

    def _sf(self, points: Floats) -> Floats:
        return np.asarray(self._curves(points)[_SF])

    def _density(self, points: Floats) -> Floats:
        return np.asarray(self._curves(points)[_DENSITY])

    def _cdf(self, points: Floats) -> Floats:
        # Not 1 - sf: the chance that a rare event comes early keeps its digits.
        values, inside = np.where(points < 0, 0.0, self.mass), (points >= 0) & (points < self.longest)
        if inside.any():
            order = np.flatnonzero(inside)[np.argsort(points[inside])]
            sf, cdf, _ = self._curves(points[order])
            cdf = np.where(sf < 0.5, 1 - sf, self._at_once + cdf)
            values[order] = np.maximum.accumulate(np.clip(cdf, self._at_once, self.mass))
        return values

    def _isf(self, levels: Floats) -> Floats:
        found = super()._isf(levels)
        return found if self._slot is None else np.round(found / self._slot) * self._slot

    def _guess(self, levels: Floats) -> float:
        if len(self._parts) != 1:
            return self.scale
        weight, part = self._parts[0]  # Doubling a guess would follow the queue for up to twice as long as is needed.
        return part.fallen(float(levels.min()) / weight) or self.scale

    def _moment(self, order: int) -> float:
        return sum(weight * part.moment(order) for weight, part in self._parts)


def common_period(queue: Queue) -> float | None:
    """A time after which the schedule, or the slots and services, are back in step. Slots go 256 or more at a time."""
    if isinstance(queue.arrivals, Bernoulli):
        slot = queue.arrivals.slot
        times = [law.atoms.values for law in queue.laws if law.atoms]
        steps = [int(np.gcd.reduce(np.rint(each / slot).astype(np.int64))) for each in times]
        cycle = math.lcm(math.gcd(*steps), steps[-1], queue.rule.max if queue.arrivals.p == 1 else 1) or 1
        return slot * cycle * math.ceil(256 / cycle)
    return queue.schedule.period if queue.schedule else None


def _keeping_phase(system: System, chain: Chain, levels: int) -> Chain:
    """Catastrophes as moves, since a chain that is watched for a level must not redraw the arrival phase."""
    if system.arrival_phases == 1 or not chain.reset:
        return chain
    empty, states = system.service.begin(0), levels * chain.phases
    require("catastrophes under these arrivals", "choose a lower level", memory=200 * states * len(empty))
    tables, (level, phase) = [MoveTable(chain.moves, chain.rates)], np.divmod(np.arange(states), chain.phases)
    for idle, chance in empty:
        target = idle * system.arrival_phases + phase % system.arrival_phases
        moving = (level > 0) | (target != phase)
        low = level[moving]
        tables.append(runs(np.full(len(low), chain.reset * chance), phase[moving], target[moving], low, low + 1, -low))
    return Chain(chain.phases, *joined(*tables), level_dependent=chain.level_dependent)


def absorption_time(system: System, start: StateVector, level: int, tol: float) -> AbsorptionTime:
    """The time until this level is reached or passed, from a law that lies on one side of it."""
    queue, schedule, period = system.queue, system.queue.schedule, common_period(system.queue)
    scope.PASSAGE.require(queue, "the time to absorption", Remedy.SIMULATE)
    if period is None:
        system.require_room(None if start.base > level else level)

    @cache
    def watched(rate: float | None) -> Chain:
        chain = system.chain(rate)
        return chain.within(level + 1) if start.base > level else _keeping_phase(system, chain, level).within(0, level)

    def regime(time: float) -> Regime:
        _, end, rate = next(schedule.pieces(time, math.inf)) if schedule else (0.0, math.inf, None)
        return Regime(time, end, watched(rate))

    # It can be trapped above the level if fewer than `min` are never served, or if a batch comes in every slot.
    trapless = level >= queue.rule.min - 1 and not (isinstance(queue.arrivals, Bernoulli) and queue.arrivals.p == 1)
    final = Absorption(watched(None), queue.load, sure=trapless)
    return AbsorptionTime(SurvivalSteps(start, regime, final, tol, period))


def first_passage(queue: Queue, ask: Ask) -> Solution:
    """The law of the time until the number present, from its initial law, reaches or passes the level."""
    initial, level = ask.initial, ask.level
    parts, at_once = list[tuple[float, AbsorptionTime]](), [initial.get(level, 0.0)]

    def follow(system: System, counts: Mapping[int, float]) -> None:
        total = math.fsum(counts.values())
        start = system.start({count: weight / total for count, weight in counts.items()})
        if start.base <= level < min(counts):  # Services of no length may take the count to the level at time 0.
            fallen, left = np.hsplit(start.values, [level + 1 - start.base])
            at_once.append(total * float(fallen.sum()))
            if not left.any():
                return
            total, start = total * float(left.sum()), StateVector(level + 1, left / left.sum())
        parts.append((total, absorption_time(system, start, level, ask.tol or TOLERANCE)))

    above = {count: weight for count, weight in initial.items() if count > level and weight}
    below = {count: weight for count, weight in initial.items() if count < level and weight}
    if above:
        follow(scope.system(queue, SURE_TAIL, present=max(above)), above)
    if below:
        # Nothing above the level matters, and a buffer there lets the batch law have any tail.
        capped = replace(queue, buffer=level + queue.rule.max, admission="partial") if queue.buffer is None else queue
        follow(scope.system(capped, present=level), below)
    time = PassageTime(parts, math.fsum(at_once))
    # Under Poisson or Markovian arrivals, a rise to a level does not depend on how far a batch overshoots it.
    rises = max(initial) <= level and not isinstance(queue.arrivals, Bernoulli)
    return Solution({"time": lambda: time}, 0.0, 0.0 if rises else scope.depth(queue))
