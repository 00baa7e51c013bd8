"""What all distributions share, and the distribution that has a first axis of times."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, SupportsIndex, TypeVar, overload

import numpy as np

from bulkq.errors import ModelError
from bulkq.model.checks import whole
from bulkq.model.held import floats
from bulkq.model.inputs import Grid, Number, Time
from bulkq.numerics.arrays import Floats, Ints
from bulkq.results.drawing import BAND_LEVELS, draw_bands, draw_cdf, draw_pmf
from bulkq.results.recipe import Recipe
from bulkq.results.tabular import Row, Tabular, places, statistics

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Member = TypeVar("Member", bound="Distribution", covariant=True)


def as_points(values: object, times: bool = True) -> Floats:
    """The argument of `pmf`, `cdf` and the like, as an array. With `times`, timedeltas give their seconds."""
    points = floats(values, "the points at which a distribution is evaluated", times=times)
    if np.count_nonzero(points != points):
        raise ModelError("a distribution cannot be evaluated at NaN")
    return points


def shaped(function: Callable[[Floats], Floats], points: Floats) -> float | Floats:
    values = function(points.ravel()) if points.size else points
    return values.reshape(points.shape) if points.ndim else float(values[0])


def as_levels(values: object) -> Floats:
    levels = as_points(values, times=False)
    if (wrong := (levels < 0) | (levels > 1)).any():
        raise ModelError(f"a probability lies between 0 and 1, not at {levels[wrong][0]:g}", "write p99 as 0.99")
    return levels


class Answer(Tabular):
    """What results and distributions have in common."""

    error: float
    """The largest absolute error of any of its probabilities."""
    method: str = ""
    """The name of the method that made it. That of a result's field may differ from the result's."""

    @property
    def error_kind(self) -> str:
        """Whether `error` is a "bound" or an "estimate"."""
        # Every error but 0 rests in part on a model of rounding or on refinement.
        return "estimate" if self.error else "bound"


class Computed(Answer):
    """A distribution, or a stack of them.

    `_vet(order)` looks at a moment that rests on more of a heavy tail than the method followed. It gives that moment
    by another route, raises, or gives None if the method's own will do. What is `_lazy` holds unfinished work.
    """

    _lazy: bool = False
    _vet: Callable[[int], float | None] | None = None
    _recipe: Recipe | None = None

    def _sign(self, method: str, recipe: Callable[[], Recipe] | None) -> None:
        """Record the method, and if need be the way to make it again."""
        self.method = method
        self._recipe = recipe() if recipe and (self._lazy or self._vet) else None

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return super().__reduce_ex__(protocol) if self._recipe is None else (operator.call, (self._recipe,))


class Distribution(Computed):
    """A law on the non-negative numbers, with SciPy's method names.

    A number gives a float, and an array or a list gives an array of its shape.
    """

    mass: float = 1.0
    """The chance of a finite value: below 1 for what may never happen."""
    discrete: bool = False
    """Whether it is the law of a count."""

    def _sf(self, points: Floats) -> Floats:
        raise NotImplementedError

    def _guarded(self, points: Floats) -> Floats:
        """The sf at any points. A subclass whose `_sf` holds only at some deals with the others here."""
        return self._sf(points)

    def _cdf(self, points: Floats) -> Floats:
        return 1 - self._guarded(points)

    def _density(self, points: Floats) -> Floats:
        raise NotImplementedError

    def _isf(self, levels: Floats) -> Floats:
        raise NotImplementedError

    def _ppf(self, levels: Floats) -> Floats:
        return self._isf(1 - levels)

    def _moment(self, order: int) -> float:
        raise NotImplementedError

    @overload
    def cdf(self, x: Time) -> float: ...
    @overload
    def cdf(self, x: Grid[Time]) -> Floats: ...
    def cdf(self, x: Time | Grid[Time]) -> float | Floats:
        """The chance of a value of at most `x`."""
        return shaped(self._cdf, as_points(x, not self.discrete))

    @overload
    def sf(self, x: Time) -> float: ...
    @overload
    def sf(self, x: Grid[Time]) -> Floats: ...
    def sf(self, x: Time | Grid[Time]) -> float | Floats:
        """The chance of a value above `x`."""
        return shaped(self._guarded, as_points(x, not self.discrete))

    @overload
    def ppf(self, q: Number) -> float: ...
    @overload
    def ppf(self, q: Grid[Number]) -> Floats: ...
    def ppf(self, q: Number | Grid[Number]) -> float | Floats:
        """The least value whose `cdf` reaches `q`."""
        return shaped(self._ppf, as_levels(q))

    @overload
    def isf(self, q: Number) -> float: ...
    @overload
    def isf(self, q: Grid[Number]) -> Floats: ...
    def isf(self, q: Number | Grid[Number]) -> float | Floats:
        """The least value whose `sf` is at most `q`."""
        return shaped(self._isf, as_levels(q))

    def median(self) -> float:
        """The least value whose `cdf` reaches one half."""
        return self.ppf(0.5)

    def moment(self, order: int) -> float:
        """The mean of the value to this power; `inf` if there is none."""
        if whole(order, "the order of a moment") == 0:
            return 1.0
        if self.mass < 1:
            return math.inf
        vetted = self._vet(int(order)) if self._vet else None
        return float(self._moment(int(order))) if vetted is None else vetted

    def mean(self) -> float:
        """The mean; `inf` if there is none."""
        return self.moment(1)

    def _variance(self) -> float:
        """A subclass may have a way with less cancellation."""
        second = self.moment(2)
        return float(second if second == math.inf else max(second - self.mean() ** 2, 0.0))

    def var(self) -> float:
        """The variance; `inf` if there is none."""
        return Distribution._variance(self) if self._vet and self._vet(2) is not None else self._variance()

    def std(self) -> float:
        """The standard deviation."""
        return float(self.var() ** 0.5)

    def _bulk(self, low: float, high: float) -> Floats:
        """The values at these two shares of the mass. A simulation may have left some of that mass unfinished."""
        ends = self.ppf(np.array([low, high]) * self.mass)
        return ends if np.isfinite(ends).all() else self.ppf(np.array([low, high]) * self.cdf(1e300))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the pmf of a count, or the cdf of a duration since that shows atoms too. Returns the axes."""
        low, high = self._bulk(1e-4, 0.999 if self.discrete else 0.995)
        if self.discrete:
            counts = np.unique(np.linspace(low, high, 4000).round())
            return draw_pmf(ax, counts, self._density(counts))
        times = np.linspace(0, 1.05 * high or 1.0, 500)
        return draw_cdf(ax, times, self.cdf(times))

    def _table_title(self) -> str:
        return f"The distribution of a {'count' if self.discrete else 'duration'}"

    def _table_rows(self, brief: bool) -> list[Row]:
        """In full, the values that hold all but a millionth of the mass: every count, or 201 times."""
        if brief:
            return [statistics(self)]
        low, high = self._bulk(1e-6, 1 - 1e-6) if self.mass else (0, 0)
        points = np.arange(int(low), int(high) + 1) if self.discrete else np.linspace(0, high, 201)
        columns = {"value": points, **({"pmf": self._density(points * 1.0)} if self.discrete else {})}
        columns |= {"cdf": self.cdf(points), "sf": self.sf(points)}
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def __repr__(self) -> str:
        kind = "count" if self.discrete else "duration"
        return f"<distribution of a {kind}: mean {self.mean():.6g}, error {self.error:.1e} ({self.error_kind})>"


