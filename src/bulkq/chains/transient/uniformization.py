"""Uniformization on a moving window: multiply only the states that hold mass, and count what is dropped.

Equations (T1) to (T3) of docs/theory/transient.md.
"""

import math
from functools import cached_property

import numpy as np

from bulkq.chains.generator import HIGH, LOW, SHIFT, SOURCE, TARGET, Chain
from bulkq.chains.state_vector import StateVector, Trajectory
from bulkq.chains.transient import uniformization_kernels as kernels
from bulkq.chains.transient.uniformization_kernels import BANDS, GROUP, HELD
from bulkq.limits import require
from bulkq.numerics.arrays import EPS, Floats, Ints


class Uniformization:
    """One chain uniformized at `rate`, which drops at most about `spare` of its mass at each jump.

    `jumps` counts those taken since it was last set to 0, as their rounding errors add up like a random walk.
    """

    def __init__(self, chain: Chain, spare: float) -> None:
        self.chain, self.spare = chain, spare
        self.rate = chain.speed or 1.0
        scale = 1.0 if chain.slot else self.rate
        self.moves, self.chances, self.reset = chain.moves, chain.rates / scale, chain.reset / scale
        if chain.phases > 1:  # Neighbours with one target share a pass.
            order = np.argsort(chain.moves[:, TARGET], kind="stable")
            self.moves, self.chances = self.moves[order], self.chances[order]
        self.resets = np.zeros(chain.phases) if chain.restart is None else self.reset * chain.restart
        self.jumps = 0
        self._room = 1.0  # Doubles whenever a window proves too narrow.

    def levels(self, mass: StateVector, jumps: float, rise: float, fall: float) -> tuple[int, int]:
        """The levels to set aside for a run of this many jumps, in which the law may rise and fall so far."""
        down, up = self.chain.extent
        longest = jumps + self._room * (10 * math.sqrt(jumps) + 40)
        end = mass.end + int(min(self._room * (rise + 6 * up), up * longest)) + up
        base = mass.base - int(min(self._room * (fall + 6 * down), down * longest)) - down
        if not self.chain.endless:
            end = min(end, max(self.chain.boundary, mass.end))
        return 0 if self.chain.reset else max(base, 0), end

    def advance(self, mass: StateVector, gaps: Floats, base: int, end: int) -> Trajectory:
        """The law after each of `gaps`, or after the first few of them; its error is what this run added."""
        chain, phases, width = self.chain, self.chain.phases, end - base
        means = np.round(gaps * self.rate) if chain.slot else gaps * self.rate
        size, pad, longest = phases * width, max(chain.extent) + 1, float(means[-1])
        require("this backlog", ("ask for an earlier time", "add a buffer"), states=size, memory=64 * size)
        work, out = np.zeros((BANDS + 2, size + 2 * pad)), np.zeros((len(gaps), size))
        work[0, pad:-pad].reshape(phases, width)[:, mass.base - base : mass.end - base] = mass.values
        total = float(np.add.reduce(mass.values[: chain.principal], None))
        bands, runs, chances = np.zeros((phases, 3, 5), np.int64), self.moves.copy(), self.chances.copy()
        count = kernels.lay_out(runs, chances, self.reset, chain.principal, base, pad, work, bands)
        # The two Poisson tails of a group of times get half the `spare` of its jumps.
        cut = 0.0 if chain.slot else self.spare * max(longest * GROUP / max(len(gaps), GROUP), 0.1) / 4
        # A jump widens the window by about this many states, and so can drop no more in the long run.
        floor = self.spare / (phases * (sum(chain.extent) + 1))
        weights = np.empty((min(GROUP, len(gaps)), int(longest + 20 * math.sqrt(longest) + 100)))
        spans = np.empty((HELD + 2, max(phases, GROUP), 3), np.int64)
        done, jumps, dropped = kernels.advance(
            means, cut, floor, self.resets, pad, work, bands, runs, chances[:count], spans, weights, out
        )
        if done < len(gaps):
            self._room *= 2
        # Scaling a closed chain's law back removes the part of the rounding that adds up jump by jump.
        if chain.closed:
            kernels.rescale(out[:done], chain.principal * width, total)
        before, self.jumps = self.jumps, self.jumps + jumps
        # A random walk, and the bias of P's own rounding, of which scaling leaves little. 8 and 64 are empirical.
        rounding = 8 * (math.sqrt(self.jumps) - math.sqrt(before)) + jumps / (64 if chain.closed else 1)
        share = 1.0 if chain.auxiliary else min(2 * total, 1.0)  # A light part of a law makes a small error.
        error = dropped + (2 * cut * math.ceil(done / GROUP) + EPS * rounding) * share
        return Trajectory(base, out[:done].reshape(done, phases, width), error if done else 0.0)

    @cached_property
    def _diagonals(self) -> tuple[Ints, Ints, Ints]:
        """For each diagonal of P: its lowest level, its end, and how many of its runs are taken one by one."""
        moves, phases = self.moves, self.chain.phases
        kinds = (moves[:, SHIFT] * phases + moves[:, SOURCE]) * (phases + 1) + moves[:, TARGET]
        _, firsts, places, runs = np.unique(kinds, return_index=True, return_inverse=True, return_counts=True)
        lows, highs = moves[firsts, LOW], moves[firsts, HIGH]
        np.minimum.at(lows, places, moves[:, LOW])
        np.maximum.at(highs, places, moves[:, HIGH])
        runs[np.argsort(-runs)[: 2 * phases if self.chain.level_dependent else phases]] = 0
        return lows, highs, runs

    def cost(self, low: float, high: float, width: float) -> float:
        """Roughly the operations in one jump, for a window this wide that lies between these levels."""
        lows, highs, runs = self._diagonals
        lengths = np.minimum(highs, high) - np.maximum(lows, low)
        each = 0.4 * np.minimum(lengths, width) + 30 * runs
        return float(each[lengths > 0].sum() + self.chain.phases * (0.4 * width + 200))
