"""The open group, which is the last in the line: how requests join it, close it, and leave it as the work runs out.

Equations (Q2) and (Q3) of docs/theory/next-fit.md.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bulkq import progress
from bulkq.chains.generator import ENDLESS
from bulkq.errors import Remedy
from bulkq.limits import require, spend
from bulkq.model.checks import reachable
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import EPS, Floats, tail_sums
from bulkq.numerics.poisson import poisson_reach
from bulkq.solvers.embedded.bmap import Bmap
from bulkq.solvers.embedded.counting import CountingProcess
from bulkq.solvers.embedded.service_quadrature import jump_laws

REMEDY = ("use fewer seats or smaller requests", Remedy.SIMULATE)
DEPTH = 1e-18  # The chance of the services, and of the lines, that are too long to be followed.
CALL = 1e4  # The operations that one step of the interpreter is worth.
_FLOPS = 8  # A product of matrices does so many multiplications in the time of one operation.
_USUAL_SWEEPS = 30  # Of (Q3).


class OpenGroup:
    """A *state* is `phase * (max + 1) + size`, with size 0 if there is no open group. Time is counted in jumps.

    `joins` is J of (Q2), `grows` is U°, and `closes` is C from the `closers` to the `openings`, which are states.
    A *start* adds a service to the work. It is of a state's whole group, or after those, of a closer's group by the
    request that closes it. Each serves `served[start]` and leaves the opening `leaves[start]`, which is a row.
    """

    def __init__(self, queue: Queue) -> None:
        self.queue, self.bmap = queue, (bmap := Bmap(queue, queue.arrivals.sizes.largest))
        self.width = width = queue.rule.max + 1
        self.count = count = bmap.phases * width
        require("packing these requests", REMEDY, memory=100.0 * count**2, operations=40.0 * count**3 / _FLOPS)
        self.phase, self.size = np.divmod(np.arange(count), width)
        self.openings = np.flatnonzero(np.isin(self.size, np.append(0, bmap.sizes)))
        joins = np.zeros((bmap.phases, width, bmap.phases, width))
        closes = np.zeros((bmap.phases, width, bmap.phases, len(bmap.sizes) + 1))
        for place, (size, chances) in enumerate(zip(bmap.sizes, bmap.uk, strict=True)):
            fitting = np.arange(width - size)
            joins[:, fitting, :, fitting + size] = chances
            closes[:, width - size :, :, place + 1] = chances[:, None]
        self.joins, by_state = joins.reshape(count, count), closes.reshape(count, -1)
        self.grows = self.joins + np.kron(bmap.u0, np.eye(width))
        self.closers = np.flatnonzero(by_state.any(axis=1) & reachable(self.grows, self.size == 0))
        self.closes = by_state[self.closers]
        self.served = np.append(self.size, self.size[self.closers])
        self.leaves = np.vstack((self.phase[:, None] * width == self.openings, self.closes))
        self.closing = slice(count, None)  # The starts of the second kind.
        self.law = np.clip(self.served - queue.served_sizes.start, 0, len(queue.laws) - 1)  # Of each start.
        self.weights, self.dwell, quadrature = self._jumps()
        self.descent, moved = self._descent()
        self.error = quadrature + moved + 4 * EPS

    def _jumps(self) -> tuple[Floats, Floats, float]:
        """g^[0] and θ g^[1] of (E4) as `[law, jumps]`, and how far their sums are from 1 and θ E S."""
        laws, theta = self.queue.laws, self.bmap.theta
        end = max(float(law.atoms.values[-1]) if law.atoms is not None else law.reach(DEPTH) for law in laws)
        count = poisson_reach(min(theta * end, 1e15), DEPTH)
        renewing = (count * (len(self.closers) + 1)) ** 2 / 2  # (Q8)
        require("the longest services", Remedy.SIMULATE, operations=renewing + _USUAL_SWEEPS * self._sweep(count))
        weights, _ = jump_laws(laws, self.bmap.unbounded, end, count)
        totals, tails = weights.sum(axis=1, keepdims=True), tail_sums(weights.T).T
        count = max(int(np.count_nonzero(tails.max(axis=0) > DEPTH / 100)), 2)
        weights, dwell = weights[:, :count] / totals, np.pad(tails[:, 1:count], ((0, 0), (0, 1))) / totals
        misses = dwell.sum(axis=1) / [theta * law.mean for law in laws] - 1
        return weights, dwell, float(np.abs(misses).max() + np.abs(totals - 1).max())

    @cached_property
    def _sparse_cost(self) -> float:
        """The operations in one jump of one row, if only the entries that are not 0 count."""
        return 2.0 * (np.count_nonzero(self.grows) + len(self.closers) * self.count) + CALL

    def _sweep(self, jumps: int) -> float:
        """The operations in one sweep of (Q3)."""
        return jumps * (CALL / 2 + len(self.openings) * min(2 * self.count**2 / _FLOPS, self._sparse_cost))

    def step(self, descent: Floats) -> Callable[[Floats], Floats]:
        """The product of rows with I + Q / θ, which is sparse where requests are small beside the seats."""
        if 2 * self.count**2 / _FLOPS <= self._sparse_cost:
            return lambda rows: rows @ descent
        from scipy.sparse import csr_array

        columns = csr_array(descent.T)
        return lambda rows: (columns @ rows.T).T

    def _ends(self, descent: Floats, starts: slice) -> Floats:
        """E exp(Q S) for these starts: the state once the work that each one adds has run out again."""
        weights, leaves = self.weights[self.law[starts]], self.leaves[starts]
        jumps = weights.shape[1]
        memory = 8.0 * jumps * len(self.openings) * (self.count + len(leaves))
        spend("packing these requests", REMEDY, operations=self._sweep(jumps), memory=memory)
        powers, moved = np.empty((jumps, len(self.openings), self.count)), self.step(descent)
        powers[0] = np.eye(self.count)[self.openings]
        for jump in range(1, jumps):
            powers[jump] = moved(powers[jump - 1])
        ends = (weights[:, :, None] * leaves[:, None]).reshape(len(leaves), -1) @ powers.reshape(-1, self.count)
        return np.asarray(ends * (leaves.sum(axis=1) / ends.sum(axis=1))[:, None])  # Rounding must not leak.

    def _descent(self) -> tuple[Floats, float]:
        """I + Q / θ of (Q3), by substitution from services that take no time; and the distance still to go."""
        ends, moves = self.closes @ np.eye(self.count)[self.openings], [math.inf]
        while True:
            descent = self.grows.copy()
            descent[self.closers] += ends
            if moves[-1] <= 4 * EPS or (moves[-1] < 1e-13 and moves[-1] >= moves[-2]):
                return descent, moves[-1] * len(moves) / 16  # It took this many sweeps to cover sixteen digits.
            ends, earlier = self._ends(descent, self.closing), ends
            moves.append(float(np.abs(ends - earlier).sum(axis=1).max()))
            progress.report("packing requests")

    @cached_property
    def ends(self) -> Floats:
        """E exp(Q S) for every start."""
        return self._ends(self.descent, slice(None))

    @cached_property
    def descending(self) -> CountingProcess:
        """exp(Qy). The states are its phases, and its levels are independent copies."""
        source, target = np.nonzero(self.descent)
        moves = np.column_stack((source, target, 0 * source, 0 * source + ENDLESS, 0 * source))
        return CountingProcess(moves, self.descent[source, target], self.count, self.bmap.theta, slotted=False)

    @cached_property
    def growing(self) -> CountingProcess:
        """exp(T̂t), on `[phase, size]` with one more phase, in which a group that has closed keeps its size."""
        bmap, sizes, closed = self.bmap, self.size[self.closers], np.full(len(self.closers), self.bmap.phases)
        closing = np.column_stack((self.phase[self.closers], closed, sizes, sizes + 1, 0 * sizes))
        moves = np.vstack((bmap.unbounded.moves, closing, [bmap.phases, bmap.phases, 0, ENDLESS, 0]))
        chances = np.concatenate((bmap.unbounded.chances, self.closes.sum(axis=1), [1.0]))
        return CountingProcess(moves, chances, bmap.phases + 1, bmap.theta, slotted=False)
