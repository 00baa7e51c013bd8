"""Small statistics for long sequences, whose cost does not grow with the sequence."""

import math

import numpy as np

from bulkq.numerics.arrays import Floats, Ints

_STRETCHES = 32


def stretches(count: int, most: int) -> Ints:
    """At most `most` of the indices below `count`, as rows of consecutive ones, spread evenly."""
    if count <= most:
        return np.arange(count)[None]
    length = most // _STRETCHES
    return np.linspace(0, count - length, _STRETCHES).astype(np.int64)[:, None] + np.arange(length)


def ranks(values: Floats) -> Floats:
    """Each value's place among them all, from 0 to 1. Ties share the middle of their places."""
    _, where, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(((np.cumsum(counts) - counts / 2) / values.size)[where].reshape(values.shape))


def standardised(values: Floats) -> Floats:
    """With mean 0 and variance 1; all 0 if they differ by no more than rounding."""
    spread = values.std()
    return (values - values.mean()) / spread if spread > 1e-9 * np.abs(values).max() else np.zeros(values.shape)


def lagged(first: Floats, second: Floats, lag: int) -> float:
    """The correlation of two sets of standardised rows, with the second `lag` places later."""
    length = first.shape[1] - lag
    return float(np.einsum("ij,ij->", first[:, :length], second[:, lag:]) / first.size) if length > 0 else 0.0


def beyond_chance(difference: float, count: float, level: float) -> bool:
    """Whether a correlation of `count` pairs would stray this far, either way, less than `level` of the time."""
    return math.erfc(abs(difference) * math.sqrt(count / 2)) < level
