"""The exponential of a small dense matrix, applied to one vector at many times."""

import math

import numpy as np

from bulkq.numerics.arrays import Floats

_TERMS = 12
_STEP = 0.125  # The 13th Taylor term of a matrix of this norm is below rounding.


def flow(start: Floats, generator: Floats, times: Floats) -> Floats:
    """`start @ expm(generator * t)` for each time, as rows.

    Each time is a Taylor remainder plus binary multiples of one step, so all share one chain of squarings.
    The chain holds expm - 1, which keeps the slow modes that squaring expm itself would round away.
    """
    norm = float(np.abs(generator).sum(axis=1).max()) or 1.0
    step = 2.0 ** math.floor(math.log2(_STEP / norm))
    scaled = generator * step
    counts, rest = np.divmod(times / step, 1.0)
    terms = [start]
    for order in range(1, _TERMS + 1):
        terms.append(terms[-1] @ scaled / order)
    rows = np.vander(rest, _TERMS + 1, increasing=True) @ np.array(terms)
    change = scaled / _TERMS
    for order in range(_TERMS - 1, 0, -1):
        change = (scaled + scaled @ change) / order
    decayed = False
    while counts.any():
        counts, odd = np.divmod(counts, 2.0)
        chosen = np.flatnonzero(odd)
        rows[chosen] = rows[chosen] @ change + (0.0 if decayed else rows[chosen])
        if not decayed and np.abs(whole := change + np.eye(len(start))).sum(axis=1).max() < 0.5:
            decayed, change = (True, whole)  # No slow mode is left, and tiny values now need expm itself.
        change = change @ change + (0.0 if decayed else 2 * change)
    return np.asarray(rows)