class Count(Distribution):
    """A law on the whole numbers."""

    discrete = True

    @overload
    def pmf(self, k: Number) -> float: ...
    @overload
    def pmf(self, k: Grid[Number]) -> Floats: ...
    def pmf(self, k: Number | Grid[Number]) -> float | Floats:
        """The chance of exactly `k`."""
        return shaped(self._density, as_points(k, times=False))


class Stack(Computed, Generic[Member]):
    """One distribution for each of several times. Time is the first axis of every answer."""

    _lazy = True

    def __init__(self, member: Callable[[int], Member], axis: Floats, label: str = "time") -> None:
        self._member, self.axis, self.label = member, axis, label
        self._members: dict[int, Member] = {}

    def __len__(self) -> int:
        return len(self.axis)

    def __getitem__(self, index: SupportsIndex) -> Member:
        index = range(len(self))[index]
        if index not in self._members:
            self._sign_member(index, member := self._member(index))
            self._members.setdefault(index, member)
        return self._members[index]

    def _sign_member(self, index: int, member: Distribution) -> None:
        member._vet = member._vet or self._vet
        recipe = self._recipe and partial(Recipe, operator.getitem, self._recipe, index)
        member._sign(member.method if member.method == "simulation" else self.method or member.method, recipe)

    def _sign(self, method: str, recipe: Callable[[], Recipe] | None) -> None:
        super()._sign(method, recipe)
        for index, member in list(self._members.items()):
            self._sign_member(index, member)

    def __iter__(self) -> Iterator[Member]:
        return (self[index] for index in range(len(self)))

    def take(self, order: Ints) -> Stack[Member]:
        """The members at these places."""
        return Stack(lambda index: self[order[index]], self.axis[order], self.label)

    def _each(self, name: str, *arguments: object) -> Floats:
        return np.array([getattr(member, name)(*arguments) for member in self])

    @property
    def error(self) -> float:  # type: ignore[override]
        """The largest absolute error of any probability at any time."""
        return max(member.error for member in self)

    @property
    def discrete(self) -> bool:
        """Whether these are laws of a count."""
        return self[0].discrete

    def pmf(self: Stack[Count], k: Number | Grid[Number]) -> Floats:
        """The chance that the count is exactly `k`, at each time."""
        return self._each("pmf", k)

    def pdf(self, x: Time | Grid[Time]) -> Floats:
        """The density of the duration at `x`, at each time."""
        return self._each("pdf", x)

    def cdf(self, x: Time | Grid[Time]) -> Floats:
        """The chance of a value of at most `x`, at each time."""
        return self._each("cdf", x)

    def sf(self, x: Time | Grid[Time]) -> Floats:
        """The chance of a value above `x`, at each time."""
        return self._each("sf", x)

    def ppf(self, q: Number | Grid[Number]) -> Floats:
        """The least value whose `cdf` reaches `q`, at each time."""
        return self._each("ppf", q)

    def isf(self, q: Number | Grid[Number]) -> Floats:
        """The least value whose `sf` is at most `q`, at each time."""
        return self._each("isf", q)

    def median(self) -> Floats:
        """The median at each time."""
        return self._each("median")

    def moment(self, order: int) -> Floats:
        """The mean of the value to this power, at each time."""
        return self._each("moment", order)

    def mean(self) -> Floats:
        """The mean at each time."""
        return self._each("mean")

    def var(self) -> Floats:
        """The variance at each time."""
        return self._each("var")

    def std(self) -> Floats:
        """The standard deviation at each time."""
        return self._each("std")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the mean, the median and percentile bands against time. Returns the axes."""
        measure = "count" if self.discrete else "time"
        return draw_bands(ax, self.axis, self.mean(), self.ppf(BAND_LEVELS), xlabel=self.label, ylabel=measure)

    def _table_title(self) -> str:
        return f"{len(self)} distributions by {self.label}"

    def _table_rows(self, brief: bool) -> list[Row]:
        return [{self.label: self.axis[place].item()} | statistics(self[place]) for place in places(len(self), brief)]

    def __repr__(self) -> str:
        return f"<{len(self)} distributions by {self.label}, error {self.error:.1e} ({self.error_kind})>"
