"""What all distributions of a duration share."""

import math
from typing import overload

import numpy as np

from bulkq.model.inputs import Grid, Time
from bulkq.numerics.arrays import Floats
from bulkq.results.distribution import Distribution, as_points, shaped

_ROUNDING = 1e-12  # A level this near the atom at 0, in relative terms, is taken to be on it.
_FAN = 15  # Points tried at once in each bracket.
_AROUND = np.concatenate((-np.geomspace(0.05, 1e-9, _FAN // 2), [0.0], np.geomspace(1e-9, 0.05, _FAN // 2)))


class Duration(Distribution):
    """A law of time, which may have atoms. A subclass gives `_sf`, `_density`, `_moment` and a typical `scale`.

    `_sf` and `_density` see only finite times from 0 up.
    """

    scale: float
    """A typical time, from which searches start."""
    longest: float = math.inf
    """The largest value there can be."""

    @overload
    def pdf(self, x: Time) -> float: ...
    @overload
    def pdf(self, x: Grid[Time]) -> Floats: ...
    def pdf(self, x: Time | Grid[Time]) -> float | Floats:
        """The density at `x` of the part that is not atoms; `cdf(0)` is the chance of no time at all."""

        def density(points: Floats) -> Floats:
            values, inside = np.zeros(len(points)), (points >= 0) & (points < self.longest)
            if inside.any():
                values[inside] = np.maximum(self._density(points[inside]), 0.0)
            return values

        return shaped(density, as_points(x))

    def _guarded(self, points: Floats) -> Floats:
        values, inside = np.where(points < 0, 1.0, 1 - self.mass), (points >= 0) & (points < self.longest)
        if inside.any():
            order = np.flatnonzero(inside)[np.argsort(points[inside])]
            # Rounding must not let a distribution function fall.
            values[order] = np.minimum.accumulate(np.clip(self._sf(points[order]), 1 - self.mass, 1.0))
        return values

    def _isf(self, levels: Floats) -> Floats:
        found = np.where(levels < 1 - self.mass, math.inf, self.longest)
        later = self._guarded(np.zeros(1))[0]
        found[at_once := levels >= later - _ROUNDING * min(later, 1 - later)] = 0.0
        if (open_ := (levels > 1 - self.mass) & ~at_once).any():
            found[open_] = self._search(levels[open_])
        return found

    def _guess(self, levels: Floats) -> float:
        """A time from which to seek these levels by doubling."""
        return self.scale

    def _search(self, levels: Floats) -> Floats:
        """The least times at which the sf is down to these levels. Only brackets are used, so atoms do no harm."""
        low, high = np.zeros(len(levels)), np.full(len(levels), self._guess(levels))
        while (short := (self._guarded(high) > levels) & (high < 1e300)).any():
            low[short], high[short] = high[short], 2 * high[short]
        even, rows = np.linspace(0, 1, _FAN + 2)[1:-1], np.arange(len(levels))[:, None]
        ends, heights = np.column_stack((low, high)), self._guarded(np.concatenate((low, high))).reshape(2, -1).T
        smooth = np.zeros((len(levels), 1), bool)
        for _ in range(80):
            widths, drops = np.diff(ends), -np.diff(heights)
            if ((widths <= 4e-16 * ends[:, 1:]) | (drops <= 4e-15 * heights[:, :1])).all():
                break
            # Where the sf has been falling evenly, the points crowd around where a straight line meets the level.
            aimed = np.clip((heights[:, :1] - levels[:, None]) / np.maximum(drops, 1e-300) + _AROUND, 0, 1)
            tried = np.hstack((ends[:, :1], ends[:, :1] + widths * np.where(smooth, aimed, even), ends[:, 1:]))
            values = self._guarded(tried[:, 1:-1].ravel()).reshape(len(levels), -1)
            chosen = (values > levels[:, None]).sum(axis=1)[:, None] + np.arange(2)
            ends, heights = tried[rows, chosen], np.hstack((heights[:, :1], values, heights[:, 1:]))[rows, chosen]
            smooth = (-np.diff(heights) < 0.3 * drops) & (np.diff(ends) < 0.3 * widths)
        return np.where(ends[:, 1] < 1e300, ends[:, 1], math.inf)
