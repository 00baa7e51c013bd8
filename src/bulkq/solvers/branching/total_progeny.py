"""The batches and customers in a busy period, by the hitting-time theorem; the chance that it ends; and its moments.

G is the pgf of the size of a batch, and A that of the batches that arrive during one service.
Equations (B2) to (B6) of docs/theory/branching.md.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bulkq import progress
from bulkq.lazy import Once
from bulkq.limits import require
from bulkq.model.arrivals import Bernoulli
from bulkq.model.features import ANY_LAW, F, Scope
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import EPS, Floats, tail_sums
from bulkq.numerics.power_series import compose
from bulkq.results.counts import GrowingCounts
from bulkq.solvers.branching.offspring import REMEDY, TAIL, offspring_pmf

Block = tuple[Floats, float]  # Consecutive probabilities, and the error in their sum.
_FIRST = 32  # Counts in the first block. Each later one is as long as all before it.
_ONE_SIZE = Scope(ANY_LAW | {F.BATCH_ARRIVALS, F.BERNOULLI})  # The customers are a multiple of the batches.
_ALIASED, _DROPPED = 32, 48  # In (B4), aliasing and the terms that are dropped are below exp(-these).


class Series(NamedTuple):
    """For a busy period begun by a `batch`, the series of m - 1; and by one `customer`, that of log B."""

    batch: Floats
    customer: Floats


def _threshold(passed: Callable[[float], bool], bits: int) -> float:
    """The last x in [0, 1), to so many bits, before a condition starts to hold."""
    return bisect_left(range(1, 2**bits), True, key=lambda k: passed(k / 2**bits)) / 2**bits


def pgf(pmf: Floats, points: np.ndarray) -> np.ndarray:
    """The generating function of `pmf` at these points."""
    held = np.flatnonzero(pmf)
    if 30 * len(held) < len(pmf):
        return sum((pmf[power] * points**power for power in held), np.zeros_like(points))
    return np.asarray(np.polynomial.polynomial.polyval(points, pmf))


def _lagrange(outer: Floats, inner: Floats, root: Floats, low: int, high: int) -> Block:
    """[z^(n-1)] root'(z) outer(inner(z))^n / n for n from `low` up to `high`, by the trapezoid rule (B4)."""
    size, damping = 1 << (_ALIASED // 2 * high - 1).bit_length(), 2 / high  # The radius is exp(-damping).
    require("this count", REMEDY, memory=40 * size)

    def on_circle(terms: Floats) -> np.ndarray:
        terms = terms[:high]
        return np.fft.rfft(terms * np.exp(-damping * np.arange(len(terms))), size)

    # |outer(w)| <= outer(|w|), so the powers are negligible wherever |inner| is below `least`: on most of the circle.
    least = _threshold(lambda x: outer @ x ** np.arange(len(outer)) >= math.exp(-_DROPPED / low), 40)
    values = on_circle(inner)
    live = np.flatnonzero(np.abs(values) >= least)
    require("this count", REMEDY, operations=len(live) * (2.0 * high + 20 * np.count_nonzero(outer)))
    # z root'(z) / size, doubled where a node stands for its conjugate too.
    weights = on_circle(root * np.arange(len(root)))[live] * np.where(live % (size // 2), 2, 1) / size
    ratios = pgf(outer, values[live])
    logs = np.log(np.where(ratios == 0, 1e-300, ratios)) + (damping + 2j * np.pi * live / size)  # Of φ(z) / z.
    # With n = low + side i + j, the sum over the nodes is one product of matrices.
    side = math.isqrt(high - low) + 1
    total = np.zeros((side, side))
    for first in range(0, len(live), 2048):
        part, steps = slice(first, first + 2048), np.arange(side)[:, None]
        total += ((np.exp((low + side * steps) * logs[part]) * weights[part]) @ np.exp(steps * logs[part]).T).real
        progress.report("counting a busy period", first / len(live))
    # The n-th power has n times the rounding of its logarithm, which the division by n takes back.
    rounding = 8 * EPS * float(np.abs(weights) @ np.exp(np.maximum(low * logs.real, high * logs.real)))
    chances = total.ravel()[: high - low] / np.arange(low, high)
    return chances, rounding * (high - low) + math.exp(-_ALIASED) * math.log(high / low)


class TotalProgeny:
    """The busy period of a queue with one server that takes customers singly. Empty batches do not count."""

    def __init__(self, queue: Queue) -> None:
        self.queue, self.law, self._sizes = queue, queue.law(), queue.arrivals.sizes
        self.nonempty = float(self._sizes.sf(0))
        self.rate = queue.arrivals.batch_rate * self.nonempty
        self._slot = queue.arrivals.slot if isinstance(queue.arrivals, Bernoulli) else 0.0

    def sizes(self, count: float) -> Floats:
        """The chances of the batch sizes below `count`, without any negligible last ones."""
        count = min(count, self._sizes.reach(TAIL) + 1)
        require("the law of the batch size", "give it a shorter tail", states=count)
        return np.append(0.0, self._sizes.pmf(int(count))[1:] / self.nonempty)

    def sizes_within(self, units: int, none: float) -> Floats:
        """The sizes of batch that may bring fewer than so many `units`, if each member brings `none` by this chance."""
        return self.sizes((2 * units + 200) / max(1 - none, 1e-300))

    def _offspring(self, count: int) -> Floats:
        return offspring_pmf(self.law, self.rate, count, min(self.rate * self._slot, 1.0))

    @cached_property
    def mass(self) -> float:
        """The chance that it ends: the least x with x = G(A(x))."""
        if not self._offspring(1).any():
            return 0.0
        if self.queue.load <= 1 + 1e-15:
            return 1.0
        count = 1024
        while (mass := self._extinction(count)) is None:
            count *= 4
        return mass

    def _extinction(self, count: int) -> float | None:
        """(B5) in overload, from the first `count` terms of A and G. None if those are too few."""

        def chord(pmf: Floats) -> Callable[[float], float]:
            """y -> (1 - pgf(1 - y)) / y, which is Σ_j Pr(> j) (1 - y)^j."""
            more = tail_sums(np.append(pmf[1:], 1 - math.fsum(pmf) if len(pmf) >= count else 0.0))
            return lambda y: float(more @ np.exp(np.arange(len(more)) * math.log1p(-min(y, 1 - 1e-16))))

        require("the chance that a busy period ends", "move the load further from 1", states=20 * count)
        offspring, sizes = self._offspring(count), self.sizes(count)
        a, g = chord(offspring), chord(sizes)
        endless = _threshold(lambda y: (slope := a(y)) * g(slope * y) <= 1, 56)
        for pmf, y in ((offspring, endless), (sizes, endless * a(endless))):
            if len(pmf) >= count and count * y <= 45:  # The terms that were cut weigh up to exp(-count y).
                return None
        # One more step of the iteration gives a small chance its digits.
        each = offspring @ (1 - endless) ** np.arange(len(offspring))
        return 1 - endless if endless < 0.9 else float(sizes @ each ** np.arange(len(sizes)))

    def _series(self, field: str, order: int) -> Series | None:
        """Power series in s, by (B6); None if a term is infinite. For the duration, s is per mean service time.

        With K(s) the cumulant function of the arrivals in unit time, each bringing m, and B the mgf of a service:
        m = G(B(s + K)) for the duration, e^s G(B(K)) for batches and G(e^s B(K)) for customers.
        """
        timed, scale = field == "duration", self.law.mean
        ranks = range(1, order + 1)
        service = [self.law.moment(k) / scale**k / math.factorial(k) if timed or self.rate else 0.0 for k in ranks]
        sizes = [self._sizes.moment(k) / self.nonempty / math.factorial(k) for k in ranks]
        sizes = sizes if self.rate or field != "batches" else [0.0] * order
        if self.queue.load >= 1 - 1e-15 or math.inf in (*service, *sizes):
            return None
        # The series of log(1 + x), and of s itself.
        log, shift = np.array([0.0, *((-1) ** (k + 1) / k for k in ranks)]), np.eye(1, order + 1, 1)[0]
        series, chance = np.zeros(order + 1), self.rate * self._slot  # m - 1, found one term at a time.

        def one() -> Floats:
            begotten = compose(log, chance * series) / self._slot if self._slot else self.rate * series  # K
            return compose(log, compose(np.append(0.0, service), scale * begotten + shift * timed))  # log B

        for k in ranks:
            batch = compose(np.append(1.0, sizes), one() + shift * (field == "customers"))
            if field == "batches":
                batch = np.convolve(batch, [1 / math.factorial(j) for j in range(order + 1)])
            series[k] = batch[k] / (1 - self.queue.load)  # The right side also holds this term, times the load.
        return Series(series, one())

    def moment(self, field: str, order: int) -> float:
        """A moment of "duration", "batches" or "customers"."""
        if (series := self._series(field, order)) is None:
            return math.inf
        return float(series.batch[order]) * math.factorial(order) * (self.law.mean**order if field == "duration" else 1)

    def cumulants(self, order: int) -> Floats | None:
        """The series of the cumulant function of the duration, if it is begun by one customer."""
        series = self._series("duration", order)
        return None if series is None else series.customer

    def _block(self, field: str, low: int, high: int) -> Block:
        offspring = self._offspring(high)
        if field == "batches":  # (B2): [z^(n-1)] G(A(z))^n / n
            return _lagrange(self.sizes_within(high, offspring[0]), offspring, np.array([0.0, 1.0]), low, high)
        sizes = self.sizes(high)
        chances, error = _lagrange(offspring, sizes, sizes, low, high)  # (B3): [z^(n-1)] G'(z) A(G(z))^n / n
        possible = np.arange(low, high) % (np.gcd.reduce(np.flatnonzero(sizes)) or high) == 0
        return chances * possible, error

    def counts(self, field: str, tol: float, batches: Callable[[int, int], Block] | None = None) -> GrowingCounts:
        """The law of "batches" or "customers". `batches(low, high)` is another route to the former's pmf."""
        size = self._sizes.fixed if _ONE_SIZE.takes(self.queue) else None
        block = Once(batches or partial(self._block, "batches" if size else field))
        stride = size if size and field == "customers" else 1

        def extend(count: int) -> Block:
            require("this count", REMEDY, states=count)
            ends = [1] + [_FIRST << doublings for doublings in range((count // stride // _FIRST).bit_length())]
            parts, errors = zip(*(block(low, high) for low, high in pairwise(ends)), strict=True)
            spread = np.zeros(count)
            spread[stride::stride] = np.concatenate(parts)
            return spread, sum(errors)

        return GrowingCounts(extend, partial(self.moment, field), tol, first=_FIRST * stride, mass=self.mass)
