"""The three routes through a stretch of time, what each would cost, and the choice among them.

Uniformization costs the jumps times the width of the law. FFT splitting costs the jumps spent near a boundary, times a
narrow strip. Krylov's method costs the same for any time, but the law must change smoothly. Costs are in operations of
about 0.25 ns, and their constants are empirical. See "The choice of route" in docs/theory/transient.md.
"""

import math
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from bulkq.chains.gth import Elimination
from bulkq.chains.mean_reversion import approximation
from bulkq.chains.state_vector import StateVector
from bulkq.chains.transient.fft_splitting import FFTSplitting
from bulkq.chains.transient.krylov import MOST_VECTORS
from bulkq.chains.transient.markov_additive import MOST_PHASES, MarkovAdditive
from bulkq.chains.transient.uniformization import Uniformization
from bulkq.limits import limit
from bulkq.numerics.arrays import EPS, Floats

_WORTH_SPLITTING = 1e7  # Less is spent on uniformization than on pricing the FFT splitting.


class Route(NamedTuple):
    """A route, the time for which to take it, and its cost."""

    route: Literal["uniformization", "splitting", "krylov"]
    time: float
    cost: float


class CostModel:
    """Prices the routes of one chain. With `exact_tails`, only uniformization will do: the others add noise."""

    def __init__(self, uniformization: Uniformization, budget: float, exact_tails: bool) -> None:
        chain = self.chain = uniformization.chain
        self.uniformization, self.budget, self.diffusion = uniformization, budget, approximation(chain, budget)
        inexact = chain.slot is None and not exact_tails
        self.may_use_krylov = inexact and budget > 1e4 * EPS
        self._may_split = inexact and not (chain.reset or chain.level_dependent) and chain.phases <= MOST_PHASES
        # After a failed Krylov run: the longest to try `_until` some age, and the cost `_owed` to a sure route first.
        self._longest, self._owed, self._until = math.inf, 0.0, 0.0
        self._worth = _WORTH_SPLITTING if chain.phases <= 12 else 2e6 * chain.phases**2
        if not self.may_use_krylov:  # On a tight budget, split only runs so long that jumps would round no better.
            self._worth = max(self._worth, 4e8)

    @cached_property
    def splitting(self) -> FFTSplitting:
        return FFTSplitting(self.uniformization, MarkovAdditive(self.chain, min(self.budget * 1e-8, 1e-18)))

    def jump_cost(self, mass: StateVector, time: float, share: float = 2 / 3) -> float:
        """The cost of a jump, once the window has made this `share` of its growth over this time."""
        width = mass.end - mass.base + share * self.diffusion.growth(mass, time)
        return self.uniformization.cost(*self.diffusion.levels(mass, time), width)

    def _uniformization_cost(self, mass: StateVector, time: float, points: int) -> float:
        jumps = time * self.chain.speed
        tails = 0 if self.chain.slot else 8 * math.sqrt(jumps * (points / 8 + 1)) + 2 * points
        return (jumps + tails) * self.jump_cost(mass, time)

    def near(self, mass: StateVector, time: float) -> float:
        """For how much of this time the law may be at a boundary."""
        first, last = self.diffusion.contact(mass, self.splitting.process.low, self.splitting.process.high)
        return max(min(last, time) - first, 0.0)

    def _splitting_cost(self, mass: StateVector, time: float, points: int) -> float:
        width = mass.end - mass.base + self.diffusion.growth(mass, time)
        carrying = self.splitting.process.cost(width, fresh=time / (points + 1))
        if (near := self.near(mass, time)) <= 0:
            return (points + 1) * carrying
        # Each time that is asked for cuts a unit short.
        unit = min(self.splitting.longest / 1.42, 2.0 ** math.floor(math.log2(time / (points + 1))))
        return self.splitting.strip_cost(unit, near) + (points + 4) * carrying

    def _krylov_cost(self, mass: StateVector, time: float, points: int = 1) -> float:
        base, end = self.diffusion.levels(mass, time)
        below, above, rows = self._band
        rows = rows if self.chain.endless else max(rows, end * self.chain.phases)
        states = (end - base) * self.chain.phases
        if 8 * (states * MOST_VECTORS + rows * (below + above)) > limit("memory") or states > limit("states"):
            return math.inf
        factoring = (rows + 100 * self.chain.phases) * (below + 8) * (above / math.sqrt(self.chain.phases) + 4)
        return 30 * states * (250 + 0.8 * (below + above) + points / 2) + factoring + 1e7

    @cached_property
    def _band(self) -> tuple[int, int, int]:
        return Elimination.shape(self.chain.principal_chain)

    def _smooth_from(self, mass: StateVector) -> tuple[float, float]:
        """The age from which Krylov's method can follow the law, and from which it does so easily."""
        calm, (hopeless, hard) = self.diffusion.relaxation(mass) / 2, self.diffusion.ringing
        return min(hopeless, calm), min(hard, calm)

    def _sure(self, mass: StateVector, time: float, gaps: Floats) -> Route:
        """The cheaper of the routes that cannot fail."""
        points = int(np.searchsorted(gaps, time))
        plan = Route("uniformization", time, self._uniformization_cost(mass, time, points))
        if self._may_split and plan.cost > self._worth + 1e6 * points:
            return min(plan, Route("splitting", time, self._splitting_cost(mass, time, points)), key=lambda p: p.cost)
        return plan

    def choose(self, mass: StateVector, time: float, gaps: Floats, age: float) -> Route:
        """The route that gains time most cheaply, for at most `time`, when the law is wanted after each of `gaps`."""
        best = sure = self._sure(mass, time, gaps)
        if self._may_split and sure.cost > self._worth:
            clear, _ = self.diffusion.contact(mass, self.splitting.process.low, self.splitting.process.high)
            if 100 / self.chain.speed < clear < time:
                best = min(sure, self._sure(mass, clear, gaps), key=lambda plan: plan.cost / plan.time)
        if not self.may_use_krylov or sure.cost < 1e7:
            return best
        span = min(time, self.diffusion.travel_time(mass, age), self._longest if age < self._until else math.inf)
        possible, easy = self._smooth_from(mass)
        cost = self._krylov_cost(mass, span, int(np.searchsorted(gaps, span))) * (4 if age < easy else 1)
        if cost / span >= best.cost / best.time:
            return best
        # Go on by a sure route until the law is smooth, and for as long as a Krylov run that failed took.
        wait, self._owed = max((possible - age) * 1.001, self._owed * best.time / best.cost), 0.0
        wait = max(wait, self.diffusion.approach(mass))
        if wait <= 0:
            return Route("krylov", span, cost)
        return self._sure(mass, min(max(wait, 100 / self.chain.speed), best.time), gaps)

    def record_krylov(self, plan: Route, age: float, done: bool) -> None:
        """Note whether a Krylov run was `done`. After a failure, runs are shorter until the law is twice as old."""
        if done:
            self._longest *= 2
        else:
            self._longest, self._owed, self._until = plan.time / 4, plan.cost, 2 * age + plan.time / 2

    def whole_cost(self, mass: StateVector, time: float, age: float) -> float:
        """About the least that this whole time will cost."""
        gaps = np.zeros(0)
        cost = self._sure(mass, time, gaps).cost
        if self.may_use_krylov and cost > 1e9:
            growth = int(min(self.diffusion.growth(mass, time), 1e15))
            span = min(self.diffusion.travel_time(mass, time), time)
            wide = StateVector.outline(0, mass.end - mass.base + growth) if span < time else mass
            rough = min(max(self._smooth_from(mass)[0] - age, self.diffusion.approach(mass)), time)
            waiting = self._sure(mass, rough, gaps).cost if rough > 0 else 0.0
            cost = min(cost, waiting + 2 * time / span * self._krylov_cost(wide, span))
        return cost
