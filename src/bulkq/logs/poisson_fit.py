"""Fit compound Poisson arrivals."""

import numpy as np

from bulkq.logs.log import Log
from bulkq.model.arrivals import Poisson
from bulkq.numerics.arrays import Ints

# Sizes below this are counted in a table, which needs no sort.
_TABLED = 2**20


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


def fit_poisson(log: Log) -> Poisson:
    return Poisson(log.batch_rate, batch_law(log.sizes))
