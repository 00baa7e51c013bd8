"""Statistics of long sequences, and the sampling that keeps their cost from growing with the length."""

import math

import numpy as np

from bulkq.numerics.arrays import Floats, Ints

# Sizes below this are counted in a table, which needs no sort.
_TABLED = 2**20


def stretches(count: int, most: int, rows: int = 32) -> Ints:
    """At most `most` of the indices below `count`, as `rows` of consecutive ones, spread evenly; one row if all fit."""
    if count <= most:
        return np.arange(count)[None]
    length = most // rows
    return np.linspace(0, count - length, rows).astype(np.int64)[:, None] + np.arange(length)


def batch_law(sizes: Ints) -> int | dict[int, float]:
    """The share of each size, or the only size."""
    # In most large logs nearly every batch is of one, and only the others need counting.
    others = sizes[sizes != 1]
    if not len(others):
        return 1
    if others.max() < _TABLED:
        counts = np.bincount(others)
        counts[1] = len(sizes) - len(others)
        values, counts = np.flatnonzero(counts), counts[counts > 0]
    else:
        values, counts = np.unique(sizes, return_counts=True)
    if len(values) == 1:
        return int(values[0])
    return dict(zip(values.tolist(), (counts / len(sizes)).tolist(), strict=True))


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
