"""How long a busy period lasts, under Poisson arrivals and any service law, by Takács's formula.

With W the work of a batch, dP(T = t) is the sum over n of P(n - 1 batches come by t) dW^{*n}(t) / n. That is exact
on a lattice. A continuous law is put on finer and finer lattices, keeping its mean, until the answer stays put.
"""

import math

import numpy as np
from scipy.special import xlogy

from bulkq import progress
from bulkq.errors import UnsupportedError
from bulkq.limits import require
from bulkq.numerics.arrays import Floats
from bulkq.numerics.lattice import common_step
from bulkq.results.durations import Duration
from bulkq.solvers.branching.family import Family, pgf

_REMEDY = "ask for a less extreme time or percentile, loosen tol, or try simulate()"
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Length(Duration):
    """The duration of the busy period of `family`. Each doubling of time has a table of its own."""

    def __init__(self, family: Family, tol: float) -> None:
        self._family, self._tol, law = family, tol, family.law
        self._step = None if law.atoms is None else common_step(law.atoms[0], law.mean / 2e4)
        self.error = min(tol, 1e-9) if self._step else tol
        self.mass, self.scale = family.mass, law.mean
        self._tables: dict[int, tuple[Floats, Floats, Floats]] = {}

    def _moment(self, order: int) -> float:
        return self._family.moment("duration", order)

    def _chances(self, step: float, cells: int) -> Floats:
        """The chance of each of the first multiples of `step`."""
        family, law = self._family, self._family.law
        size, means = 1 << (3 * cells - 1).bit_length(), family.rate * step * np.arange(cells)
        most = int(means[-1] + 8 * math.sqrt(means[-1]) + 12)
        require("this time", _REMEDY, operations=200.0 * size * most, memory=64 * size)
        if law.atoms is None:
            beyond = law.sf(step * (np.arange(cells)[:, None] + (_NODES + 1) / 2)) @ _WEIGHTS / 2
            service = -np.diff(beyond, prepend=1.0)
        else:
            places = np.minimum(np.rint(law.atoms[0] / step), cells).astype(np.int64)
            service = np.bincount(places, law.atoms[1]).astype(float)
        service = np.pad(service[:cells], (0, max(cells - len(service), 0)))
        damping = np.exp(-27 / size * np.arange(cells))
        sizes = family.sizes((2 * cells + 200) / max(1 - service[0], 1e-300))
        require("this time", _REMEDY, operations=10.0 * size * np.count_nonzero(sizes))
        work = pgf(sizes, np.fft.rfft(service * damping, size))
        total, power = np.zeros(cells), work.copy()
        for n in range(1, most + 1):
            near = slice(*np.searchsorted(means, [n - 8 * n**0.5 - 8, n + 8 * n**0.5 + 30]))
            weights = np.exp(xlogy(n - 1, means[near]) - means[near] - math.lgamma(n + 1))
            total[near] += weights * np.fft.irfft(power, size)[near]
            power *= work
            power[np.abs(power) < 1e-100] = 0.0  # Subnormal numbers are slow.
            progress.report("timing a busy period", n / most)
        return total / damping

    def _table(self, octave: int) -> tuple[Floats, Floats, Floats]:
        """Times up to the end of this octave, with the cdf and the density there."""
        if octave in self._tables:
            return self._tables[octave]
        end = self.scale * 2.0**octave
        table: tuple[Floats, Floats, Floats]
        if self._step:
            chances = self._chances(self._step, int(end / self._step) + 2)
            table = self._step * np.arange(len(chances), dtype=float), np.cumsum(chances), np.zeros(len(chances))
        elif self._family.law.atoms is not None:
            raise UnsupportedError(
                "the service times share no coarse step, so only the moments of duration are known: round them, "
                "or use simulate()"
            )
        else:
            cells, previous = max(512, 8 << max(octave, 0)), None
            while True:
                step = end / cells
                chances = self._chances(step, cells + 2)
                times, cdf = step * (np.arange(cells + 2, dtype=float) + 0.5), np.cumsum(chances)
                table = times, cdf, np.interp(times, times - step / 2, chances / step)
                late = slice(cells // 2 - 1, cells + 1)
                if previous and np.abs(np.interp(times, *previous) - cdf)[late].max() <= self._tol:
                    break
                cells, previous = 2 * cells, (times, cdf)
        self._tables[octave] = table
        return table

    def _curves(self, points: Floats) -> Floats:
        values, start = np.zeros((2, len(points))), self._family.law.support[0]
        inside = (points > 0) & (points >= start * (1 - 1e-12))
        octaves = np.ceil(np.log2(np.clip(points, 1e-100 * self.scale, None)) - math.log2(self.scale))
        if self._step:
            octaves, inside = np.maximum(octaves, 0), np.ones(len(points), bool)
        ended = 3
        while ended < octaves.max() and self.mass - self._table(ended)[1][-1] > self.error / 2:
            ended += 1
        values[0, octaves > ended] = self.mass
        for octave in np.unique(octaves[inside & (octaves <= ended)]):
            (times, cdf, pdf), chosen = self._table(int(octave)), inside & (octaves == octave)
            if self._step:
                values[0, chosen] = cdf[(points[chosen] / self._step * (1 + 1e-12)).astype(np.int64)]
            else:
                values[:, chosen] = np.interp(points[chosen], times, cdf), np.interp(points[chosen], times, pdf)
        return values

    def _sf(self, points: Floats) -> Floats:
        return np.asarray(1 - self._curves(points)[0])

    def _density(self, points: Floats) -> Floats:
        return np.asarray(self._curves(points)[1])

    def _isf(self, levels: Floats) -> Floats:
        found = super()._isf(levels)
        return found if self._step is None else np.round(found / self._step) * self._step
