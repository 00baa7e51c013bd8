"""Simulated fields whose figures are refined as they are read."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bulkq.model.checks import whole
from bulkq.numerics.arrays import Floats
from bulkq.results.distribution import Count, Distribution, as_levels, as_points
from bulkq.results.record import Result
from bulkq.simulation.intervals import Estimate, Estimates, Interval, unseen
from bulkq.simulation.observed import Observed, statistic_named
from bulkq.simulation.stages import Ladder, briefly, shortfall

_PROBED = 9  # So many of an array's points decide how long its run is.


def refined_number(ladder: Ladder, read: Callable[[Result], Estimate], rare: bool) -> Estimate:
    """A field that is one number. If it is the chance of something that may be `rare`, it is never given as 0."""
    return ladder.climb(
        lambda seen: read(seen).never_zero() if rare else read(seen), partial(shortfall, rtol=ladder.rtol)
    )


def _up_to(typical: float, trials: float, confidence: float) -> Interval:
    return 0.0, typical * unseen(trials, confidence)


class Refined(Distribution):
    """A simulated distribution. Each figure is an `Estimate`, from a run just long enough to bring it within `rtol`.

    An array of figures comes from one run. `error` is the longest arm of the 95% interval of any probability.
    """

    method, error_kind, _lazy = "simulation", "estimate", True

    def __init__(self, ladder: Ladder, read: Callable[[Result], Observed], typical: float = 0.0) -> None:
        """If a run sees only zeros, a value of this `typical` size may yet have been too rare to show."""
        self._ladder, self._read, self._typical = ladder, read, typical

    def _estimate(self, law: Observed, statistic: str, x: float | None) -> Estimate:
        figure = law._estimate(statistic, x)
        if statistic == "mean" and not figure:
            figure = Estimate.bounded(0.0, partial(_up_to, self._typical, law._trials))
        return figure if statistic in ("ppf", "isf") else figure.never_zero()

    def _law_for(self, statistic: str, x: Any = None) -> Observed:
        """The first run in which this statistic is good enough, at each point of `x`."""
        quantile = statistic in ("ppf", "isf")
        points: Any = [None]
        if x is not None:
            points = np.unique(as_levels(x) if quantile else as_points(x, not self.discrete))
            points = points[np.unique(np.linspace(0, len(points) - 1, min(len(points), _PROBED)).astype(int))]
        grain = float(quantile and self.discrete)

        def need(law: Observed) -> float:
            figures = (self._estimate(law, statistic, point) for point in points)
            return max((shortfall(figure, self._ladder.rtol, grain) for figure in figures), default=0.0)

        return self._ladder.climb(self._read, need)

    def _figure(self, statistic: str, x: Any = None) -> Any:
        law = self._law_for(statistic, x)
        return getattr(law, statistic)(x) if np.ndim(x) else self._estimate(law, statistic, x)

    def _labelled(self, statistic: str, x: Any = None) -> Any:
        """As `_figure`, but an array says that it was simulated too."""
        if not np.ndim(x):
            return self._figure(statistic, x)
        law, points = self._law_for(statistic, x), as_points(x)
        figures = Estimates.of([self._estimate(law, statistic, point) for point in points.ravel()])
        return figures if points.ndim == 1 else figures.reshape(points.shape)

    def cdf(self, x: Any) -> Any:
        return self._figure("cdf", x)

    def sf(self, x: Any) -> Any:
        return self._figure("sf", x)

    def ppf(self, q: Any) -> Any:
        return self._figure("ppf", q)

    def isf(self, q: Any) -> Any:
        return self._figure("isf", q)

    def mean(self) -> Estimate:
        return self._figure("mean")

    def var(self) -> Estimate:
        return self._figure("var")

    def std(self) -> Estimate:
        return self._figure("std")

    def moment(self, order: int) -> float:
        """The mean of the value to this power. Past the first it has no interval, and is from the run behind `var`."""
        order = whole(order, "the order of a moment")
        return self.mean() if order == 1 else self._law_for("var").moment(order)

    def pdf(self, x: Any) -> Any:
        """A rough density of a duration, as for a run of fixed length."""
        return self._glance().pdf(x)

    def interval(self, statistic: str, x: Any = None, *, confidence: float = 0.95) -> Any:
        """The confidence interval of a statistic, as (low, high), from the run that gives the statistic itself.

        It is "mean", "std", "var", "median" or a percentile such as "p99.9"; or else "cdf", "sf", "pmf", "ppf"
        or "isf" at `x`.
        """
        statistic, x = statistic_named(statistic, x, self.discrete)
        if np.ndim(x):
            return self._law_for(statistic, x).interval(statistic, x, confidence=confidence)
        return self._figure(statistic, x).interval(confidence)

    def _glance(self) -> Observed:
        """The law as one modest run saw it, which is what tables and plots show."""
        with briefly():
            return self._law_for("ppf", [0.5, 0.99])

    @property
    def warnings(self) -> tuple[str, ...]:
        """What may make the intervals too narrow."""
        return self._ladder.latest.warnings

    @property
    def error(self) -> float:  # type: ignore[override]
        """A probability is read from a run that brings it within `rtol`, or else from a modest run at least."""
        rtol, first = self._ladder.rtol, self._ladder.climb(self._read, lambda law: 0.0)
        with briefly():
            return min(
                first.error, max(self._ladder.climb(self._read, lambda law: (law.error / rtol) ** 2).error, rtol)
            )

    @property
    def mass(self) -> Estimate:  # type: ignore[override]
        return refined_number(self._ladder, lambda seen: self._read(seen)._chance_finite(), rare=True)

    def plot(self, ax: Any = None) -> Any:
        return self._glance().plot(ax)

    def _table_rows(self, brief: bool) -> list[dict[str, Any]]:
        return self._glance()._table_rows(brief)

    def _density(self, points: Floats) -> Floats:
        return self._glance()._density(points)

    def __repr__(self) -> str:
        return repr(self._glance())


class RefinedCounts(Refined, Count):
    """A simulated distribution of a count, refined as it is read."""

    def pmf(self, k: Any) -> Any:
        return self._figure("pmf", k)
