"""The types of what users pass in, for editors and type checkers. `held` and `checks` read the values.

Values of NumPy, SciPy, pandas and Polars are known by their methods, so that no checker needs those packages' stubs.
"""

from collections.abc import Iterable, Sequence
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

K = TypeVar("K", covariant=True)
V = TypeVar("V", covariant=True)
Given = TypeVar("Given", contravariant=True)


class Array(Protocol):
    """A NumPy array, or a column of pandas or Polars. The length tells it from a NumPy scalar."""

    def __array__(self) -> object: ...
    def __len__(self) -> int: ...


class Pairs(Protocol[K, V]):
    """A mapping. `Mapping` itself would refuse a `dict[int, float]` where keys may be any number."""

    def items(self) -> Iterable[tuple[K, V]]: ...


class PandasSeries(Protocol):
    """Its index holds the keys, whose type no checker knows."""

    @property
    def iloc(self) -> object: ...


class ScipyDistribution(Protocol):
    """Frozen, as `stats.lognorm(1)`, or new-style, as `stats.Uniform(a=1, b=2)`."""

    def support(self) -> object: ...


class Settled(Protocol[Given, V]):
    """The type of a dataclass field that takes a `Given`, and holds a `V` once `checks.settle` has run.

    Checkers read it as a descriptor, so the constructor and `dataclasses.replace` take the one type and the attribute
    has the other. At run time the field is plain, so its default needs a `type: ignore`.
    """

    def __get__(self, part: object, owner: object) -> V: ...
    def __set__(self, part: object, value: Given) -> None: ...


Number: TypeAlias = float | np.integer[Any] | np.floating[Any] | Fraction | Decimal  # A count may be 1e6, or math.inf.
Time: TypeAlias = Number | timedelta | np.timedelta64
Many: TypeAlias = Sequence[V] | Array
Grid: TypeAlias = Many[V | Many[V]]  # In one dimension or more.
Table: TypeAlias = Pairs[K, V] | PandasSeries
Times: TypeAlias = Time | Many[Time]
Initial: TypeAlias = Number | Table[Number, Number]  # A count, or {count: weight}.
Seed: TypeAlias = int | np.integer[Any] | np.random.Generator | None
