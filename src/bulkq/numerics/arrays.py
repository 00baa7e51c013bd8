"""Array types, and small operations that several layers need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # Of float64. NumPy's stubs lose the width in ordinary arithmetic.
Ints = NDArray[np.int64]
EPS = 2.0**-53
# Far enough below 1e-100 that probabilities of that size keep six digits.
NEGLIGIBLE = 1e-115


def tail_sums(values: Floats) -> Floats:
    """The sum of each entry and all after it along the first axis, added from the small end."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def stationary(rates: Floats) -> Floats:
    """The stationary law of a small irreducible chain, by GTH elimination. The diagonal is ignored."""
    work = np.array(rates, dtype=float)
    for last in range(len(work) - 1, 0, -1):
        work[:last, last] /= work[last, :last].sum()
        work[:last, :last] += np.outer(work[:last, last], work[last, :last])
    law = np.ones(len(work))
    for state in range(1, len(work)):
        law[state] = law[:state] @ work[:state, state]
    return law / law.sum()
