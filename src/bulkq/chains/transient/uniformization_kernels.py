"""The kernels of uniformization: p P, p P², ... summed with Poisson weights. (T1) to (T3) of docs/theory/transient.md.

States are laid out phase by phase in rows of one width, with `pad` zeros before and after them all. The matrix P is
held in two parts, both in the columns of `Chain.moves`, but with LOW, HIGH and SHIFT counted in states, not levels:

- The diagonal, and the first two off-diagonal `bands` into each phase, take one pass together. Their entries are the
  rows STAY, BANDS and BANDS + 1 of `work`, by target state. From `bands[phase, EVEN, LOW]` up to its HIGH all three are
  constant, and need not be read.
- Every other move is one of the `runs`, with one chance.
"""

import numpy as np

from bulkq.chains.generator import HIGH, LOW, OUT, SHIFT, SOURCE, TARGET
from bulkq.jit.kernel import kernel
from bulkq.numerics.arrays import Floats, Ints

GROUP = 12  # Times served by one sequence of powers. More would cost more in sums than they save in jumps.
HELD = 4  # Successive powers that are kept in the first rows of `work`, and added to the answers in one pass.
STAY, BANDS = HELD, HELD + 1  # The rows that follow them.
EVEN = 2  # The row of `bands[phase]` that follows its two bands.
FROM, TO, LAG = range(3)  # The columns of `spans`: a range, and for a piece of a run how far back its sources lie.
_VECTOR = 16  # Loops run on over zeros to a multiple of this, which spares them a slow last part.
U = np.uint64  # An index that cannot be negative needs no check, so that its loop vectorises.


@kernel
def _poisson(mean: float, cut: float, weights: Floats) -> tuple[int, int]:
    """Fill in Poisson weights but for tails of at most `cut` each, and zeros beside them; return the range filled.

    A tail is bounded by a geometric series, (T3). The zeros run to a multiple of HELD, as `advance` reads so many.
    """
    low = high = int(mean)
    weights[low] = total = 1.0
    while cut and high + HELD + 1 < len(weights) and weights[high] * mean > cut * total * (high + 1 - mean):
        high += 1
        weights[high] = weights[high - 1] * (mean / high)
        total += weights[high]
    while cut and low > 0 and weights[low] * low > cut * total * (mean - low):
        weights[low - 1] = weights[low] * (low / mean)
        low -= 1
        total += weights[low]
    total = 1 / total
    for count in range(low - low % HELD, high + HELD):
        weights[count] = weights[count] * total if low <= count <= high else 0.0
    return low, high + 1


@kernel
def lay_out(
    moves: Ints, chances: Floats, reset: float, principal: int, base: int, pad: int, work: Floats, bands: Ints
) -> int:
    """Build P of (T1) for a window that begins at level `base`, into `work` and `bands`.

    The runs, and their chances, overwrite the first of `moves` and `chances`. Returns how many there are.
    """
    phases = len(bands)
    width = (work.shape[1] - 2 * pad) // phases
    for phase in range(phases):
        bands[phase, 0, SOURCE] = bands[phase, 1, SOURCE] = -1
    for move in range(len(chances)):  # The bands are chosen among the moves of the window's middle level.
        source, target = moves[move, SOURCE], moves[move, TARGET]
        if target != OUT and moves[move, LOW] <= base + width // 2 < moves[move, HIGH]:
            side = 0 if bands[target, 0, SOURCE] < 0 else 1
            offset = (target - source) * width + moves[move, SHIFT]
            held = bands[target, 0, SOURCE] == source and bands[target, 0, SHIFT] == offset
            if bands[target, side, SOURCE] < 0 and not held:
                bands[target, side, SOURCE], bands[target, side, LOW] = source, work.shape[1]
                bands[target, side, SHIFT] = offset
    count = 0
    for move in range(len(chances)):
        source, target, chance = moves[move, SOURCE], moves[move, TARGET], chances[move]
        origin, offset = pad + source * width, (target - source) * width + moves[move, SHIFT]
        low, high = origin + max(moves[move, LOW] - base, 0), origin + min(moves[move, HIGH] - base, width)
        if not source < principal <= target:  # A move into an auxiliary phase only copies.
            for i in range(low, high):
                work[STAY, U(i)] += chance
        if low >= high or target == OUT:
            continue
        side = 0 if bands[target, 0, SOURCE] == source and bands[target, 0, SHIFT] == offset else 1
        if bands[target, side, SOURCE] == source and bands[target, side, SHIFT] == offset:
            bands[target, side, LOW] = min(bands[target, side, LOW], low)
            bands[target, side, HIGH] = max(bands[target, side, HIGH], high)
            row = pad + target * width
            for i in range(max(low + offset, row), min(high + offset, row + width)):
                work[BANDS + side, U(i)] += chance
        else:
            moves[count, SOURCE], moves[count, TARGET], moves[count, SHIFT] = source, target, offset
            moves[count, LOW], moves[count, HIGH], chances[count] = low, high, chance
            count += 1
    for phase in range(phases):  # Turn the chances of leaving into those of staying, and find the even part.
        row = start = pad + phase * width
        bands[phase, EVEN, LOW] = bands[phase, EVEN, HIGH] = row
        for i in range(row, row + width):
            work[STAY, i] = max(1 - reset - work[STAY, i], 0.0)
            for term in range(STAY, BANDS + 2):
                start = start if work[term, i] == work[term, start] else i
            if i + 1 - start > bands[phase, EVEN, HIGH] - bands[phase, EVEN, LOW]:
                bands[phase, EVEN, LOW], bands[phase, EVEN, HIGH] = start, i + 1
    return count


