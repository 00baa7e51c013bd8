"""The time after which the number present stays near its steady law, in total variation.

Equations (M33) and (M34) of docs/theory/markov.md. The distance of the whole state from its limit only falls, and it
bounds that of the number. So one pass forward finds a time after which all is well, and a search backward finds the
last time at which it was not.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bulkq.chains.diffusion import Diffusion
from bulkq.chains.generator import Chain
from bulkq.chains.state_vector import StateVector
from bulkq.chains.transient.driver import Evolution, Meter
from bulkq.errors import LimitError, Remedy
from bulkq.model.queue import Queue
from bulkq.numerics import chebyshev
from bulkq.numerics.arrays import Floats
from bulkq.results.record import Figure
from bulkq.solvers.markov import scope
from bulkq.solvers.markov.generator import SURE_TAIL
from bulkq.solvers.markov.passage.first_passage import common_period
from bulkq.solvers.markov.transient import equilibrium
from bulkq.solvers.registry import Ask, Solution

_AFFORDABLE = 3e8  # Operations worth spending on uniformization, whose error can be made smaller than Krylov's.


class Interval(NamedTuple):
    """The law at `start`, and the chain that moves it until `end`. That chain has run for `age` before."""

    start: float
    end: float
    law: StateVector
    chain: Chain
    age: float


def _number(law: StateVector) -> StateVector:
    return StateVector(law.base, law.values.sum(axis=0, keepdims=True))


class MixingTime:
    """When `queue` has settled `within` a distance. `error` is that of the probabilities behind the answer."""

    def __init__(self, queue: Queue, within: float, tol: float, present: int) -> None:
        self.queue, self.within, self.tol = queue, within, tol
        self.system = scope.system(queue, SURE_TAIL, present=present)
        self.error = self._added = 0.0
        self._meter = Meter("following the queue until it settles", ("start lower, lower the load", Remedy.SIMULATE))

    def _limit(self, law: StateVector | None) -> StateVector:
        """The law that `law` tends to; with None, the steady law."""
        rate = self.system.rate if self.queue.schedule else None
        limit, error = equilibrium(scope.system(self.queue), min(self.tol / 100, self.within * 1e-10), law, rate).law()
        self.error = max(self.error, error)
        return limit

    def _laws(self, interval: Interval, gaps: Floats) -> Iterator[StateVector]:
        law, chain = interval.law, interval.chain
        budget = min(self.tol / 40, max(self.within * 1e-10, 1e-16))
        if gaps[-1] * chain.speed * (law.values.size + 200) * (len(chain.rates) / chain.phases + 2) > _AFFORDABLE:
            # A backlog on its way down takes many Krylov steps, which have to share the budget.
            budget = max(budget, min(self.tol, 1e-10) / (6 if law.base else 40))
        for block in Evolution(chain, budget, meter=self._meter).run(law, gaps, interval.age):
            self._added = 1.25 * block.error  # With the quarter that is trimmed.
            yield from (block.mass(row).trimmed(block.error / 4) for row in range(len(block.values)))

    def _distance(self, law: StateVector) -> float:
        """d of (M33)."""
        return _number(law).distance(self._target) / 2

    def _landmarks(self, chain: Chain, law: StateVector, limit: StateVector) -> list[float]:
        """For a backlog far above the limit: when it will be about to arrive, and times either side of settling."""
        diffusion = Diffusion(chain, 1e-10)
        (drift, variance), height = diffusion.brownian, law.base - limit.end
        if chain.slot or chain.reset or chain.level_dependent or drift >= 0 or -drift * height < 200 * variance:
            return []
        deviations = math.sqrt(-2 * math.log(self.within))
        return [diffusion.drained(height, -8), *(diffusion.drained(law.base, deviations + z) for z in (-1.2, 0))]

    def _foresee(self, law: StateVector) -> None:
        """Refuse at once what cannot be followed for long enough."""
        evolution = Evolution(self.system.chain(), min(self.tol, 1e-10) / 6, meter=self._meter)
        diffusion, share = evolution.diffusion, math.log(self.within) / math.log(1e-10)
        time = diffusion.relaxation(StateVector.outline(0, 0)) * share / 2
        drift, _ = diffusion.brownian
        if drift < 0 and not evolution.chain.level_dependent:
            draining = diffusion.drained(law.end, 2)
            time = max(time, min(draining, 30 * share / evolution.chain.reset) if evolution.chain.reset else draining)
        if time < math.inf:
            evolution.foresee(law, time)

    def _intervals(self, law: StateVector) -> list[Interval] | None:
        """Intervals that reach to a time from which the law stays near; None if there is no such time."""
        schedule, intervals, now = self.queue.schedule, [], 0.0

        def advance(end: float, chain: Chain, age: float) -> float:
            nonlocal law, now
            intervals.append(Interval(now, end, law, chain, age))
            self._meter.charge(2e7)
            (law,), now = self._laws(intervals[-1], np.array([end - now])), end
            self.error += self._added
            return law.distance(intervals[-1].law)

        for _, end, rate in schedule.pieces(0.0, max(schedule.rates)) if schedule else ():
            advance(end, self.system.chain(rate), 0.0)
        chain, since, limit = self.system.chain(), now, self._limit(law)
        # Batches that come and go in multiples can leave a remainder for ever.
        apart = self._distance(limit)
        if apart >= self.within:
            return None
        step = common_period(self.queue) or 8 / (chain.speed or 1.0)
        for end in self._landmarks(chain, law, limit):
            advance(since + end, chain, now - since)
        recent = intervals[-1].start if now > since else now
        while law.distance(limit) / 2 + apart > self.within:  # (M33)
            if self.within < 100 * self.error:
                raise LimitError(f"within={self.within:g} is too near the error of {self.error:.1e}", "raise within")
            steps = max(1, math.ceil((now - recent) / step * (0.25 if chain.slot else 0.5 if law.base else 1.0)))
            if advance(now + steps * step, chain, now - since) <= 4 * self._added + 1e-14 and steps > 100:
                # It rests, or goes round, somewhere other than the steady law.
                cycle = Interval(now, now + step, law, chain, now - since)
                return None if self._distance(law) > self.within or self._last(cycle) else intervals
        return intervals

    def _last(self, interval: Interval) -> tuple[float, float] | None:
        """The time in this interval at which the law comes near for the last time, and the error in that time."""
        width, slot = interval.end - interval.start, interval.chain.slot
        if slot:
            gaps = np.arange(round(width / slot), dtype=float) * slot
            far = np.flatnonzero([self._distance(law) > self.within for law in self._laws(interval, gaps)])
            return ((round(interval.start / slot) + far[-1] + 1) * slot, 0.0) if len(far) else None
        laws = [interval.law, *self._laws(interval, width * chebyshev.NODES[1:])]
        base, end = min(law.base for law in laws), max(law.end for law in laws)
        target = self._target.window(base, end)[0]
        terms = chebyshev.series(np.array([_number(law).window(base, end)[0] for law in laws]))
        rough, noise = chebyshev.roughness(terms), 8 * self._added + 1e-14  # Interpolation magnifies it.

        def excess(shares: Floats) -> Floats:
            differences = chebyshev.basis(shares) @ terms - target
            return np.asarray(np.maximum(differences, 0.0).sum(axis=1) - self.within)

        at_nodes = excess(chebyshev.NODES)
        if at_nodes.max() + 10 * rough < -self.within / 10:
            return None
        if rough > noise:
            split = max(chebyshev.DEGREE // 2, *np.flatnonzero(at_nodes[:-1] > 0), 0)
            gap = width * chebyshev.NODES[split]
            later = interval._replace(start=interval.start + gap, law=laws[split], age=interval.age + gap)
            return self._last(later) or self._last(interval._replace(end=later.start))
        shares = np.sin(np.linspace(0, np.pi / 2, 8 * chebyshev.DEGREE + 1)) ** 2
        far = np.flatnonzero(np.concatenate([excess(part) for part in np.array_split(shares, 8)]) > 0)
        if not len(far):
            return None
        index = min(far[-1], len(shares) - 2)
        low, high = shares[index : index + 2]
        slope = abs(np.diff(excess(np.array([low, high])))[0]) / (high - low)
        for _ in range(48):
            middle = (low + high) / 2
            low, high = (middle, high) if excess(np.array([middle]))[0] > 0 else (low, middle)
        doubt = (self.error + noise + rough) / max(slope, 1e-300)  # (M34)
        return interval.start + width * high, width * min(doubt, 1.0)

    def time(self, law: StateVector) -> tuple[float, float]:
        """The answer from this law at time 0, and its error."""
        self.system.require_room()
        self._foresee(law)
        self._target = _number(self._limit(None))
        intervals = self._intervals(law)
        if intervals is None:
            return math.inf, 0.0
        return next(filter(None, map(self._last, reversed(intervals))), (0.0, 0.0))


def settling_time(queue: Queue, ask: Ask) -> Solution:
    mixing = MixingTime(queue, ask.within, ask.count_tol, max(ask.initial))
    time, error = mixing.time(mixing.system.start(ask.initial))
    return Solution({"time": lambda: Figure(time, "markov", float(error))}, mixing.error)
