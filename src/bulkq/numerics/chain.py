"""A Markov chain on levels 0, 1, 2, ..., each with the same phases, held as runs of like moves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bulkq.numerics.arrays import Floats, Ints

ENDLESS = 2**60
OUT = -1
SOURCE, TARGET, LOW, HIGH, SHIFT = range(5)


@dataclass(frozen=True)
class Mass:
    """Probability on a window of levels: `values[phase, level - base]`."""

    base: int
    values: Floats

    @property
    def end(self) -> int:
        return self.base + self.values.shape[1]

    def window(self, base: int, end: int) -> Floats:
        """A copy on other levels, without what falls outside them."""
        values = np.zeros((len(self.values), end - base))
        low, high = max(base, self.base), min(end, self.end)
        if low < high:
            values[:, low - base : high - base] = self.values[:, low - self.base : high - self.base]
        return values

    def plus(self, other: "Mass", weight: float = 1.0) -> "Mass":
        """This and `weight` times the other, on the levels of both."""
        base, end = min(self.base, other.base), max(self.end, other.end)
        values = self.window(base, end)
        values[:, other.base - base : other.end - base] += weight * other.values
        return Mass(base, values)

    def trimmed(self, spare: float) -> "Mass":
        """Without the outer levels that together hold at most `spare`."""
        levels = self.values.sum(axis=0)
        low = int(np.searchsorted(np.cumsum(levels), spare / 2, side="right"))
        high = len(levels) - int(np.searchsorted(np.cumsum(levels[::-1]), spare / 2, side="right"))
        low, high = (low, high) if low < high else (0, 1)
        return Mass(self.base + low, self.values[:, low:high])

    def distance(self, other: "Mass") -> float:
        """The sum of the absolute differences."""
        base, end = max(self.base, other.base), min(self.end, other.end)
        shared = np.minimum(self.window(base, end), other.window(base, end)).sum() if base < end else 0.0
        return max(float(self.values.sum() + other.values.sum() - 2 * shared), 0.0)


@dataclass(frozen=True)
class Chain:
    """Row i of `moves` is (source phase, target phase, low, high, shift), and happens at `rates[i]`.

    It applies at the levels from low up to, but not including, high. A target of OUT leaves the chain.
    Resets, at rate `reset`, lead from every state to level 0 with the phase drawn from `restart`; with no
    `restart` they leave the chain. If `tick` is set, time is discrete, with that step, and rates are chances.
    """

    phases: int
    moves: Ints
    rates: Floats
    reset: float = 0.0
    restart: Floats | None = None
    tick: float | None = None

    @cached_property
    def extent(self) -> tuple[int, int]:
        """The longest moves down and up, in levels."""
        shifts = self.moves[self.moves[:, TARGET] != OUT, SHIFT]
        return -int(shifts.min(initial=0)), int(shifts.max(initial=0))

    @cached_property
    def endless(self) -> bool:
        return bool((self.moves[:, HIGH] == ENDLESS).any())

    @cached_property
    def edge(self) -> int:
        """The level from which all levels move alike; in a finite chain, the number of levels."""
        low, high = self.moves[:, LOW], self.moves[:, HIGH]
        if self.endless:
            return int(np.where(high == ENDLESS, low, high).max())
        return int((high + np.maximum(self.moves[:, SHIFT], 0)).max(initial=1))

    @cached_property
    def closed(self) -> bool:
        """Whether nothing ever leaves."""
        return not (self.moves[:, TARGET] == OUT).any() and (self.restart is not None or not self.reset)

    @cached_property
    def period(self) -> int:
        """The lattice on which distant levels move: what counts is the shift around each cycle of phases.

        A move that is never repeated, such as the end of a short batch, does not break the lattice.
        """
        moves = self.moves[(self.moves[:, HIGH] == ENDLESS) & (self.moves[:, TARGET] != OUT)]
        if (moves[:, SOURCE] == moves[:, TARGET]).all():
            classes = np.arange(self.phases)
        else:
            from scipy.sparse import csr_array
            from scipy.sparse.csgraph import connected_components

            links = csr_array((np.ones(len(moves)), (moves[:, SOURCE], moves[:, TARGET])), (self.phases,) * 2)
            classes = connected_components(links, connection="strong")[1]
        inner = classes[moves[:, SOURCE]] == classes[moves[:, TARGET]]
        source, target, shift = moves[inner][:, [SOURCE, TARGET, SHIFT]].T
        # Give each phase the shift of one path from the first of its class. Every other move closes a cycle.
        heights, known = np.zeros(self.phases, np.int64), np.zeros(self.phases, bool)
        known[np.unique(classes, return_index=True)[1]] = True
        while (fresh := known[source] & ~known[target]).any():
            heights[target[fresh]], known[target[fresh]] = heights[source[fresh]] + shift[fresh], True
        periods = np.zeros(self.phases, np.int64)
        np.gcd.at(periods, classes[source], heights[source] + shift - heights[target])
        return math.lcm(*periods[periods > 0].tolist())

    @cached_property
    def speed(self) -> float:
        """The rate of a clock fast enough to drive every move."""
        if self.tick is not None:
            return 1 / self.tick
        # Within a phase the total rate changes only where a run starts or stops, and stops sort first.
        sources = np.tile(self.moves[:, SOURCE], 2)
        order = np.lexsort((np.concatenate((self.moves[:, HIGH], self.moves[:, LOW])), sources))
        totals = np.cumsum(np.concatenate((-self.rates, self.rates))[order])
        return float(totals.max(initial=0.0)) + self.reset

    def where(self, keep: np.ndarray) -> "Chain":
        """Only some of the moves."""
        return replace(self, moves=self.moves[keep], rates=self.rates[keep])

    def within(self, low: int, high: int = ENDLESS) -> "Chain":
        """The chain that is left as soon as the level is below `low`, or is `high` or more."""
        first, last = (np.maximum(self.moves[:, LOW], low), np.minimum(self.moves[:, HIGH], high))
        shift = self.moves[:, SHIFT]
        safe_from = np.clip(low - shift, first, last)
        safe_to = np.clip(ENDLESS if high == ENDLESS else high - shift, safe_from, last)
        parts = np.tile(self.moves, (3, 1))
        parts[:, LOW] = np.concatenate((safe_from, first, safe_to))
        parts[:, HIGH] = np.concatenate((safe_to, safe_from, last))
        parts[len(first) :, TARGET], parts[len(first) :, SHIFT] = OUT, 0
        whole = replace(self, moves=parts, rates=np.tile(self.rates, 3), restart=None if low else self.restart)
        return whole.where(parts[:, LOW] < parts[:, HIGH])

    def outflow(self, base: int, end: int) -> Floats:
        """The total rate of the moves from each state of these levels, as [phase, level - base]."""
        total = np.zeros((self.phases, end - base))
        low = np.clip(self.moves[:, LOW] - base, 0, end - base)
        high = np.clip(self.moves[:, HIGH] - base, 0, end - base)
        single = high - low == 1
        np.add.at(total, (self.moves[single, SOURCE], low[single]), self.rates[single])
        for move in np.flatnonzero(high - low > 1):
            total[self.moves[move, SOURCE], low[move] : high[move]] += self.rates[move]
        return total
