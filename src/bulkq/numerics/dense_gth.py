"""GTH elimination of small dense chains. Nothing is subtracted."""

import numpy as np

from bulkq.numerics.arrays import Floats


def stationary(rates: Floats) -> Floats:
    """The stationary law of a small irreducible chain, by dense GTH elimination. The diagonal is ignored.

    `chains/gth.py` does the same for large banded chains, with kernels that are too slow to load for a few states.
    """
    work = np.array(rates, dtype=float)
    for last in range(len(work) - 1, 0, -1):
        work[:last, last] /= work[last, :last].sum()
        first = (work[:last, last] > 0).argmax()  # Skipping the zeros spares a long ring of phases the cube.
        work[first:last, :last] += np.outer(work[first:last, last], work[last, :last])
    law = np.ones(len(work))
    for state in range(1, len(work)):
        law[state] = law[:state] @ work[:state, state]
    return law / law.sum()


def time_before_leaving(rates: Floats, exits: Floats) -> Floats:
    """The fundamental matrix of a small absorbing chain: from each state, the time in each until it is left.

    The diagonal of `rates` is ignored. Nothing is subtracted, so it holds however rare the `exits` are.
    """
    count = len(exits)
    work = np.column_stack((rates, exits, np.eye(count)))
    for state in range(count):  # Each state in turn is cut out of the paths through it.
        work[state, state] = 0.0
        work[state] /= work[state, : count + 1].sum()
        through, work[:, state] = work[:, state].copy(), 0.0
        work += np.outer(through, work[state])
    return work[:, count + 1 :]
