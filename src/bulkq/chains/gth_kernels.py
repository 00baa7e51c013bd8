"""The kernels of GTH state reduction on a band. Equations (G2) to (G5) of docs/theory/stationary.md.

States are removed from the top down, as in the GTH algorithm (Grassmann, Taksar and Heyman, 1985). A reduced
row holds, left of its pivot, where the chain first lands below that state, and right of it, the rates into
the states above. Only positive numbers are added, so the smallest probabilities keep their relative accuracy.
"""

import numpy as np

from bulkq.chains.generator import HIGH, LOW, OUT, SHIFT, SOURCE, TARGET
from bulkq.jit.kernel import kernel
from bulkq.numerics.arrays import Floats, Ints

TINY = 1e-280  # Smaller values are dropped before they turn subnormal, which is slow.


@kernel
def fill(moves: Ints, rates: Floats, phases: int, below: int, band: Floats, leaks: Floats) -> None:
    """Add runs of moves to the `band`, and those that leave to `leaks`."""
    for move in range(len(rates)):
        source, target = moves[move, SOURCE], moves[move, TARGET]
        for level in range(moves[move, LOW], min(moves[move, HIGH], len(band) // phases)):
            if target == OUT:
                leaks[level * phases + source] += rates[move]
            else:
                band[level * phases + source, below + moves[move, SHIFT] * phases + target - source] += rates[move]


@kernel
def _reduce(band: Floats, leaks: Floats, below: int, repeat: int, state: int, row: Floats) -> float:
    """Censor the states above `state` out of its `row`, the highest first; return what leaks on the way."""
    count, leak = len(band), 0.0
    top = len(row) - 1 if repeat else min(len(row) - 1, count - 1 - state + below)
    for column in range(top, below, -1):
        rate = row[column]
        if rate > TINY:
            other = state + column - below
            if other >= count:  # Past the band, the repeating rows stand in: (G6).
                other = count - repeat + (other - count) % repeat
            leak += rate * leaks[other]
            landing, into = band[other, :below], row[column - below : column]
            for i in range(below):
                into[i] += rate * landing[i]  # u(s, t) += u(s, r) g(r, t)  (G2)
    return leak


@kernel
def eliminate(
    band: Floats, leaks: Floats, rows: Floats, losses: Floats, below: int, repeat: int, first: int, sweeps: int
) -> float:
    """Reduce `rows`, those of the states from `first`, into `band`. Return the last sweep's largest change."""
    row, change = np.empty(band.shape[1]), 0.0
    for _ in range(sweeps):
        change = 0.0
        for index in range(len(rows) - 1, -1, -1):
            state = first + index
            for i in range(len(row)):
                row[i] = rows[index, i]
            leak = losses[index] + _reduce(band, leaks, below, repeat, state, row)
            pivot = leak  # d(s), as the sum of what leaves downward: (G3).
            for i in range(below):
                pivot += row[i]
            scale = 1 / pivot if pivot > TINY else 0.0
            moved = abs(leak * scale - leaks[state]) / max(leak * scale, TINY)
            for i in range(below):
                row[i] *= scale
                moved += abs(row[i] - band[state, i])
            change = max(change, moved)
            row[below], leaks[state] = pivot if scale else 0.0, leak * scale
            for i in range(len(row)):
                band[state, i] = row[i]
    return change


@kernel
def descend(band: Floats, below: int, repeat: int, base: int, flow: Floats, start: int, stop: int) -> None:
    """Pass the inflow of each state, from stop - 1 down to start, to where it first lands below: (G4).

    `flow[0]` is that of state `base`. Past the band, `lap` is the place among the repeating rows.
    """
    count = len(band)
    lap = (base + stop - 1 - count) % repeat if repeat else 0
    for place in range(stop - 1, start - 1, -1):
        state = base + place if base + place < count else count - repeat + lap
        lap = lap - 1 if lap else repeat - 1
        amount = flow[place]
        if abs(amount) > TINY:
            span = min(below, place)
            landing, into = (band[state, below - span : below], flow[place - span : place])
            for i in range(span):
                into[i] += amount * landing[i]


@kernel
def ascend(band: Floats, below: int, repeat: int, base: int, flow: Floats, start: int, stop: int) -> None:
    """Turn the inflow of each state into the time spent there, and pass that on to the states above: (G5)."""
    count, above, live = len(band), band.shape[1] - below - 1, 0
    lap = (base + start - count) % repeat if repeat else 0
    for place in range(start, stop):
        state = base + place if base + place < count else count - repeat + lap
        lap = lap + 1 if lap + 1 < repeat else 0
        amount, pivot = flow[place], band[state, below]
        if abs(amount) <= TINY:
            flow[place] = 0.0
            continue
        # A state with no way down holds all the long run; a huge value would overflow. Both rescale the rest.
        if abs(amount) > 1e150 * pivot:
            scale = pivot / amount
            while flow[live] == 0:
                live += 1
            # The start may have put mass beyond the band's reach, and the long run forgets that too.
            for i in range(live, min(len(flow), place + above + 1) if scale else len(flow)):
                flow[i] = flow[i] * scale if flow[i] * scale > TINY else 0.0
            amount = 1.0
        else:
            amount /= pivot
        flow[place] = amount
        span = min(above, len(flow) - place - 1)
        rates, into = (band[state, below + 1 : below + 1 + span], flow[place + 1 : place + 1 + span])
        for i in range(span):
            into[i] += amount * rates[i]
