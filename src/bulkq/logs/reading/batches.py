"""Rows into batches. On a large log the time goes into allocating arrays, so few are made."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

_PIECE = 1 << 15


def elapsed(ticks: pl.Series) -> NDArray[np.float64]:
    """Ticks since the first. Whole ticks are subtracted as such: a float cannot hold nanoseconds since 1970."""
    result, done, first = np.empty(len(ticks)), 0, ticks[0]
    for chunk in ticks.get_chunks():
        np.subtract(chunk.to_numpy(), first, out=result[done : done + len(chunk)], casting="unsafe")
        done += len(chunk)
    return result


def compacted(values: NDArray[np.float64], kept: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The `kept` values. If they are most of them, they move up within `values`, which is spoilt."""
    if 2 * (count := np.count_nonzero(kept)) < len(kept):
        return values[kept]
    done = 0
    for start in range(0, len(kept) if count < len(kept) else 0, _PIECE):
        piece = values[start : start + _PIECE][kept[start : start + _PIECE]]
        values[done : done + len(piece)] = piece
        done += len(piece)
    return values[:count]


def window_opens(ticks: NDArray[np.float64], window: float) -> NDArray[np.bool_]:
    """Which of the sorted `ticks` start a batch, where a batch takes the rows within `window` of its first."""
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
    return opens


def batch_sizes(opens: NDArray[np.bool_], counts: NDArray[np.int64] | None) -> NDArray[np.int64]:
    """The customers in each batch, where each row has its entry of `counts`, or one."""
    if counts is not None:
        return np.add.reduceat(counts, np.flatnonzero(opens))
    if 2 * np.count_nonzero(opens) < len(opens):
        return np.diff(np.flatnonzero(opens), append=len(opens))
    joining = np.flatnonzero(~opens)
    sizes = np.ones(len(opens) - len(joining), np.int64)
    joining -= np.arange(1, len(joining) + 1)
    np.add.at(sizes, joining, 1)
    return sizes
