"""Rows into batches."""

import numpy as np
from numpy.typing import NDArray


def batch_starts(ticks: np.ndarray, window: float) -> NDArray[np.intp]:
    """Where each batch starts among sorted `ticks`. A batch takes the rows within `window` of its first."""
    if not window:
        return np.flatnonzero(np.r_[True, ticks[1:] != ticks[:-1]])
    opens = np.r_[True, np.diff(ticks) > window]
    starts = np.flatnonzero(opens)
    ends = np.r_[starts[1:], len(ticks)]
    # Only a run of close rows that outlasts the window has to be walked.
    long = ticks[ends - 1] - ticks[starts] > window
    if long.any():
        beyond = memoryview(np.searchsorted(ticks, ticks + window, side="right").data)
        for row, end in zip(starts[long].tolist(), ends[long].tolist(), strict=True):
            while (row := beyond[row]) < end:
                opens[row] = True
    return np.flatnonzero(opens)
