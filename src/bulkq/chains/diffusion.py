"""Where the law of a chain will be and when it will settle, judged by treating its level as a Brownian motion.

Equation (T17) of docs/theory/transient.md. These guesses size windows and choose routes, and their constants are
empirical. Only `memory` and `relaxation` enter an error, that of a periodic law.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bulkq.chains.generator import ENDLESS, HIGH, LOW, OUT, SHIFT, SOURCE, TARGET, Chain
from bulkq.chains.state_vector import StateVector
from bulkq.numerics.arrays import Floats

_SWEEP = 7.0  # How many of its own standard deviations a law may travel in one Krylov run.


class Brownian(NamedTuple):
    """The mean and the variance of the change in level, for each unit of time."""

    drift: float
    variance: float


class Diffusion:
    """Guesses that hold for all but `budget` of the mass. `room` widens them, once they have proved too narrow."""

    def __init__(self, chain: Chain, budget: float) -> None:
        self.chain, self.budget, self.room = chain.principal_chain, budget, 1.0

    @cached_property
    def _interior(self) -> Chain:
        """The moves of one level that is far from any boundary."""
        chain, moves = self.chain, self.chain.moves
        level = chain.boundary if chain.endless else chain.boundary // 2
        return chain.where((moves[:, LOW] <= level) & (moves[:, HIGH] > level) & (moves[:, TARGET] != OUT))

    @property
    def brownian(self) -> Brownian:
        """The motion of the level away from any boundary."""
        return self._motion[0]

    @cached_property
    def _motion(self) -> tuple[Brownian, Floats]:
        """(T17), and the share of time in each phase there. With very many phases, all count alike."""
        chain, moves = self.chain, self._interior.moves
        rates, least = self._interior.rates / (chain.slot or 1.0), 1e-6 * chain.speed
        live, ends = np.unique(moves[:, [SOURCE, TARGET]], return_inverse=True)
        (source, target), shifts = ends.reshape(-1, 2).T, moves[:, SHIFT].astype(float)
        drifts = np.bincount(source, rates * shifts, len(live))
        shares = np.zeros(chain.phases)
        if not 1 < len(live) <= 600:
            count = max(len(live), 1)
            shares[live] = 1 / count
            return Brownian(float(drifts.sum()) / count, max(float(rates @ shifts**2) / count, least)), shares
        generator = -np.diag(np.bincount(source, rates, len(live)))
        np.add.at(generator, (source, target), rates)
        inverse = np.linalg.pinv(1 / len(live) - generator / chain.speed)
        law = shares[live] = inverse.mean(axis=0)
        drift = float(law @ drifts)
        lead = inverse @ (drifts - drift) / chain.speed  # Solves Poisson's equation.
        variance = float((law[source] * rates) @ (shifts + lead[target] - lead[source]) ** 2)
        return Brownian(drift, max(variance, least)), shares

    @cached_property
    def ringing(self) -> tuple[float, float]:
        """For how long large batches leave ripples that make Krylov's method hopeless, and for how long hard."""
        chain, moves = self.chain, self._interior.moves
        if max(chain.extent) < 8:
            return 0.0, 0.0
        shifts, rates = moves[:, SHIFT], self._interior.rates / max(len(np.unique(moves[:, SOURCE])), 1)
        size = min(16 << max(chain.extent).bit_length(), 2**22)
        symbol = np.fft.rfft(np.bincount(shifts % size, rates, size))[1:] - rates.sum()
        turning = np.abs(symbol.imag + float(rates @ shifts) * 2 * np.pi / size * np.arange(1, len(symbol) + 1))
        fading = np.maximum(chain.reset - symbol.real, 1e-300)
        radians = np.minimum(turning, np.abs(symbol.imag)) / fading  # For each e-fold.
        hopeless, hard = (float(fading[radians > most].min(initial=math.inf)) for most in (8, 3))
        return -math.log(self.budget) / 2 / hopeless, -math.log(self.budget) / 2 / hard

    def contact(self, mass: StateVector, low: int, high: int) -> tuple[float, float]:
        """The first and last time at which the law may be outside these levels."""
        drift, spread = self.brownian.drift, math.sqrt(2 * (8 - math.log(self.budget)) * self.brownian.variance)
        first, last = math.inf, 0.0
        for room, away in ((mass.base - low, drift), (high - mass.end, -drift))[: 1 if high == ENDLESS else 2]:
            # The roots, in the square root of time, of room + away * time - spread * sqrt(time).
            if room <= 0 and away <= 0:
                return 0.0, math.inf
            if (square := spread**2 - 4 * away * room) > 0:
                wide = spread + math.sqrt(square)
                first = min(first, (2 * max(room, 0) / wide) ** 2)
                last = max(last, (wide / (2 * away)) ** 2 if away > 1e-150 * wide else math.inf)
        return first, last

    def drained(self, height: float, deviations: float) -> float:
        """When a level that drifts has gone as far as `height`, and by so many standard deviations more."""
        drift, spread = abs(self.brownian.drift), deviations * math.sqrt(self.brownian.variance)
        root = (spread + math.sqrt(spread * spread + 4 * drift * max(height, 0))) / (2 * drift)
        return root * root

    def lifetime(self, mass: StateVector) -> float:
        """About how long a chain that can be left must be followed: until it has been, or has settled or escaped."""
        (drift, variance), time = self.brownian, self.relaxation(mass) / 2
        if self.chain.endless and drift:
            own = self.drained(mass.end - self.chain.boundary, 6) if drift < 0 else 25 * variance / drift / drift
            return min(own, 15 / self.chain.reset) if self.chain.reset else own
        return time

    def reach(self, time: float, drift: float, variance: float) -> float:
        """How far the level may get in this time, in the direction in which it drifts at `drift`."""
        depth = 4 - math.log(self.budget)
        time = min(time, depth / self.chain.reset) if self.chain.reset else time
        if drift < 0:
            time = min(time, depth * variance / drift / drift / 2)
        return drift * time + math.sqrt(2 * depth * variance * time)

    def _widened(self, reach: float) -> float:
        """So many levels, with a margin and a rim."""
        return self.room * (1.1 * reach + (4 * max(self.chain.extent) + 32))

    def levels(self, mass: StateVector, time: float) -> tuple[int, int]:
        """The levels that the law may visit within this time."""
        chain, (drift, variance) = self.chain, self.brownian
        end = max(mass.end, chain.boundary if chain.endless else 0) + self._widened(self.reach(time, drift, variance))
        base = mass.base - self._widened(self.reach(time, -drift, variance))
        end = end if chain.endless else min(end, max(chain.boundary, mass.end))
        return 0 if chain.reset else int(max(base, 0)), int(end)

    def growth(self, mass: StateVector, time: float) -> float:
        """By how many levels the window itself widens within this time."""
        base, end = self.levels(mass, time)
        spread = math.inf if self.chain.reset else 14 * math.sqrt(self.brownian.variance * time)
        return min(end - base - (mass.end - mass.base), spread)

    @cached_property
    def _emptying(self) -> float:
        """How long the levels below the boundary take to forget, when they hold many servers that work side by side."""
        chain, moves = self.chain, self.chain.moves
        falling = (moves[:, HIGH] == ENDLESS) & (moves[:, SHIFT] < 0)
        flux = -float(chain.rates[falling] @ moves[falling, SHIFT]) / (chain.slot or 1.0)
        many = np.count_nonzero((moves[:, SHIFT] == -1) & (moves[:, HIGH] < ENDLESS)) >= chain.boundary - 2
        return 30 * chain.boundary / flux if flux and many and chain.closed else 0.0

    def relaxation(self, mass: StateVector) -> float:
        """About how long the chain takes to forget where it began."""
        drift, variance = self.brownian
        by_reset = 30 / self.chain.reset if self.chain.reset else math.inf
        by_motion = math.inf if self.chain.endless else 8 * self.chain.boundary**2 / variance
        if drift < 0 or (drift > 0 and not self.chain.endless):
            way = mass.end if drift < 0 else self.chain.boundary
            crossing = min(2 * way / abs(drift), self.drained(way, 10))
            by_motion = min(by_motion, 50 * variance / drift / drift + crossing)
        return max(min(by_reset, max(by_motion, self._emptying)), 200 / self.chain.speed)

    def memory(self, end: int) -> float:
        """About the longest mean time to cross the levels below `end`, or to be reset."""
        drift, variance = self.brownian
        times = [1 / self.chain.reset if self.chain.reset else math.inf]
        if drift:
            times.append((end + 2 * variance / abs(drift)) / abs(drift) + self._emptying / 4)
        return min(times) if self.chain.endless else min(*times, self.chain.boundary**2 / variance)

    def travel_time(self, mass: StateVector, age: float) -> float:
        """The longest Krylov run in which a drifting law stays within reach of where it began."""
        drift, variance = self.brownian
        room = mass.end if drift < 0 else math.inf if self.chain.endless else self.chain.boundary - mass.base
        if not drift or room * abs(drift) < _SWEEP**2 * variance or (drift < 0 and mass.base == 0):
            return math.inf
        if mass.base < self.chain.boundary and self._emptying:  # Among the servers it drifts to a point, and not past.
            return math.inf
        half = _SWEEP**2 * variance / (2 * drift**2)
        return half + math.sqrt(half * (half + 2 * age))

    def approach(self, mass: StateVector) -> float:
        """For how long the law moves in a way that no Krylov run should follow."""
        return 0.0
