"""The guesses of `diffusion.py` for a chain whose drift changes with its level, and draws it toward one.

Equation (T18) of docs/theory/transient.md.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bulkq.chains.diffusion import Brownian, Diffusion
from bulkq.chains.generator import HIGH, LOW, OUT, SHIFT, SOURCE, TARGET, Chain
from bulkq.chains.state_vector import StateVector
from bulkq.numerics.arrays import Floats

_FORGETTING = 10  # A law forgets its start, to about 1e-10, in so many mean passages from the edge of its bulk.
_NEAR = 0.3  # The share of the way from the centre to the edge of the bulk: about two standard deviations.


class _Profile(NamedTuple):
    """By level: the motion, and the mean time of the `passage` to the `centre`, which is the likeliest level."""

    drift: Floats
    variance: Floats
    passage: Floats
    centre: int
    bulk: tuple[int, int]


def _passages(potential: Floats, variance: Floats) -> Floats:
    """(T18): the mean time to reach the first of these levels from each."""
    beyond = np.logaddexp.accumulate((potential - np.log(variance / 2))[::-1])[::-1]
    return np.append(0.0, np.cumsum(np.exp(beyond - potential)[1:]))


class MeanReversion(Diffusion):
    """A diffusion with a drift and a variance for each level."""

    @cached_property
    def _interior(self) -> Chain:
        """The moves of the highest level from which none is cut short. There the phases have their usual meaning."""
        chain, moves = self.chain, self.chain.moves
        level = chain.boundary - 1 - chain.extent[1]
        return chain.where((moves[:, LOW] <= level) & (moves[:, HIGH] > level) & (moves[:, TARGET] != OUT))

    @cached_property
    def _profile(self) -> _Profile:
        chain, (brownian, shares), interior = self.chain, self._motion, self._interior
        shares = np.maximum(shares, 1e-3 / chain.phases)  # Low levels may have none but the other phases.
        shifts, least = chain.moves[:, SHIFT].astype(float), 1e-6 * chain.speed or 1.0
        weights = np.maximum(shares @ (chain.outflow(0, chain.boundary) > 0), shares.min())
        drift, square = (chain.level_sums(shifts**power, shares) / weights for power in (1, 2))
        # Phases that last add the same variance at every level.
        jumps = float((shares[interior.moves[:, SOURCE]] * interior.rates) @ interior.moves[:, SHIFT] ** 2.0)
        variance = np.maximum(square + max(brownian.variance - jumps, 0.0), least)
        lowest = int(chain.moves[:, LOW].min(initial=chain.boundary - 1))
        potential = np.cumsum(2 * drift / variance)[lowest:]
        peak, depth = int(potential.argmax()), 4 - math.log(self.budget)
        held = lowest + np.flatnonzero(potential >= potential[peak] - depth)
        potential = potential - potential[peak]
        spread = variance[lowest:]
        with np.errstate(over="ignore"):
            down, up = _passages(potential[peak:], spread[peak:]), _passages(potential[peak::-1], spread[peak::-1])
        passage = np.concatenate((np.zeros(lowest), up[:0:-1], down))
        return _Profile(drift, variance, passage, lowest + peak, (int(held[0]), int(held[-1]) + 1))

    @property
    def bulk(self) -> tuple[int, int]:
        """The levels that hold the stationary law."""
        return self._profile.bulk

    def _at(self, level: float) -> Brownian:
        profile, place = self._profile, int(min(max(level, 0), self.chain.boundary - 1))
        return Brownian(float(profile.drift[place]), float(max(profile.variance[[place, profile.centre]])))

    def _passage(self, base: int, end: int) -> float:
        """The longest mean time to the centre from any of these levels."""
        return float(self._profile.passage.take([base, end - 1], mode="clip").max())

    @cached_property
    def _phase_time(self) -> float:
        """The longest mean stay in a phase."""
        moves, rates = self._interior.moves, self._interior.rates
        leaving = np.bincount(moves[:, SOURCE], rates * (moves[:, SOURCE] != moves[:, TARGET]))
        return 1 / float(leaving[leaving > 0].min(initial=math.inf))

    def contact(self, mass: StateVector, low: int, high: int) -> tuple[float, float]:
        """No range of levels moves alike, so there is none to stay inside."""
        return 0.0, math.inf

    def levels(self, mass: StateVector, time: float) -> tuple[int, int]:
        """Each edge goes no faster than it starts, and no further than the bulk would from there or from the centre."""
        centre, (low, high) = self._profile.centre, self.bulk
        below, above = self._at(mass.base), self._at(mass.end - 1)
        rise = min(self.reach(time, above.drift, above.variance), high - min(mass.end, centre))
        fall = min(self.reach(time, -below.drift, below.variance), max(mass.base, centre) - low)
        base, end = mass.base - self._widened(fall), mass.end + self._widened(rise)
        return 0 if self.chain.reset else int(max(base, 0)), int(min(end, max(self.chain.boundary, mass.end)))

    def growth(self, mass: StateVector, time: float) -> float:
        (base, end), (low, high) = self.levels(mass, time), self.bulk
        variance = self._at(mass.end - 1).variance
        spread = 14 * math.sqrt(variance * min(time, self._passage(mass.base, mass.end) + self._passage(low, high)))
        at_rest = max(high - low, 14 * math.sqrt(mass.end))  # A backlog thins out binomially.
        return min(end - base - (mass.end - mass.base), math.inf if self.chain.reset else min(spread, at_rest))

    def relaxation(self, mass: StateVector) -> float:
        by_reset = 30 / self.chain.reset if self.chain.reset else math.inf
        by_motion = _FORGETTING * self._passage(*self.bulk) + self._passage(mass.base, mass.end)
        return max(min(by_reset, max(by_motion, 30 * self._phase_time)), 200 / (self.chain.speed or 1.0))

    def memory(self, end: int) -> float:
        by_motion = 2 * self._passage(0, max(end, self.bulk[1])) + self._phase_time
        return min(by_motion, 1 / self.chain.reset if self.chain.reset else math.inf)

    def travel_time(self, mass: StateVector, age: float) -> float:
        """Once it has made its `approach`, the law has nowhere far to go."""
        return math.inf

    def approach(self, mass: StateVector) -> float:
        """The time to come near the centre. Short runs along the way would spend the budget on their rounding."""
        profile, middle = self._profile, (mass.base + mass.end) // 2
        if len(mass.values):
            middle = mass.base + int(mass.values.sum(axis=0).argmax())
        near = int((profile.bulk[middle > profile.centre] - profile.centre) * _NEAR)
        if abs(middle - profile.centre) <= max(2 * abs(near), 32):
            return 0.0
        return float(profile.passage.take(middle, mode="clip") - profile.passage[profile.centre + near])


def approximation(chain: Chain, budget: float) -> Diffusion:
    """The guesses that suit this chain."""
    return (MeanReversion if chain.level_dependent else Diffusion)(chain, budget)
