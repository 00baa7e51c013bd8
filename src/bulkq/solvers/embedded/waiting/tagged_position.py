"""What an arrival sees: its place in a line that is cut into groups of b, each of which is served together.

Equation (E17) of docs/theory/embedded.md.
"""

from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from bulkq.numerics.arrays import Floats, tail_sums
from bulkq.solvers.embedded.counting import CountingProcess

View = Callable[[Floats], Floats]  # A linear map from tables of `[phase, level]` to rows.


class Tagged(StrEnum):
    """Which customers are counted."""

    EVERY = "every"
    FIRST = "first"  # Of each arriving batch.
    HEAD = "head"  # Of each group. These are kept apart by the phase and the size of group that their batch leaves.
    FIRST_HEAD = "first head"  # The heads who are also the first of their batch.

    @property
    def heads(self) -> bool:
        return self in (Tagged.HEAD, Tagged.FIRST_HEAD)


class Palm(NamedTuple):
    """The layout of a row of `tagged` arrivals, where a group holds `capacity`.

    First comes Γ_q, the number with q groups ahead, for each q below `groups`. Then, for each q below `open_groups`,
    comes Γ°_q: those whose own group is still below `width`, as `[phase, size of that group]`.
    For heads, each Γ_q is `[phase, size - 1]`, and counts only the groups that open with at most `opening`.
    """

    tagged: Tagged
    capacity: int
    groups: int
    open_groups: int = 0
    width: int = 0
    opening: int = 1

    def map(self, counting: CountingProcess, shape: tuple[int, ...]) -> View:
        """Γ of (E17), which turns each table of time spent in `[phase, number waiting]` into a row of arrivals."""
        (tagged, capacity, groups, open_groups, width, opening), (phases, levels) = self, shape
        kinds = phases * opening if tagged.heads else 1
        source, before, target, after, chances = counting.entries(levels)
        keep = after > before
        state, before, target, after = (source * levels + before)[keep], before[keep], target[keep], after[keep]
        rates, ones = chances[keep] * counting.theta, np.ones(len(state))  # D_k
        # A batch starts in group `first`, where `taken` places are, and leaves `size` in group `last`.
        (first, taken), (last, size) = np.divmod(before, capacity), np.divmod(after, capacity)
        # Whole groups between those two are entered as steps. They are summed from the far end, so that the tail
        # gets none of the rounding of the head. These are the offsets of the steps and of Γ°.
        steps, opened = groups * kinds, 2 * groups * kinds
        if tagged == Tagged.EVERY:  # Each part is (which arrivals, their row, how many customers).
            spans, between = last > first, np.minimum(last, groups) > first + 1
            parts = [
                (first < groups, first, np.where(spans, capacity, size) - taken),
                (spans & (last < groups), last, size),
                (between, steps + np.minimum(last, groups) - 1, capacity * ones),
                (between, steps + first, -capacity * ones),
            ]
            own, number = (size > 0) & (size < width), np.where(spans, size, size - taken)
        elif tagged.heads:
            opens = np.where(last > first, tagged == Tagged.HEAD, taken == 0) & (size > 0) & (size <= opening)
            parts = [(opens & (last < groups), last * kinds + target * opening + size - 1, ones)]
            own, number = opens & (size < width), ones
        else:
            parts = [(first < groups, first, ones)]
            own, number = (last == first) & (size < width), ones
        parts.append((own & (last < open_groups), opened + (last * phases + target) * width + size, number))
        entries = [(row[on], state[on], (rates * count)[on]) for on, row, count in parts]
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        height, states = opened + open_groups * phases * width, phases * levels
        if height * states <= max(50 * len(values), 2e5) and height * states < 2e7:
            matrix = np.bincount(rows * states + columns, values, height * states).reshape(height, states)
        else:
            from scipy.sparse import csr_array

            matrix = csr_array((values, (rows, columns)), (height, states))

        def arrivals(times: Floats) -> Floats:
            found = (matrix @ times.reshape(len(times), states).T).T
            return np.hstack((found[:, :steps] + tail_sums(found[:, steps:opened].T).T, found[:, opened:]))

        return arrivals
