"""Count the delimiters of each line, 64 bytes at a time, so that the check costs little beside the parsing."""

import numpy as np
from numpy.typing import NDArray

Flags = NDArray[np.bool_]


def tally(delimiters: Flags, ends: Flags, gaps: int) -> tuple[int, int, int]:
    """The delimiters, the line ends, and the lines with more than `gaps` delimiters, in a run of whole lines."""
    marks, breaks = _words(delimiters), _words(ends)
    found, lines = np.bitwise_count(marks), np.bitwise_count(breaks)
    totals = int(found.sum(dtype=np.uint32)), int(lines.sum(dtype=np.uint32))
    if totals[0] == gaps * totals[1] and _even(marks, breaks, found - np.int32(gaps) * lines, gaps):
        return *totals, 0
    places = np.flatnonzero(delimiters)
    counts = np.diff(np.searchsorted(places, np.flatnonzero(ends)), prepend=0, append=len(places))
    return *totals, int(np.count_nonzero(counts > gaps))


def _words(flags: Flags) -> NDArray[np.uint64]:
    packed = np.packbits(flags, bitorder="little")
    return np.concatenate([packed, np.zeros(-len(packed) % 8, np.uint8)]).view("<u8")


def _even(marks: NDArray[np.uint64], breaks: NDArray[np.uint64], surplus: NDArray[np.int32], gaps: int) -> bool:
    """Whether exactly `gaps` delimiters for each line so far lie before every line end."""
    due = surplus - surplus.cumsum(dtype=np.int32)
    while (left := breaks != 0).any():
        # Each round takes the first line end that is left in each word.
        below = breaks - np.uint64(1)
        due += gaps
        if ((np.bitwise_count((breaks ^ below) & marks) != due) & left).any():
            return False
        breaks = breaks & below
    return True
