"""Kernels for mixtures of Erlang laws: times that are a random number of jumps of a uniformized chain."""

import math

import numpy as np

from bulkq.jit.kernel import kernel
from bulkq.numerics.arrays import Floats, Ints

FLOOR = 1e-22  # Smaller chances fall off the ends of a window.
SOURCE, TARGET, EVENTS = range(3)  # The columns of `moves`.


@kernel
def poisson_average(table: Floats, start: float, before: float, decay: float, means: Floats, out: Floats) -> None:
    """The mean of f(j) for a Poisson j of each of these means, where f lies between 0 and 1.

    f is `before` below `start`, then `table`, and then goes on by a factor of exp(`decay`) a step. The
    Poisson weights are made here, and not in `poisson.py`, because where they may stop depends on the sum so far.
    """
    last = start + len(table) - 1
    for point in range(len(means)):
        mean = means[point]
        margin = 40 * math.sqrt(mean)
        if mean > 1e200 or mean - margin > last:
            ahead = mean * math.exp(decay) >= last and table[-1] > 0 and decay > -1e3
            out[point] = math.exp(math.log(table[-1]) - decay * last + mean * math.expm1(decay)) if ahead else 0.0
            continue
        if mean + margin + 200 < start:
            out[point] = before
            continue
        total = weights = 0.0
        for side in range(2):
            count = math.floor(mean) + side
            weight = mean / count if side else 1.0
            while count >= 0 and weight > 1e-18 * total + 1e-305:
                if count < start:
                    total += weight * before
                elif count <= last:
                    total += weight * table[int(count - start)]
                else:
                    total += weight * table[-1] * math.exp(decay * (count - last))
                weights += weight
                weight *= mean / (count + 1) if side else count / max(mean, 1e-300)
                count += 2 * side - 1
        out[point] = total / weights


@kernel
def _trimmed(values: Floats, low: int, high: int) -> tuple[int, int]:
    """These columns, less those at either end that hold nothing above `FLOOR`."""
    for side in range(2):
        while low < high:
            column, largest = high - 1 if side else low, 0.0
            for phase in range(len(values)):
                largest = max(largest, values[phase, column])
            if largest > FLOOR:
                break
            low, high = low + 1 - side, high - side
    return low, high


@kernel
def count_down(
    moves: Ints, chances: Floats, needs: Floats, base: int, ratio: float, work: Floats, span: Ints, out: Floats
) -> int:
    """The chance that each of the next jumps brings the last of the events that are needed; returns the jumps done.

    A move is (source phase, target phase, events), with 0 or 1 events. `needs[phase, i]` is the chance of starting
    in that phase and needing base + i + 1 events; its last column goes on by `ratio` for ever.
    `span` holds (low, high, now) between calls. `work[now, phase, n]` is the chance, from that phase, that the next
    jump is event n + 1. It is 0 unless low <= n < high, and its last column holds all later ones, weighed by `ratio`.
    """
    phases, last = len(needs), work.shape[2] - 1
    low, high, now = span[0], span[1], span[2]
    for jump in range(len(out)):
        if low >= last:
            return jump
        old, new, total = work[now], work[1 - now], 0.0
        for phase in range(phases):
            for i in range(np.uint64(max(low, base)), np.uint64(high)):
                total += old[phase, i] * needs[phase, i - np.uint64(base)]
            for i in range(np.uint64(low), np.uint64(min(high, last) + 1)):
                new[phase, i] = 0.0
        out[jump] = total
        for move in range(len(chances)):
            source, target = moves[move, SOURCE], moves[move, TARGET]
            events, chance = moves[move, EVENTS], chances[move]
            for i in range(np.uint64(low), np.uint64(min(high, last + 1 - events))):
                new[source, i + np.uint64(events)] += chance * old[target, i]
            if events and high > last:
                new[source, last] += chance * ratio * old[target, last]
        high, now = min(high, last) + 1, 1 - now
        low, high = _trimmed(new, low, high)
        span[0], span[1], span[2] = low if low < high else last, high, now
        low = span[0]
    return len(out)


@kernel
def prolong(pmf: Floats, starts: Floats, moves: Ints, chances: Floats, exits: Floats) -> None:
    """Add to a number of jumps, in place, those that a chain of phases takes to leave."""
    state, onward = np.zeros(len(starts)), np.zeros(len(starts))
    for jump in range(len(pmf)):
        entering, pmf[jump] = pmf[jump], 0.0
        for phase in range(len(starts)):
            pmf[jump] += state[phase] * exits[phase]
            onward[phase] = entering * starts[phase]
        for move in range(len(chances)):
            onward[moves[move, TARGET]] += chances[move] * state[moves[move, SOURCE]]
        for phase in range(len(starts)):
            state[phase] = onward[phase] if onward[phase] > 1e-290 else 0.0


@kernel
def thin_down(
    moves: Ints,
    chances: Floats,
    unit: int,
    deaths: Floats,
    ahead: Floats,
    base: int,
    work: Floats,
    span: Ints,
    out: Floats,
) -> int:
    """As `count_down`, when an event takes `unit` of those ahead, and with k ahead one of them leaves by `deaths[k]`.

    `ahead[phase, i]` is the chance of starting in that phase with base + i ahead. `work[now, phase, k]` is the chance,
    from that phase and k ahead, that the next jump is an event with fewer than `unit` ahead.
    """
    phases, size, most = len(ahead), len(deaths), deaths[-1]
    low, high, now = span[0], span[1], span[2]
    for jump in range(len(out)):
        if low >= high:
            return jump
        old, new, total, top = work[now], work[1 - now], 0.0, min(high + unit, size)
        for phase in range(phases):
            before, after = old[phase], new[phase]
            for i in range(np.uint64(max(low, base)), np.uint64(high)):
                total += before[i] * ahead[phase, i - np.uint64(base)]
            for i in range(np.uint64(high), np.uint64(top)):
                before[i] = 0.0
            after[low] = (most - deaths[low]) * before[low]
            for i in range(np.uint64(low + 1), np.uint64(top)):
                after[i] = (most - deaths[i]) * before[i] + deaths[i] * before[i - np.uint64(1)]
        out[jump] = total
        for move in range(len(chances)):
            before, after = old[moves[move, TARGET]], new[moves[move, SOURCE]]
            taken, chance = unit * moves[move, EVENTS], chances[move]
            for i in range(np.uint64(low), np.uint64(max(min(high, size - taken), 0))):
                after[i + np.uint64(taken)] += chance * before[i]
        high, now = top, 1 - now
        low, high = _trimmed(new, low, high)
        span[0], span[1], span[2] = low, high, now
    return len(out)
