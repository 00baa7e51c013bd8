"""The arrivals as a uniformized BMAP, and what they do to the number waiting under each rule of admission.

Equations (E1), (E3) and (E16) of docs/theory/embedded.md.
"""

import math
from functools import cached_property

import numpy as np

from bulkq import progress
from bulkq.chains.generator import ENDLESS
from bulkq.chains.stationary import REMEDY
from bulkq.limits import require, spend
from bulkq.model.arrivals import Bernoulli
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats, Ints, tail_sums
from bulkq.numerics.convolution import convolve
from bulkq.solvers.embedded.counting import CountingProcess, at_level

_SPARE_RATE = 1.0625  # With several phases, spare jumps keep U aperiodic.


class Bmap:
    """The matrices of (E1), from phase to phase: `u0` is U_0, and `uk[i]` is U_k for k = `sizes[i]`.

    Larger batches than `largest` count as that size.
    """

    def __init__(self, queue: Queue, largest: float) -> None:
        arrivals = queue.arrivals
        self.queue, self.phases = queue, len(arrivals.hidden)
        self.slot = arrivals.slot if isinstance(arrivals, Bernoulli) else None
        pmfs = [sizes.lumped(largest) for _, sizes in arrivals.streams]
        self.sizes: Ints = np.flatnonzero(np.bincount(np.concatenate([np.flatnonzero(pmf[1:]) + 1 for pmf in pmfs])))
        d0, dk = arrivals.hidden.copy(), np.zeros((len(self.sizes), self.phases, self.phases))
        # The rate, by phase, of the customers whom the lumping leaves out.
        self.shortfall = np.zeros(self.phases)
        for (rates, sizes), pmf in zip(arrivals.streams, pmfs, strict=True):
            held = np.flatnonzero(pmf[1:]) + 1
            d0 += pmf[0] * rates
            dk[np.searchsorted(self.sizes, held)] += pmf[held, None, None] * rates
            if largest < sizes.largest:
                self.shortfall += rates.sum(axis=1) * sizes.excess(int(largest))
        np.fill_diagonal(d0, 0.0)
        leaving = d0.sum(axis=1) + dk.sum(axis=(0, 2))  # Minus the diagonal of D_0.
        self.theta = 1 / self.slot if self.slot else float(leaving.max()) * (1.0 if self.phases == 1 else _SPARE_RATE)
        self.u0 = d0 / self.theta + np.diag(np.maximum(1 - leaving / self.theta, 0.0))  # I + D_0 / θ
        self.uk = dk / self.theta
        self.whole = queue.admission == "whole" and self.sizes[-1] > 1
        # How many counts can wait beside an idle server.
        self.idle_levels = int(min(queue.rule.min, math.inf if queue.buffer is None else queue.buffer + 1))
        # The most that one batch can put in a group which it opens and leaves short.
        self.largest_opening = max(min(int(self.sizes[-1]), self.idle_levels - 1), 1)
        self._powers: dict[int, Floats] = {}

    def spread(self, jumps: int) -> float | None:
        """For estimates of work: how many levels hold mass after so many jumps, if the count is binomial."""
        binomial = self.phases == len(self.sizes) == 1
        return 60 * int(self.sizes[0]) * math.sqrt(jumps * self.u0[0, 0]) + 2 if binomial else None

    def gains(self, weights: np.ndarray, width: int, before: slice = slice(None)) -> np.ndarray:
        """Σ_n `weights[row, n]` Uⁿ from level 0 with room for all, as `[phase before, row, phase, count]`.

        Counts from `width` on are dropped. The weights may be spectra, and `before` picks some phases.
        Each branch is a quicker way to the same sum as `unbounded.mix`.
        """
        count, starts = weights.shape[1], at_level(self.phases, width, 0)
        if self.phases == len(self.sizes) == 1 and not self.u0.any():  # Every jump brings the same.
            require("following arrivals", REMEDY, memory=2 * weights.itemsize * len(weights) * width)
            rows = np.zeros((len(weights), width), weights.dtype)
            reached = rows[:, :: self.sizes[0]][:, :count]
            reached[:] = weights[:, : reached.shape[1]]
            return rows[None, :, None]
        if self.phases == 1 and len(self.sizes) > 500 and len(weights) <= 8 and not np.iscomplexobj(weights):
            return np.array([self._compounded(row, width) for row in weights])[None, :, None]
        if len(weights) < 16 or count * max(starts.size, 1000) > 1e7:
            return self.unbounded.mix(starts[before].astype(weights.dtype), weights[None], self.spread(count))
        # Many rows share one table of the state after each number of jumps, which is kept for the next call.
        table = self._powers.get(width, starts[None])
        if len(table) < count:
            work = (count - len(table)) * self.phases * self.unbounded.cost(width)
            require("following arrivals", REMEDY, operations=work, memory=2 * count * starts.nbytes)
            later = [table[-1]]
            for _ in range(count - len(table)):
                later.append(self.unbounded.step(later[-1]))
            self._powers[width] = table = np.concatenate((table[:-1], later))
        require("following arrivals", REMEDY, memory=2 * weights.itemsize * len(weights) * starts.size)
        table = table[:count, before].reshape(count, -1)
        spend("following arrivals", REMEDY, operations=weights.itemsize / 40 * len(weights) * table.size)
        stride = int(1e9 / table.size) + 1
        rows = np.concatenate([weights[first : first + stride] @ table for first in range(0, len(weights), stride)])
        return rows.reshape(len(weights), -1, self.phases, width).transpose(1, 0, 2, 3)

    def _compounded(self, weights: Floats, width: int) -> Floats:
        """One row of `gains` by Horner's rule, where batches have so many sizes that convolutions are quicker."""
        step, total = np.bincount(np.append(0, self.sizes), np.append(self.u0, self.uk)), np.zeros(width)
        weights = np.trim_zeros(weights, "b")
        require("following arrivals", REMEDY, operations=3e3 * len(weights) * width, memory=200 * width)
        for done, weight in enumerate(weights[::-1]):
            total = convolve(total, step[:width])[:width]
            total[0] += weight
            progress.report("following arrivals", done / len(weights))
        return total

    def _process(self, *groups: tuple[Floats, Ints | int, Ints | int, Ints | int]) -> CountingProcess:
        """U_0 at every level, and groups of runs: each as its matrices, low levels, high levels and shifts."""
        tables, chances = [], []
        for matrices, *columns in ((self.u0[None], 0, ENDLESS, 0), *groups):
            run, source, target = np.nonzero(matrices)
            runs = [np.broadcast_to(column, len(matrices))[run] for column in columns]
            tables.append(np.column_stack((source, target, *runs)))
            chances.append(matrices[run, source, target])
        return CountingProcess(np.vstack(tables), np.hstack(chances), self.phases, self.theta, self.slot is not None)

    @cached_property
    def unbounded(self) -> CountingProcess:
        """P(t), with room for all."""
        return self._process((self.uk, 0, ENDLESS, self.sizes))

    def capped(self, room: int | None, whole: bool | None = None) -> CountingProcess:
        """P_c(t), with the server busy and c = `room` places. A batch that overflows is cut, or if `whole` is lost."""
        if room is None:
            return self.unbounded
        fits, spare = self.sizes <= room, np.arange(min(self.sizes[-1], room + 1))
        excess = tail_sums(self.uk)[np.searchsorted(self.sizes, spare, side="right")]
        taken = 0 if (self.whole if whole is None else whole) else spare
        admitted = (self.uk[fits], 0, room + 1 - self.sizes[fits], self.sizes[fits])
        return self._process(admitted, (excess, room - spare, room - spare + 1, taken))

    @cached_property
    def _idle_admissions(self) -> Ints:
        require("this model", REMEDY, memory=100 * self.idle_levels * self.uk.size)
        return self.queue.admitted(np.arange(self.idle_levels)[:, None], self.sizes)

    @cached_property
    def idle(self) -> CountingProcess:
        """With the server idle, where `Queue.admitted` decides. A count of `min` or more starts a service."""
        if self.queue.buffer is None or (self._idle_admissions == self.sizes).all():
            return self.unbounded
        levels = np.repeat(np.arange(self.idle_levels), len(self.sizes))
        matrices = np.tile(self.uk, (self.idle_levels, 1, 1))
        return self._process((matrices, levels, levels + 1, self._idle_admissions.ravel()))

    def refused(self, busy: Floats, idle: Floats) -> float:
        """The customers lost in (E16), from the time spent in each `[phase, number waiting]` of a finite buffer."""
        assert self.queue.buffer is not None
        rates = self.uk.sum(axis=2) * self.theta
        larger = np.zeros((self.sizes[-1] + 1, self.phases))
        larger[self.sizes - 1] = rates
        larger = tail_sums(larger)  # The rate of batches larger than each room.
        lost = tail_sums(larger) + (np.arange(len(larger))[:, None] * larger if self.whole else 0.0)
        rooms = self.queue.buffer - np.arange(busy.shape[1])
        total = (busy.T * lost.take(rooms, axis=0, mode="clip")).sum()
        total += (idle.T * ((self.sizes - self._idle_admissions) @ rates)).sum()
        if self.sizes[-1] > self.queue.buffer + self.queue.rule.max:
            total += self.shortfall @ (busy.sum(axis=1) + idle.sum(axis=1))
        return float(total)

    def _tilted(self, tilts: Floats) -> Floats:
        """U_0 + Σ_k U_k exp(ηk) for each tilt η."""
        return self.u0 + np.tensordot(np.exp(np.multiply.outer(tilts, self.sizes)), self.uk, 1)

    def head_start(self, tilt: float) -> float:
        """s(η) of (E7): the most that the phase at the start adds to log E exp(η count), over any time."""
        if self.phases == 1:
            return 0.0
        values, vectors = np.linalg.eig(self._tilted(np.array([tilt]))[0])
        right = np.abs(vectors[:, values.real.argmax()])
        return math.log(right.max() / max(right.min(), 1e-300))

    def growth(self, tilts: Floats) -> Floats:
        """log χ(η) of (E3) for each tilt η, where χ is the Perron root of the tilted matrix."""
        matrices = self._tilted(tilts)
        if self.phases == 1:
            largest, left = matrices[:, 0, 0], np.ones((len(tilts), 1))
        else:
            values, vectors = np.linalg.eig(matrices.transpose(0, 2, 1))
            largest = values.real.max(axis=1)
            left = np.abs(vectors[np.arange(len(tilts)), :, values.real.argmax(axis=1)])
        # Near 1 the eigenvalue has lost the digits of its excess, which its left vector gives without subtraction.
        gains = np.expm1(np.multiply.outer(tilts, self.sizes)) @ self.uk.sum(axis=2)
        excess = np.clip((left * gains).sum(axis=1) / left.sum(axis=1), -0.5, 0.5)
        with np.errstate(divide="ignore"):
            return np.where(np.abs(largest - 1) < 1e-3, np.log1p(excess), np.log(np.maximum(largest, 0.0)))

    def exponent(self, tilts: Floats) -> Floats:
        """κ(η) of (E3): the rate at which E exp(η count) grows with time."""
        growth = self.growth(tilts)
        return self.theta * (growth if self.slot else np.expm1(np.minimum(growth, 200.0)))

    def time_to_bring(self, count: int, tol: float) -> float:
        """A time within which so many customers come, but for a chance of `tol`. The bound is Chernoff's."""
        tilts, depth = -np.geomspace(0.01, 5, 30), 3 * (self.phases > 1) - math.log(tol)
        return float(((depth - tilts * count) / np.maximum(-self.exponent(tilts), 1e-300)).min())
