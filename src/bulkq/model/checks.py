"""Validation shared by the parts of a model. Every message names the field."""

import math
import secrets
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, NoReturn, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bulkq.errors import ModelError
from bulkq.model import held
from bulkq.numerics.arrays import Floats

K = TypeVar("K")
V = TypeVar("V")
Matrix = tuple[tuple[float, ...], ...]
# Floats hold every whole number up to here.
LARGEST_WHOLE = 2**53


class FrozenDict(dict[K, V]):
    """A dict that cannot change, and so can be hashed."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("a model is frozen: build a changed copy with dataclasses.replace")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse  # type: ignore[assignment]

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


@dataclass_transform(frozen_default=True)
def frozen(kind: type[V]) -> type[V]:
    """`dataclass(frozen=True)`. Under that name itself, mypy would not read a `Settled` field that has no default."""
    return dataclass(frozen=True)(kind)


def described(part: Any, *later: str) -> str:
    """The repr of a dataclass, without those `later` fields that are at their defaults.

    A checkpoint of format 1 knows a model by this text, so a field that was added since must not change it.
    """
    values = ((field, getattr(part, field.name)) for field in fields(part))
    shown = (f"{field.name}={value!r}" for field, value in values if field.name not in later or value != field.default)
    return f"{type(part).__qualname__}({', '.join(shown)})"


def settle(part: object, **values: object) -> None:
    """Store checked values on a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(part, name, value)


def number(value: object, field: str, *, positive: bool = False) -> float:
    """A finite number that is at least 0, or above it."""
    if (amount := held.real(value)) is None:
        raise ModelError(f"{field} must be a number, not {value!r}")
    if not 0 <= amount < math.inf or (positive and amount == 0):
        raise ModelError(f"{field} must be finite and {'above' if positive else 'at least'} 0, not {amount:g}")
    return amount


def duration(value: object, field: str, *, positive: bool = False) -> float:
    """As `number`, for a time: a timedelta gives its seconds."""
    if (amount := held.real(value, times=True)) is None:
        raise ModelError(f"{field} must be a number or a timedelta of fixed length, not {value!r}")
    return number(amount, field, positive=positive)


def fraction(value: object, field: str) -> float:
    """A probability that is neither 0 nor 1."""
    chance = number(value, field, positive=True)
    if chance >= 1:
        raise ModelError(f"{field} is a probability, so it must be below 1, not {value}")
    return chance


def whole(value: Any, field: str, least: int = 0) -> int:
    """A whole number no smaller than `least`."""
    amount = value if type(value) is int else held.real(value)
    if amount is None or not least <= amount < math.inf or value != int(value):
        raise ModelError(f"{field} must be a whole number, at least {least}, not {value!r}")
    if int(value) > LARGEST_WHOLE:
        raise ModelError(f"{field} must be at most 2**53, not {value!r}")
    return int(value)


def choice(value: object, field: str, options: Sequence[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ModelError(f"{field} must be {' or '.join(map(repr, options))}, not {value!r}")
    return value


def array(value: object, field: str, dimensions: int, *, signed: bool = False, times: bool = False) -> Floats:
    """A non-empty list, or square matrix, of finite numbers. With `times`, timedeltas give their seconds."""
    shape = "list" if dimensions == 1 else "square matrix"
    result = held.floats(value, field, times=times)
    if result.ndim != dimensions or not result.size or len(set(result.shape)) > 1:
        raise ModelError(f"{field} must be a non-empty {shape} of numbers, but its shape is {result.shape}")
    flat = result.ravel()
    if not (flat[flat.argmin()] >= (-sys.float_info.max if signed else 0) and flat[flat.argmax()] < np.inf):
        wrong = ~np.isfinite(result) | ((result < 0) & (not signed))
        raise ModelError(f"{field} must be finite{'' if signed else ' and at least 0'}, not {result[wrong][0]}")
    return result


def points(given: object, field: str, *, times: bool = False) -> tuple[Floats, bool]:
    """A number or a list of them, as an array; and whether it was a single number."""
    values = held.floats(given, field, times=times)
    return array(values if values.ndim else values[None], field, 1), not values.ndim


def frozen_matrix(matrix: Floats) -> Matrix:
    return tuple(map(tuple, matrix.tolist()))


def normalised(weights: Floats, field: str) -> Floats:
    """Weights scaled to sum to 1. Those that do already stay as they are, so saving a model is exact."""
    if not weights.any():
        raise ModelError(f"{field} needs at least one weight above 0")
    if weights.max() <= 1 and abs(math.fsum(weights) - 1) < 1e-15:
        return weights
    scaled = np.ldexp(weights, -np.frexp(weights.max())[1])
    return scaled / math.fsum(scaled)


def weighted_counts(table: Mapping[Any, Any], field: str) -> FrozenDict[int, float]:
    """`{count: weight}` as sorted probabilities, without the zeros."""
    pairs = sorted(
        (whole(count, f"each key of {field}"), number(weight, f"the weight of {count} in {field}"))
        for count, weight in table.items()
    )
    weights = normalised(np.array([weight for _, weight in pairs]), field).tolist()
    return FrozenDict({count: weight for (count, _), weight in zip(pairs, weights, strict=True) if weight})


def reachable(links: Floats, start: ArrayLike) -> NDArray[np.bool_]:
    """Which states can be reached from those marked in `start`, along positive entries."""
    seen = fresh = np.asarray(start, dtype=bool)
    while (fresh := (links[fresh] > 0).any(axis=0) & ~seen).any():
        seen = seen | fresh
    return seen


def seed(given: object) -> int:
    """A whole number that repeats a run. None gives a new one."""
    if given is None:
        return secrets.randbits(48)  # Short enough to pass through JSON unharmed.
    if isinstance(given, np.random.Generator):
        return int(given.integers(2**48))
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < 0:
        raise ModelError(f"seed must be a whole number, at least 0, or None, not {given!r}")
    return int(given)
