"""The matrices of the arrivals during one service, and how far they are followed.

Equations (E4) to (E7) of docs/theory/embedded.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from bulkq.chains.stationary import REMEDY
from bulkq.limits import require
from bulkq.model.laws import Law
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import EPS, NEGLIGIBLE, Floats, tail_sums
from bulkq.numerics.convolution import convolution_cost, convolve
from bulkq.numerics.poisson import poisson_reach
from bulkq.solvers.embedded.bmap import Bmap
from bulkq.solvers.embedded.counting import at_level
from bulkq.solvers.embedded.service_quadrature import jump_laws, points

_DEPTH = 46.0  # What is cut off is below exp(-_DEPTH) of the rest, even where the queue's own tail magnifies it.
_FARTHEST = 1e7  # Customers or jumps in one service, beyond which a tail is not even looked at.
_PERRON_ROOTS = 1500  # The operations to find them at every tilt, over the cube of the phases.
_RARE = 1e-30  # The chance of more jumps than are followed, where batches are too long to look at.


@dataclass(frozen=True)
class Extent:
    """How far to follow one service: in `time`, `jumps` and `levels`, with batches up to `largest`."""

    time: float
    jumps: int
    levels: int
    largest: int


def _log_mean(exponents: Floats, times: Floats, masses: Floats) -> Floats:
    """log E exp(κ S) for each κ in `exponents`, which is Λ of (E6)."""
    terms = np.multiply.outer(exponents, times) + np.log(masses)
    peaks = terms.max(axis=1)
    return np.asarray(peaks + np.log(np.exp(terms - peaks[:, None]).sum(axis=1)))


def _coarse(law: Law, end: float) -> tuple[Floats, Floats]:
    """The law as at most about 2000 times and masses, which is enough to choose a cut."""
    times, masses = points(law, end)
    if len(times) <= 2000:
        return times, masses
    bins = np.unique((2000 * np.sqrt(times / times.max())).astype(np.int64), return_inverse=True)[1]
    totals = np.bincount(bins, masses).astype(float)
    return np.bincount(bins, masses * times) / totals, totals


def _last_that_matters(log_masses: Floats, log_factors: Floats) -> int:
    """The last index whose tilted mass is within exp(-_DEPTH) of the largest, with a margin for those after it."""
    tilted = log_masses + log_factors
    return int(np.flatnonzero(tilted >= tilted.max() - _DEPTH - 4)[-1])


def _tail_tilt(bmap: Bmap, steepest: float, times: Floats, masses: Floats) -> float:
    """The root η of (E6), Λ(η) = bη for a full service, from above on three ever finer grids."""
    tilts = steepest * np.geomspace(1e-12, 1, 25)
    for _ in range(3):
        past_root = _log_mean(bmap.exponent(tilts), times, masses) - bmap.queue.rule.max * tilts > 1e-13
        place = int(past_root.argmax()) if past_root.any() else len(tilts) - 1
        tilts = np.linspace(tilts[max(place - 1, 0)], tilts[place], 12)
    return float(tilts[-1])


def extent(queue: Queue, laws: list[Law], tail: float = NEGLIGIBLE, *, tilted: bool = True) -> Extent:
    """Where the arrivals in a service are down to `tail`, or sooner if the queue's own tail makes them negligible."""
    widest = max(sizes.reach(tail) for _, sizes in queue.arrivals.streams)
    room = math.inf if queue.buffer is None else queue.buffer + queue.rule.max + 1
    if min(widest, room) > _FARTHEST / 10 and queue.arrivals.sizes.largest == math.inf:
        bmap = Bmap(queue, 1)  # However long the batches, a bounded service bounds the jumps.
        usual = max(law.support[1] for law in laws) * bmap.theta
        jumps = int(_FARTHEST) if usual > _FARTHEST else round(usual) + 1 if bmap.slot else poisson_reach(usual, _RARE)
        return Extent(math.inf, jumps, int(_FARTHEST), int(_FARTHEST))
    bmap = Bmap(queue, min(widest, room))
    ends = [float(law.atoms.values[-1]) if law.atoms is not None else law.reach(tail) for law in laws]
    if max(ends) * bmap.theta > _FARTHEST * 100:
        return Extent(math.inf, int(_FARTHEST), int(_FARTHEST), int(bmap.sizes[-1]))
    require("the arrivals in one service", REMEDY, operations=_PERRON_ROOTS * bmap.phases**3)
    rules = [_coarse(law, end) for law, end in zip(laws, ends, strict=True)]
    steepest = 600 / bmap.sizes[-1]  # Beyond this tilt exp overflows.
    tilt = _tail_tilt(bmap, steepest, *rules[-1]) if tilted and queue.load < 1 else 0.0
    times, masses = (np.concatenate(column) for column in zip(*rules, strict=True))
    order = np.argsort(times)
    times, masses = times[order], masses[order]
    time, largest, growth = max(ends), int(bmap.sizes[-1]), float(bmap.growth(np.array([tilt]))[0])
    if tilted:
        last = _last_that_matters(np.log(masses), bmap.exponent(np.array([tilt]))[0] * times)
        time = float(times[last + 1]) if last + 1 < len(times) else time
        # Every law is followed well past its own bulk, whatever the others outweigh it by.
        for law, end in zip(laws, ends, strict=True):
            time = max(time, min(end, law.reach(1e-20)) if law.atoms is None else end)
        chances = bmap.uk.sum(axis=(1, 2)) + 1e-300
        largest = int(bmap.sizes[_last_that_matters(np.log(chances), tilt * bmap.sizes)])
        times, masses = times[times <= time], masses[times <= time]
    jumps = round(time * bmap.theta) + 1 if bmap.slot else poisson_reach(time * bmap.theta, tail)
    if tilted and not bmap.slot:
        jumps = min(jumps, poisson_reach(time * bmap.theta * math.exp(min(growth, 30)), math.exp(-_DEPTH)))
    # Chernoff's bound (E7): `heights` are Λ(η) and then Λ(η + ζ), for each ζ in `steps`.
    steps = steepest * np.geomspace(1e-9, 1, 50)
    steps = steps[tilt + steps <= 1.15 * steepest]
    heights = _log_mean(bmap.exponent(np.append(tilt, tilt + steps)), times, masses)

    def bound(exponents: Floats, slopes: Floats) -> float:
        best = (exponents / slopes).argmin()
        return float((exponents[best] + bmap.head_start(tilt + steps[best])) / slopes[best])

    levels = min(bound(heights[1:] - math.log(tail), tilt + steps), float(jumps) * largest)
    if tilted:
        spare = _DEPTH + math.log(len(laws) / min(queue.load, 1.0))
        levels = min(levels, bound(heights[1:] - heights[0] + spare, steps))
    return Extent(time, jumps, max(math.ceil(levels), largest) + 1, largest)


