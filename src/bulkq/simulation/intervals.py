"""Confidence intervals from batch means, and the numbers that carry them.

Equations (S7) to (S9) of docs/theory/simulation.md.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bulkq.errors import ModelError
from bulkq.model import checks
from bulkq.numerics.arrays import Floats

BATCHES = 64
# Intervals aim at this share of the misses that they allow. The rest go to the bias of short batches, and to runs
# that stop just when their spread happens to look small.
_MISSES = 0.7
_FEWEST = 8  # Batches that merging leaves.
Interval = tuple[float, float]


def checked_confidence(confidence: float) -> float:
    level = checks.number(confidence, "confidence", positive=True)
    if level >= 1:
        raise ModelError(f"confidence is a probability below 1, not {confidence}", "write 95% as 0.95")
    return level


def correlation(residuals: Floats) -> Floats:
    """The correlation of neighbours along the first axis."""
    squares = (residuals**2).sum(axis=0)
    return (residuals[1:] * residuals[:-1]).sum(axis=0) / np.where(squares > 0, squares, 1.0)


def residuals_of(amounts: Floats, bases: Floats) -> Floats:
    """Each batch's share in the error of the ratio of all `amounts` to all `bases`: the eᵢ of (S7)."""
    shares = bases / bases.sum()
    return np.asarray(amounts / bases.sum() - np.multiply.outer(shares, amounts.sum(axis=0) / bases.sum()))


def margins(amounts: Floats, bases: Floats, confidence: float) -> tuple[Floats, Floats]:
    """How far below and above a ratio of sums over batches (the first axis) its true value may lie.

    Neighbours are merged once, and again while they were correlated before the merge. Student's t is bent by the
    skew of the batches (Willink's transformation), since a run that misses the rare long queues looks calm too.
    """
    from scipy.special import stdtrit

    residuals = residuals_of(amounts, bases)
    found = np.full((2, *residuals.shape[1:]), math.inf)
    if len(residuals) < 2:
        return found[0], found[1]
    size = np.abs(residuals).max(axis=0)
    residuals = residuals / np.where(size > 0, size, 1.0)  # Cubes must not overflow.
    unsettled = np.ones(residuals.shape[1:], dtype=bool)
    while unsettled.any():
        correlated = correlation(residuals) > 1.3 / math.sqrt(len(residuals))
        if len(residuals) >= 2 * _FEWEST:
            residuals = np.add.reduceat(residuals, np.arange(0, len(residuals) - 1, 2), axis=0)
        count = len(residuals)
        spread = np.sqrt((residuals**2).sum(axis=0) * count / (count - 1))
        bend = ((residuals / np.where(spread > 0, spread, 1.0)) ** 3).sum(axis=0) / 6
        t = float(stdtrit(count - 1, 1 - _MISSES * (1 - confidence) / 2))
        for side, sign in enumerate((1, -1)):
            root = np.cbrt(1 + 6 * bend * (sign * t - bend))  # (S8): G(±t) = (root − 1) / 2β, without dividing by β.
            reach = sign * 3 * (sign * t - bend) / (root**2 + root + 1)
            found[side] = np.where(unsettled, np.maximum(reach, t) * spread * size, found[side])
        unsettled = unsettled & correlated & (count >= 2 * _FEWEST)
    return found[0], found[1]


def unseen(trials: float, confidence: float) -> float:
    """The largest chance that could well have shown no hit in so many independent trials: (S9)."""
    return -math.expm1(math.log((1 - confidence) / 2) / max(trials, 1))


def order_levels(trials: float, level: float, confidence: float) -> Interval:
    """The places, as shares of so many independent trials, of the order statistics that bracket a quantile."""
    from scipy.special import bdtrik

    count = max(round(trials), 1)
    below, above = np.nan_to_num(bdtrik([(1 - confidence) / 2, (1 + confidence) / 2], count, level))
    return min(math.floor(below) + 1, count) / count, min(math.ceil(above) + 1, count) / count


def _around_ratio(
    value: float, amounts: Floats, bases: Floats, most: float, trials: float | None, confidence: float
) -> Interval:
    below, above = map(float, margins(amounts, bases, confidence))
    least = 0.0 if trials is None else unseen(trials, confidence)
    below, above = max(below, 1e-12 * value, least * (value == most)), max(above, 1e-12 * value, least)
    return max(value - below, 0.0), min(value + above, most)


class Estimate(float):
    """A simulated number. `error` is the longer arm of its 95% `interval`."""

    method, error_kind = "simulation", "estimate"
    at_most: bool = False
    """Whether the event was too rare to be seen, so that the number is only an upper limit."""
    most: float = math.inf
    """The largest value that it could have, which is 1 for a chance."""
    _bounds: Callable[[float], Interval]

    @classmethod
    def bounded(cls, value: float, bounds: Callable[[float], Interval], most: float = math.inf) -> "Estimate":
        """With a function that gives the interval at any confidence. That must pickle."""
        estimate = cls(value)
        estimate._bounds, estimate.most = bounds, most
        return estimate

    @classmethod
    def of(cls, amounts: Floats, bases: Floats, most: float = math.inf, trials: float | None = None) -> "Estimate":
        """The ratio of two sums over batches. With `trials` it is a chance, which may be too small to have shown."""
        if not bases.any():
            amounts, bases = np.zeros(2), np.ones(2)
        value = float(min(amounts.sum() / bases.sum(), most))
        return cls.bounded(value, partial(_around_ratio, value, amounts, bases, most, trials), most)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_parts" in state:  # An older pickle holds the arguments of `of`.
            state = vars(Estimate.of(*state["_parts"]))
        vars(self).update(state)

    def interval(self, confidence: float = 0.95) -> Interval:
        """The confidence interval, as (low, high)."""
        return self._bounds(checked_confidence(confidence))

    @property
    def error(self) -> float:
        low, high = self.interval()
        return 0.0 if low == high else max(self - low, high - self)  # In this order, inf − inf is passed over.

    def never_zero(self) -> "Estimate":
        """Itself, unless it is 0 only because nothing was seen. Then it is the upper end of its interval."""
        if self or not (high := self.interval()[1]):
            return self
        limit = Estimate.bounded(high, self._bounds, self.most)
        limit.at_most = True
        return limit

    def __repr__(self) -> str:
        return f"< {self:.2g}" if self.at_most else super().__repr__()


class Estimates(np.ndarray):
    """One simulated number for each of several times. Anything computed from it is a plain array."""

    method, error_kind = "simulation", "estimate"
    _members: list[Estimate] | None = None

    @classmethod
    def of(cls, members: list[Estimate]) -> "Estimates":
        estimates = np.array(members, dtype=float).view(cls)
        estimates._members = members
        return estimates

    def __getitem__(self, index: Any) -> Any:
        if self._members is not None and isinstance(index, int | np.integer):
            return self._members[index]
        return np.asarray(self)[index]

    def __reduce__(self) -> Any:
        return super().__reduce__() if self._members is None else (Estimates.of, (self._members,))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def interval(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """The confidence intervals, as (lows, highs)."""
        if self._members is None:
            raise ModelError("a copy has no intervals", "ask the result's own field")
        lows, highs = np.array([member.interval(confidence) for member in self._members]).T
        return lows, highs

    @property
    def error(self) -> float:
        lows, highs = self.interval()
        return float(np.maximum(highs - self, self - lows).max())
