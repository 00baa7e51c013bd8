"""The generator of a level-phase Markov chain, held as runs of like moves.

Equation (G1) of docs/theory/stationary.md.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bulkq.jit.kernel import kernel
from bulkq.lazy import cached_property
from bulkq.numerics.arrays import Floats, Ints

ENDLESS = 2**60  # The HIGH of a move that applies at every level from LOW up.
OUT = -1  # The TARGET of a move that leaves the chain.
SOURCE, TARGET, LOW, HIGH, SHIFT = range(5)  # The columns of `Chain.moves`.


class _Survey(NamedTuple):
    """What one pass over the moves shows. The last two are the sums of rate * shift and rate * shift² upward."""

    extent: tuple[int, int]
    boundary: int
    endless: bool
    leaves: bool
    rise: float
    rise_square: float


@kernel
def _survey(moves: Ints, rates: Floats, principal: int) -> tuple[tuple[int, int], int, bool, bool, float, float]:
    """The fields of a `_Survey`."""
    down, up, alike, top, endless, leaves, mean, square = 0, 0, 0, 1, False, False, 0.0, 0.0
    for move in range(len(moves)):
        high, shift = moves[move, HIGH], moves[move, SHIFT]
        endless = endless or high == ENDLESS
        alike, top = max(alike, moves[move, LOW] if high == ENDLESS else high), max(top, high + max(shift, 0))
        if moves[move, TARGET] == OUT:
            leaves = leaves or moves[move, SOURCE] < principal
        else:
            down, up = max(down, -shift), max(up, shift)
    boundary = alike if endless else top
    for move in range(len(moves)):
        if moves[move, TARGET] != OUT and moves[move, SHIFT] > 0 and moves[move, HIGH] >= boundary - up:
            mean += rates[move] * moves[move, SHIFT]
            square += rates[move] * moves[move, SHIFT] * moves[move, SHIFT]
    return (int(down), int(up)), int(boundary), bool(endless), bool(leaves), mean, square


@kernel
def _busiest(moves: Ints, rates: Floats, events: Ints, totals: Floats) -> float:
    """The largest total rate out of any state. Event i is the end of run i, and event i + len(rates) its start."""
    most = 0.0
    for event in events:
        move = event % len(rates)
        totals[moves[move, SOURCE]] += -rates[move] if event == move else rates[move]
        most = max(most, totals[moves[move, SOURCE]])
    return most


@dataclass(frozen=True)
class Chain:
    """Row i of `moves` is (source phase, target phase, low, high, shift), and happens at `rates[i]`: (G1).

    It applies at the levels from low up to, but not including, high. A target of OUT leaves the chain.
    Resets, at rate `reset`, lead from every state to level 0 with the phase drawn from `restart`; with no
    `restart` they leave the chain. If `slot` is set, time is discrete, with that step, and rates are chances.

    The last `auxiliary` phases keep a second account of the same customers. A move into them copies mass, and they
    never lead back. A `level_dependent` chain is finite, and has rates that change all along its levels.
    """

    phases: int
    moves: Ints
    rates: Floats
    reset: float = 0.0
    restart: Floats | None = None
    slot: float | None = None
    auxiliary: int = 0
    level_dependent: bool = False

    @property
    def principal(self) -> int:
        """The phases that make up a Markov chain by themselves."""
        return self.phases - self.auxiliary

    @cached_property
    def principal_chain(self) -> "Chain":
        """The chain without its auxiliary phases."""
        if not self.auxiliary:
            return self
        own = self.moves[:, [SOURCE, TARGET]].max(axis=1) < self.principal
        return replace(self.where(own), phases=self.principal, auxiliary=0)

    @property
    def debits(self) -> Floats:
        """The rate at which each move takes mass from its source."""
        if not self.auxiliary:
            return self.rates
        return self.rates * ((self.moves[:, SOURCE] >= self.principal) | (self.moves[:, TARGET] < self.principal))

    @cached_property
    def _facts(self) -> _Survey:
        return _Survey(*_survey(self.moves, self.rates, self.principal))

    @property
    def extent(self) -> tuple[int, int]:
        """The longest moves down and up, in levels."""
        return self._facts.extent

    @property
    def boundary(self) -> int:
        """The level from which all levels move alike; in a finite chain, the number of levels."""
        return self._facts.boundary

    @property
    def endless(self) -> bool:
        """Whether there are infinitely many levels."""
        return self._facts.endless

    @property
    def closed(self) -> bool:
        """Whether nothing ever leaves."""
        return not self._facts.leaves and (self.restart is not None or not self.reset)

    def level_sums(self, values: Floats, shares: Floats) -> Floats:
        """For each level of a finite chain, the sum of rate * value over the moves, with phases weighed by `shares`.

        It is a running sum along the levels, so it is good only to the rounding of its largest term.
        """
        flows, size = self.rates * values * shares[self.moves[:, SOURCE]], self.boundary + 1
        starts, ends = (np.bincount(self.moves[:, column], flows, size) for column in (LOW, HIGH))
        return np.cumsum(starts - ends)[:-1]

    @cached_property
    def _steepest(self) -> tuple[float, float]:
        """The sums of rate * shift and rate * shift² upward, at the level where each is largest."""
        up, alike = np.maximum(self.moves[:, SHIFT], 0.0), np.full(self.phases, 1 / self.phases)
        return float(self.level_sums(up, alike).max()), float(self.level_sums(up * up, alike).max())

    def climb(self, time: float) -> float:
        """About the most that the level could rise in this time if it never fell: the mean and 8 deviations."""
        time /= self.slot or 1.0
        if self.level_dependent:
            rise, square = self._steepest
            return rise * time + 8 * math.sqrt(square * time)
        return (self._facts.rise * time + 8 * math.sqrt(self._facts.rise_square * time)) / self.phases

    @cached_property
    def period(self) -> int:
        """The lattice on which distant levels move: what counts is the shift around each cycle of phases.

        A move that is never repeated, such as the end of a short batch, does not break the lattice.
        """
        moves = self.moves[(self.moves[:, HIGH] == ENDLESS) & (self.moves[:, TARGET] != OUT)]
        if (moves[:, SOURCE] == moves[:, TARGET]).all():
            classes = np.arange(self.phases)  # The communicating class of each phase.
        elif self.phases <= 64:  # Too few to be worth the import of SciPy.
            reach = np.eye(self.phases)
            reach[moves[:, SOURCE], moves[:, TARGET]] = 1
            linked = np.linalg.matrix_power(reach, 64) > 0
            classes = (linked & linked.T).argmax(axis=1)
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
        """The uniformization rate Λ: the largest total rate out of any state. In discrete time, one over the slot."""
        if self.slot is not None:
            return 1 / self.slot
        # Within a phase the total rate changes only where a run starts or stops, and stops sort first.
        events = np.concatenate((self.moves[:, HIGH], self.moves[:, LOW])).argsort(kind="stable")
        return _busiest(self.moves, self.debits, events, np.zeros(self.phases)) + self.reset

    def where(self, keep: np.ndarray) -> "Chain":
        """Only some of the moves."""
        return replace(self, moves=self.moves[keep], rates=self.rates[keep])

    def within(self, low: int, high: int = ENDLESS) -> "Chain":
        """The chain that is left as soon as the level is below `low`, or is `high` or more."""
        first, last = np.maximum(self.moves[:, LOW], low), np.minimum(self.moves[:, HIGH], high)
        shift = self.moves[:, SHIFT]
        safe_from = np.clip(low - shift, first, last)
        safe_to = np.clip(ENDLESS if high == ENDLESS else high - shift, safe_from, last)
        # Each run splits in three: the levels from which it stays inside, and those below and above them.
        parts = np.tile(self.moves, (3, 1))
        parts[:, LOW] = np.concatenate((safe_from, first, safe_to))
        parts[:, HIGH] = np.concatenate((safe_to, safe_from, last))
        parts[len(first) :, TARGET], parts[len(first) :, SHIFT] = OUT, 0
        whole = replace(self, moves=parts, rates=np.tile(self.rates, 3), restart=None if low else self.restart)
        return whole.where(parts[:, LOW] < parts[:, HIGH])

    def outflow(self, base: int, end: int) -> Floats:
        """The total rate of the moves from each state of these levels, as [phase, level - base]."""
        total = np.zeros((self.phases, end - base))
        low, high = np.clip(self.moves[:, [LOW, HIGH]].T - base, 0, end - base)
        single = high - low == 1
        np.add.at(total, (self.moves[single, SOURCE], low[single]), self.rates[single])
        for move in np.flatnonzero(high - low > 1):
            total[self.moves[move, SOURCE], low[move] : high[move]] += self.rates[move]
        return total