class Services:
    """For each of the queue's laws, the arrivals in a service that starts with nobody waiting.

    `ends` is A of (E5), the law as the service ends, and `dwell` is A^[1], the time in each state on the way. Both are
    `[law, phase before, phase after, number waiting]`. With `lump`, a longer tail is put on that count, and only lower
    counts can be trusted. If `saturated`, more jumps would change nothing, so the last weight stands for them all.
    """

    def __init__(self, queue: Queue, reach: Extent, lump: int | None = None) -> None:
        self.queue, self.laws = queue, queue.laws
        self.cap = queue.buffer if lump is None else lump
        room = math.inf if self.cap is None else self.cap + (queue.rule.max + 1 if lump is None else 0)
        self.bmap = bmap = Bmap(queue, min(reach.largest, room))
        self.counting = bmap.capped(self.cap, None if lump is None else False)
        self.levels = reach.levels if self.cap is None else min(reach.levels, self.cap + 1)
        require("the arrivals in one service", REMEDY, memory=24 * len(self.laws) * bmap.phases**2 * self.levels)
        count, time = reach.jumps, reach.time
        if self.cap is not None and count > 4 * self.cap + 2000:
            count = self.counting.settling(self.cap + 1, count)
        self.saturated = count < reach.jumps
        if self.saturated:
            time = min(time, (count if bmap.slot else poisson_reach(count, 1e-40)) / bmap.theta)
        length = poisson_reach(time * bmap.theta, 1e-40) if self.saturated else count
        ends, later = jump_laws(self.laws, self.counting, time, length)
        if self.saturated:
            ends[:, count - 1] = ends[:, count - 1 :].sum(axis=1) + later
        totals = ends[:, :count].sum(axis=1, keepdims=True)
        self._weights = {0: ends[:, :count] / totals}
        both = self.from_empty(np.concatenate((self.weights(0), self.weights(1))))
        self.ends, self.dwell = np.split(both, 2)
        means = np.array([law.mean for law in self.laws])
        # δ, the relative error in the load: `dwell` should add up to E S, and the weights to 1.
        self.error = float(np.abs(self.dwell.sum(axis=(2, 3)) / means[:, None] - 1).max() + np.abs(totals - 1).max())
        self.error += 4 * EPS  # The rounding of those sums.

    def weights(self, order: int) -> Floats:
        """g^[r] of (E4) for r = `order`, as `[law, jumps]`. Each order is the tail sums of the last, over θ."""
        if order not in self._weights:
            deeper = np.zeros_like(self._weights[0])
            deeper[:, :-1] = tail_sums(self.weights(order - 1).T)[1:].T / self.bmap.theta
            if self.saturated:
                totals = [self._binomial_moment(law, order) for law in self.laws]
                deeper[:, -1] = np.maximum(totals - deeper.sum(axis=1), 0.0)
            self._weights[order] = deeper
        return self._weights[order]

    def _binomial_moment(self, law: Law, order: int) -> float:
        """What the weights of this order add up to: E S^r / r!, or in slots of length Δ, E S (S − Δ) ... / r!."""
        factors = np.polynomial.polynomial.polyfromroots(np.arange(order) * (self.bmap.slot or 0.0))
        return math.fsum(f * law.moment(power) for power, f in enumerate(factors) if f) / math.factorial(order)

    def from_empty(self, weights: Floats) -> Floats:
        """The sum in (E5) from level 0, as `[row of weights, phase before, phase after, number waiting]`."""
        bmap = self.bmap
        if self.cap is None or (self.levels <= self.cap and not self.saturated):
            return bmap.gains(weights, self.levels).transpose(1, 0, 2, 3)
        starts = at_level(bmap.phases, self.levels, 0)
        return self.counting.mix(starts, weights[None], bmap.spread(weights.shape[1])).transpose(1, 0, 2, 3)

    def rows(self, order: int) -> Floats:
        """A^[r] of (E5) for r = `order`."""
        return (self.ends, self.dwell)[order] if order < 2 else self.from_empty(self.weights(order))

    def short(self, starts: Floats, rows: Floats) -> Floats:
        """Σ_{j<b} x̃_j A_j of (E12) and (E14), for services that take all of `starts[i, phase, number waiting]`."""
        sizes = self.queue.served_sizes
        low = starts[:, :, sizes.start : self.queue.rule.max]
        if len(self.laws) == 1:
            return np.tensordot(low.sum(axis=2), rows[0], 1)
        return np.tensordot(low.transpose(0, 2, 1), rows[: low.shape[2]], 2)

    def full(self, left: Floats, order: int, rows: Floats, tilt: float = 0.0) -> Floats:
        """x̃_b A_b of (E12) and (E14), from `left[i, phase, number left waiting]`.

        It is a convolution, with the overflow put on the buffer's last place, unless whole batches are lost.
        """
        buffer = self.queue.buffer
        left = left if buffer is None else left[:, :, : buffer + 1]
        count, phases, length = left.shape
        total = length + self.levels - 1
        if length == 1:
            return np.tensordot(left[:, :, 0], rows[-1], 1)
        if buffer is not None and total > buffer + 1 and self.bmap.whole:
            padded = np.pad(left, ((0, 0), (0, 0), (0, buffer + 1 - length)))
            return self.counting.mix(padded, self.weights(order)[None, -1:])[:, 0]
        work = count * phases**2 * convolution_cost(length, self.levels)
        require("the arrivals in one service", REMEDY, memory=16 * count * phases * total, operations=work)
        out = np.zeros((count, phases, total))
        for index, before in np.argwhere(left.any(axis=2)):
            for after in range(phases):
                out[index, after] += convolve(left[index, before], rows[-1, before, after], tilt)
        if buffer is not None and total > buffer + 1:
            out[:, :, buffer] = out[:, :, buffer:].sum(axis=2)
            return out[:, :, : buffer + 1]
        return out

    def departures(self, starts: Floats) -> Floats:
        """(E12): the law as a service ends, from each law `starts[i, phase, number waiting]` just before it starts."""
        capacity = self.queue.rule.max
        short = self.short(starts, self.ends)
        return overlay(short, self.full(starts[:, :, capacity:], 0, self.ends)) if starts.shape[2] > capacity else short


def overlay(*parts: Floats) -> Floats:
    """The sum of arrays whose last axes differ in length."""
    total = np.zeros((*parts[0].shape[:-1], max(part.shape[-1] for part in parts)))
    for part in parts:
        total[..., : part.shape[-1]] += part
    return total
