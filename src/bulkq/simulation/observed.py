"""Distributions that were observed in a simulation, with confidence intervals: (S10) of docs/theory/simulation.md."""

import math
import re
from dataclasses import dataclass
from functools import partial
from typing import Any, overload

import numpy as np

from bulkq.errors import ModelError
from bulkq.lazy import cached_property
from bulkq.model.inputs import Many, Time, Times
from bulkq.numerics.arrays import Floats, Ints
from bulkq.results.distribution import Count, Distribution, Stack, as_levels, as_points, shaped
from bulkq.simulation.intervals import Estimate, Interval, checked_confidence, margins, order_levels, unseen

SAME = 1e-9  # Times this close, relative to their size, differ by rounding alone.
_GROUPS = 512
_FEW = 30  # Observations in a tail, below which their number is far from normal.
_MOMENTS = ("mean", "std", "var")


@dataclass(frozen=True)
class Cells:
    """Weights spread evenly over rising ranges, from `lows` to `highs` inclusive.

    Neighbouring cells form `groups`, and `table` has each batch's weight in each. `sums` has each batch's weighted
    sum of values. There were about `trials` observations.
    """

    lows: Floats
    highs: Floats
    weights: Floats
    groups: Ints
    table: Floats
    sums: Floats
    variance: float
    trials: float

    @classmethod
    def of(cls, lows: Floats, highs: Floats, weights: Floats, batches: Ints, count: int, trials: float) -> "Cells":
        """From a list of observations, each in one of `count` batches."""
        lows, highs, batches, weights = (part[weights > 0] for part in (lows, highs, batches, weights))
        starts, first, cells = np.unique(lows, return_index=True, return_inverse=True)
        pooled = np.bincount(cells, weights)
        groups = np.arange(len(starts))
        if len(starts) > _GROUPS:  # Fine where the weight is, and in the tails too.
            levels = np.cumsum(pooled) / pooled.sum() + groups / len(starts)
            groups = np.unique((levels * _GROUPS / 2).astype(np.int64), return_inverse=True)[1]
        width = groups[-1] + 1
        table = np.bincount(batches * width + groups[cells], weights, count * width).reshape(count, width)
        values, variance = (lows + highs) / 2, math.inf
        if np.isfinite(starts[-1]):
            variance = float(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights))
        sums = np.bincount(batches, weights * values, count)
        return cls(starts, highs[first], pooled, groups, table, sums, variance, trials)


def tidied(times: Floats, known: Floats) -> Floats:
    """Times without the clock's rounding: one of the `known` times if that is meant, else 11 digits."""
    usual = (times > 1e-280) & (times < 1e280)
    scale = 10.0 ** (10 - np.floor(np.log10(np.where(usual, times, 1.0))))
    times = np.where(usual, np.round(times * scale) / scale, times)
    nearest = known[np.minimum(np.searchsorted(known, times * (1 - SAME)), len(known) - 1)]
    return np.where(np.abs(nearest - times) <= SAME * nearest, nearest, times)


def statistic_named(statistic: str, x: Any, discrete: bool) -> tuple[str, Any]:
    """The arguments of `interval`, checked, as the name of a method of a distribution and its point."""
    name = "p50" if statistic == "median" else str(statistic)
    percentile = re.fullmatch(r"p(100|\d?\d(\.\d+)?)", name)
    functions = ("cdf", "sf", "ppf", "isf", *(["pmf"] if discrete else []))
    if not (percentile or name in _MOMENTS or name in functions):
        remedy = f"choose mean, std, var, median, a percentile such as p99, {', '.join(functions)}"
        raise ModelError(f"no interval for {statistic!r}", remedy)
    if name in functions and x is None:
        raise ModelError(f'the interval of {name} needs a point, as in interval("{name}", 0.5)')
    if name not in functions and x is not None:
        raise ModelError(f"the interval of {statistic} takes no point", f"for a level, write confidence={x!r}")
    return ("ppf", float(f"{percentile[1]}e-2")) if percentile else (name, x)


