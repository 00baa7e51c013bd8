"""Anderson's acceleration of a fixed-point iteration."""

from collections.abc import Callable

import numpy as np

from bulkq.numerics.arrays import Floats

_MEMORY, _MOST_STEPS = 8, 60


def fixed_point(function: Callable[[Floats], Floats], point: Floats, tol: float) -> bool:
    """Call `function` until it moves its argument by at most `tol` in all. Says whether that happened."""
    images, moves = [], []
    for _ in range(_MOST_STEPS):
        images.append(function(point))
        moves.append(images[-1] - point)
        if np.abs(moves[-1]).sum() <= tol:
            return True
        images, moves = images[-_MEMORY:], moves[-_MEMORY:]
        weights = np.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], rcond=1e-8)[0]
        point = images[-1] - weights @ np.diff(images, axis=0)
    return False