@kernel
def _scatter(x: Floats, y: Floats, chances: Floats, first: int, last: int, pieces: Ints) -> None:
    """Add up to eight runs, whose `pieces` are the targets and offset of each. What they share takes one pass."""
    low, high = pieces[0, FROM], pieces[0, TO] if last - first == 8 else 0
    for piece in range(last - first):
        low, high = max(low, pieces[piece, FROM]), min(high, pieces[piece, TO])
    if low < high:
        a, b, c, d = chances[first], chances[first + 1], chances[first + 2], chances[first + 3]
        e, f, g, h = chances[first + 4], chances[first + 5], chances[first + 6], chances[first + 7]
        p, q, r, s = U(low - pieces[0, LAG]), U(low - pieces[1, LAG]), U(low - pieces[2, LAG]), U(low - pieces[3, LAG])
        t, u, v, w = U(low - pieces[4, LAG]), U(low - pieces[5, LAG]), U(low - pieces[6, LAG]), U(low - pieces[7, LAG])
        for i in range(U(high - low)):
            near = a * x[p + i] + b * x[q + i] + c * x[r + i] + d * x[s + i]
            y[U(low) + i] += near + e * x[t + i] + f * x[u + i] + g * x[v + i] + h * x[w + i]
    for piece in range(last - first):
        start, stop, chance = pieces[piece, FROM], pieces[piece, TO], chances[first + piece]
        for part in range(2 if low < high else 1):
            begin, end = (start, stop) if low >= high else (high, stop) if part else (start, low)
            origin = U(begin - pieces[piece, LAG])
            for i in range(U(end - begin)):
                y[U(begin) + i] += chance * x[origin + i]