class Observed(Distribution):
    """A simulated distribution. `error` is the longest arm of the 95% interval of any of its probabilities."""

    method, error_kind = "simulation", "estimate"

    def __init__(self, cells: Cells) -> None:
        self._cells, self._trials = cells, cells.trials
        self._lows, self._highs = cells.lows - self.discrete, cells.highs  # A count k stands for (k - 1, k].
        below = np.append(0.0, np.cumsum(cells.weights))
        self._below = below / below[-1]
        self._totals = cells.table.sum(axis=1)
        self._before = np.cumsum(cells.table, axis=1) - cells.table
        self.mass = 1.0 if np.isfinite(cells.highs[-1]) else float(self._below[-2])

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        chances = np.hstack([self._before, self._cells.table])
        return min(max(float(np.max(margins(chances, self._totals, 0.95))), unseen(self._cells.trials, 0.95)), 1.0)

    def _place(self, points: Floats) -> tuple[Ints, Floats]:
        """For each point, the last cell that starts by it, and the share of that cell which it has passed."""
        points = np.minimum(points, 1e300)
        points = np.floor(points) if self.discrete else np.maximum(points, -1e300) * (1 + SAME)
        cell = np.maximum(np.searchsorted(self._lows, points, side="left" if self.discrete else "right") - 1, 0)
        low, high = np.minimum(self._lows[cell], 1e301), np.minimum(self._highs[cell], 1e301)
        inside = (np.clip(points, low, high) - low) / np.where(high > low, high - low, 1.0)
        return cell, np.where(points >= high, 1.0, inside)

    def _cdf(self, points: Floats) -> Floats:
        cell, share = self._place(points)
        low, high = self._below[cell], self._below[cell + 1]
        return np.where(share == 1, high, np.minimum(low + share * (high - low), high))

    def _sf(self, points: Floats) -> Floats:
        return 1 - self._cdf(points)

    def _cell_at(self, levels: Floats | float) -> Ints:
        return np.minimum(np.searchsorted(self._below[1:], levels * (1 - 1e-14)), len(self._lows) - 1)

    def _ppf(self, levels: Floats) -> Floats:
        cell = self._cell_at(levels)
        values, spread = self._highs[cell], self._highs[cell] > self._cells.lows[cell]
        cell, levels = cell[spread], levels[spread]
        share = np.clip((levels - self._below[cell]) / np.maximum(np.diff(self._below)[cell], 1e-300), 1e-9, 1)
        values[spread] = self._lows[cell] + share * (self._highs[cell] - self._lows[cell])
        return np.ceil(values) if self.discrete else values

    def _isf(self, levels: Floats) -> Floats:
        return self._ppf(1 - levels)

    def _moment(self, order: int) -> float:
        cells = self._cells
        mean = float(cells.sums.sum() / self._totals.sum())
        if order <= 2:
            return mean if order == 1 else cells.variance + mean**2
        with np.errstate(over="ignore"):
            return float(np.average(((cells.lows + cells.highs) / 2) ** order, weights=cells.weights))

    def var(self) -> float:
        return self._cells.variance

    def pdf(self, x: Times) -> float | Floats:
        """A rough density of a duration: the slope of the cdf across a twentieth of `x`, or of the median if more."""

        def slope(points: Floats) -> Floats:
            near = np.clip(points, 0, 1e300)
            reach = np.maximum(near, self.ppf((self.cdf(0) + self.mass) / 2) or 1.0) / 40
            low, high = np.maximum(near - reach, 0), near + reach
            return np.asarray((self._cdf(high) - self._cdf(low)) / (high - low) * (points >= 0))

        return shaped(slope, as_points(x))

    def _density(self, points: Floats) -> Floats:
        return np.where(points == np.floor(points), self._cdf(points) - self._cdf(points - 1), 0.0)

    @overload
    def interval(self, statistic: str, x: Time | None = None, *, confidence: float = 0.95) -> Interval: ...
    @overload
    def interval(self, statistic: str, x: Many[Time], *, confidence: float = 0.95) -> tuple[Floats, Floats]: ...
    def interval(self, statistic: str, x: object = None, *, confidence: float = 0.95) -> tuple[object, object]:
        """The confidence interval of a statistic, as (low, high).

        It is "mean", "std", "var", "median" or a percentile such as "p99.9"; or else "cdf", "sf", "pmf", "ppf"
        or "isf" at `x`.
        """
        confidence = checked_confidence(confidence)
        name, x = statistic_named(statistic, x, self.discrete)
        if name in _MOMENTS:
            if self.mass < 1:
                return math.inf, math.inf
            low, high = Estimate.of(self._cells.sums if name == "mean" else self._squares, self._totals).interval(
                confidence
            )
            power = 0.5 if name == "std" else 1.0
            return low**power * (1 - SAME), high**power * (1 + SAME)
        if name in ("ppf", "isf"):
            points = as_levels(x) if name == "ppf" else 1 - as_levels(x)
            pairs = [self._quantile(level, confidence) for level in points.ravel()]
        else:
            points = as_points(x, not self.discrete)
            pairs = [self._chance(name, point, confidence) for point in points.ravel()]
        lows, highs = np.array(pairs).reshape(-1, 2).T
        return (lows.reshape(points.shape), highs.reshape(points.shape)) if points.ndim else pairs[0]

    @cached_property
    def _squares(self) -> Floats:
        """Each batch's share of the squares about the mean, taking the values within a group to be alike."""
        cells = self._cells
        squares = np.bincount(cells.groups, cells.weights * ((cells.lows + cells.highs) / 2 - self.mean()) ** 2)
        shares = cells.table @ (squares / np.bincount(cells.groups, cells.weights))
        return np.asarray(shares * (cells.variance * self._totals.sum() / (shares.sum() or 1.0)))

    def _estimate(self, statistic: str, x: Time | None = None) -> Estimate:
        """One figure with its interval. The arguments are those of `interval`, but for the names of percentiles."""
        value = getattr(self, statistic)(*([] if x is None else [x]))
        most = 1.0 if statistic in ("cdf", "sf", "pmf") else math.inf
        return Estimate.bounded(value, partial(self._bounds, statistic, x), most)

    def _chance_finite(self) -> Estimate:
        """The `mass`, with its interval."""
        return self._estimate("cdf", 1e300) if self.mass < 1 else Estimate.of(np.ones(2), np.ones(2), 1.0)

    def _glance(self) -> "Observed":
        """The run that a table shows. A law that is refined on demand has several."""
        return self

    def _bounds(self, statistic: str, x: Time | None, confidence: float) -> Interval:
        low, high = self.interval(statistic, x, confidence=confidence)
        return float(low), float(high)

    def _batches_below(self, cell: int, level: float) -> Floats:
        """Each batch's weight up to the place in this cell at which the pooled cdf is `level`."""
        groups = self._cells.groups
        group = groups[cell]
        low, high = self._below[np.searchsorted(groups, [group, group + 1])]
        share = (level - low) / (high - low) if high > low else 1.0
        return np.asarray(self._before[:, group] + share * self._cells.table[:, group])

    def _around(self, amounts: Floats, chance: float, confidence: float) -> Interval:
        below, above = margins(amounts, self._totals, confidence)
        least = unseen(self._cells.trials, confidence)
        return max(chance - max(float(below), least), 0.0), min(chance + max(float(above), least), 1.0)

    def _chance(self, name: str, point: float, confidence: float) -> Interval:
        if point < 0 or (name == "pmf" and point != np.floor(point)):
            return (1.0, 1.0) if name == "sf" else (0.0, 0.0)
        points = np.array([point, point - 1])
        (cells, shares), levels = self._place(points), self._cdf(points)
        amounts = self._batches_below(cells[0], levels[0])
        if name == "pmf":
            amounts = amounts - self._batches_below(cells[1], levels[1])
            return self._around(amounts, float(levels[0] - levels[1]), confidence)
        low, high = self._around(amounts, level := float(levels[0]), confidence)
        if 0 < shares[0] < 1:  # Where the weight lies inside a cell is not known.
            low = max(low - (level - float(self._below[cells[0]])), 0.0)
            high = min(high + (float(self._below[cells[0] + 1]) - level), 1.0)
        return (low, high) if name == "cdf" else (1 - high, 1 - low)

    def _quantile(self, level: float, confidence: float) -> Interval:
        """Woodruff's interval, (S10): the values at which the cdf is as far from `level` as it may be in error."""

        def reach(at: float, upper: bool) -> float:
            """The level of one end, by the error of the cdf where it is `at`."""
            cell = int(self._cell_at(at))
            edge = float(self._below[cell + upper])
            margin = edge - self._around(self._batches_below(cell, edge), edge, confidence)[not upper]
            if not (0 < edge < 1 and 0 < level < 1):
                return level + margin
            # Errors shrink with the tail they are in, so they are carried over on the scale of log odds.
            return level / (level + (1 - level) * math.exp(-np.clip(margin / (edge * (1 - edge)), -500, 500)))

        # The error that counts is the one at the interval's end, which is larger on the side of the tail.
        down, up = reach(level, False), reach(level, True)
        down, up = min(down, reach(down, False)), max(up, reach(up, True))
        if (trials := self._cells.trials) * level * (1 - level) < _FEW and 0 < level < 1:
            lowest, highest = order_levels(trials, level, confidence)
            down, up = min(down, lowest), max(up, highest)
        least = unseen(trials, confidence)
        low = 0.0 if level < least else float(self._cells.lows[self._cell_at(down)])
        high = math.inf if level > 1 - least else float(self._highs[self._cell_at(up)])
        return (low, high) if self.discrete else (low * (1 - SAME), high * (1 + SAME))


class ObservedCounts(Observed, Count):
    """A simulated distribution of a count."""


class ObservedStack(Stack[Observed]):
    """One simulated distribution for each of several times."""

    method, error_kind = "simulation", "estimate"

    def interval(self, statistic: str, x: Times | None = None, *, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """The confidence intervals of a statistic, as (lows, highs), with time as the first axis."""
        members: list[Any] = list(self)
        pairs = np.array([member.interval(statistic, x, confidence=confidence) for member in members])
        return pairs[:, 0], pairs[:, 1]
