"""Exact laws that work out each figure as it is read, with the simulator behind them for one that meets a limit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bulkq.numerics.arrays import Floats
from bulkq.results.distribution import Count, Distribution
from bulkq.results.durations import Duration

# Gives what its first argument reads from the exact law, or else what its second reads from the simulated one.
Either = Callable[[Callable[[Any], Any], Callable[[Any], Any]], Any]


class Backed(Distribution):
    """It has the `method` and `error` of the exact law. A figure that had to be simulated is an `Estimate`."""

    _lazy = True

    def __init__(self, law: Distribution, either: Either) -> None:
        self._law, self._either = law, either
        self.method, self.error, self.mass = law.method, law.error, law.mass

    def _figure(self, statistic: str, *x: Any) -> Any:
        return self._either(lambda law: getattr(law, statistic)(*x), lambda law: law._labelled(statistic, *x))

    def cdf(self, x: Any) -> Any:
        return self._figure("cdf", x)

    def sf(self, x: Any) -> Any:
        return self._figure("sf", x)

    def ppf(self, q: Any) -> Any:
        return self._figure("ppf", q)

    def isf(self, q: Any) -> Any:
        return self._figure("isf", q)

    def mean(self) -> Any:
        return self._figure("mean")

    def var(self) -> Any:
        return self._figure("var")

    def std(self) -> Any:
        return self._figure("std")

    def moment(self, order: int) -> float:
        """Past the first, a simulated moment has no interval to mark it, so only an exact one is given."""
        return self.mean() if np.array_equal(order, 1) else self._law.moment(order)


class _BackedCounts(Backed, Count):
    def pmf(self, k: Any) -> Any:
        return self._figure("pmf", k)

    def _density(self, points: Floats) -> Floats:
        return np.asarray(self.pmf(points))


class _BackedDuration(Backed, Duration):
    _law: Duration

    def __init__(self, law: Duration, either: Either) -> None:
        super().__init__(law, either)
        self.scale, self.longest = law.scale, law.longest

    def pdf(self, x: Any) -> Any:
        return self._law.pdf(x)


def backed(law: Distribution, either: Either) -> Distribution:
    return _BackedDuration(law, either) if isinstance(law, Duration) else _BackedCounts(law, either)