@kernel
def advance(
    means: Floats,
    cut: float,
    floor: float,
    resets: Floats,
    pad: int,
    work: Floats,
    bands: Ints,
    runs: Ints,
    chances: Floats,
    spans: Ints,
    weights: Floats,
    out: Floats,
) -> tuple[int, int, float]:
    """Sum (T2) for the law in `work[0]`, at several times. It is one function so that small windows pay for no calls.

    Args:
        means: The mean number of jumps by each time, ascending.
        cut: The most that each Poisson tail may hold. It is 0 in discrete time, where `means` are whole.
        floor: The probability at or below which a state at an end of the window is dropped.
        resets: The chance at each jump of a reset to level 0, in each phase.
        pad, work, bands, runs, chances: As `lay_out` left them.
        spans: Scratch. Outside `spans[power, phase]` that power is 0. Two more tables follow those of the HELD powers.
        weights: Scratch, a row of Poisson weights for each time of a group.
        out: Zeros, to which the law at each time is added as a row.

    Returns:
        The times finished, the jumps taken and the mass dropped. It stops early if a window reaches the end of its row.
    """
    phases, stay, first, second = len(resets), work[STAY], work[BANDS], work[BANDS + 1]
    width, resetting = out.shape[1] // phases, False
    pieces, counts = spans[HELD], spans[HELD + 1]  # The targets of eight runs; the jumps that count for each time.
    for phase in range(phases):
        resetting = resetting or resets[phase] > 0
        for power in range(HELD):
            row = pad + phase * width
            spans[power, phase, FROM], spans[power, phase, TO] = row, row + (power == 0) * width
    done, jumps, dropped, elapsed = 0, 0, 0.0, 0.0
    while done < len(means):
        group, last = min(GROUP, len(means) - done), 0
        for member in range(group):
            low, high = _poisson(means[done + member] - elapsed, cut, weights[member])
            counts[member, FROM], counts[member, TO], last = low, high, max(last, high)
        for jump in range(last):
            now, then = jump % HELD, (jump + 1) % HELD
            x, y, total = work[now], work[then], 0.0
            # Narrow the window of x. Whenever HELD powers are ready, add them to the answers.
            for phase in range(phases):
                low, high = spans[now, phase, FROM], spans[now, phase, TO]
                while low < high and x[U(high - 1)] <= floor:
                    high -= 1
                    dropped, x[U(high)] = dropped + x[U(high)], 0.0
                while low < high and x[U(low)] <= floor:
                    dropped, x[U(low)] = dropped + x[U(low)], 0.0
                    low += 1
                spans[now, phase, FROM], spans[now, phase, TO] = low, high
                for i in range(U(low), U(high if resetting else low)):
                    total += x[i]
                if then and jump < last - 1:
                    continue
                for power in range(now):
                    low, high = min(low, spans[power, phase, FROM]), max(high, spans[power, phase, TO])
                high = min(high + (low - high) % _VECTOR, pad + (phase + 1) * width)
                for member in range(group):
                    if counts[member, FROM] <= jump and jump - now < counts[member, TO]:
                        a, b = weights[member, jump - now], weights[member, jump - now + 1]
                        c, d = weights[member, jump - now + 2], weights[member, jump - now + 3]
                        row, place = U(done + member), U(low - pad)
                        for i in range(U(high - low)):
                            j = U(low) + i
                            out[row, place + i] += a * work[0, j] + b * work[1, j] + c * work[2, j] + d * work[3, j]
            if jump == last - 1:
                break
            # y = x P. First the diagonal and the bands,
            for phase in range(phases):
                low, high, row = spans[now, phase, FROM], spans[now, phase, TO], pad + phase * width
                if low == high:
                    low, high = row + width, row
                for side in range(2):
                    source, offset = bands[phase, side, SOURCE], bands[phase, side, SHIFT]
                    begin = max(bands[phase, side, LOW], spans[now, max(source, 0), FROM])
                    end = min(bands[phase, side, HIGH], spans[now, max(source, 0), TO])
                    if begin < end:
                        low, high = min(low, begin + offset), max(high, end + offset)
                if low < row or high > row + width:
                    return done, jumps, dropped
                for i in range(spans[then, phase, FROM], min(low, spans[then, phase, TO])):
                    y[U(i)] = 0.0
                for i in range(max(high, spans[then, phase, FROM]), spans[then, phase, TO]):
                    y[U(i)] = 0.0
                spans[then, phase, FROM], spans[then, phase, TO] = low, high
                if low >= high:
                    continue
                begin = min(max(bands[phase, EVEN, LOW], low), high)
                end = max(min(bands[phase, EVEN, HIGH], high + (begin - high) % _VECTOR), begin)
                a, b, c = stay[U(begin)], first[U(begin)], second[U(begin)]
                p, q = U(begin - bands[phase, 0, SHIFT]), U(begin - bands[phase, 1, SHIFT])
                for i in range(U(end - begin)):
                    y[U(begin) + i] = a * x[U(begin) + i] + b * x[p + i] + c * x[q + i]
                for side in range(2):
                    start, stop = (end, max(high, end)) if side else (low, begin)
                    p, q = U(start - bands[phase, 0, SHIFT]), U(start - bands[phase, 1, SHIFT])
                    for i in range(U(stop - start)):
                        j = U(start) + i
                        y[j] = stay[j] * x[j] + first[j] * x[p + i] + second[j] * x[q + i]
            # then the other runs,
            for block in range(0, len(chances), 8):
                for run in range(block, min(block + 8, len(chances))):
                    source, target, offset = runs[run, SOURCE], runs[run, TARGET], runs[run, SHIFT]
                    low = max(runs[run, LOW], spans[now, source, FROM]) + offset
                    high = max(min(runs[run, HIGH], spans[now, source, TO]) + offset, low)
                    piece = run - block
                    pieces[piece, FROM], pieces[piece, TO], pieces[piece, LAG] = low, high, offset
                    if low < high:
                        if low < pad + target * width or high > pad + (target + 1) * width:
                            return done, jumps, dropped
                        spans[then, target, FROM] = min(spans[then, target, FROM], low)
                        spans[then, target, TO] = max(spans[then, target, TO], high)
                _scatter(x, y, chances, block, min(block + 8, len(chances)), pieces)
            # and last the resets.
            for phase in range(phases):
                if resets[phase] > 0:
                    y[pad + phase * width] += resets[phase] * total
                    spans[then, phase, FROM] = pad + phase * width
                    spans[then, phase, TO] = max(spans[then, phase, TO], pad + phase * width + 1)
                spans[then, phase, FROM] = min(spans[then, phase, FROM], spans[then, phase, TO])
        jumps, done = jumps + last, done + group
        elapsed = means[done - 1]
        for i in range(U(out.shape[1])):  # The next group starts from the last answer.
            work[0, U(pad) + i] = out[U(done - 1), i]
        for phase in range(phases):
            spans[0, phase, FROM], spans[0, phase, TO] = pad + phase * width, pad + (phase + 1) * width
    return done, jumps, dropped


@kernel
def rescale(out: Floats, count: int, total: float) -> None:
    """Scale each row so that its first `count` entries sum to `total`."""
    for row in range(len(out)):
        found = 0.0
        for i in range(count):
            found += out[row, i]
        factor = total / found if found else 1.0
        for i in range(out.shape[1]):
            out[row, i] *= factor
