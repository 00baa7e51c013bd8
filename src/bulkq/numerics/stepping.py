"""Uniformization on a moving window: step only the states that hold mass, and count what is dropped."""

import math
from dataclasses import dataclass

import numpy as np

from bulkq.limits import require
from bulkq.numerics.arrays import EPS, Floats, Ints
from bulkq.numerics.chain import OUT, SHIFT, TARGET, Chain, Mass
from bulkq.numerics.jit import kernel

_GROUP = 8  # Times served by one run of steps. More would cost more in sums than they save in steps.


@dataclass(frozen=True)
class Block:
    """The law at consecutive times, as `values[time, phase, level - base]`, and its error."""

    base: int
    values: Floats
    error: float
    error_kind: str = "bound"

    def mass(self, index: int) -> Mass:
        return Mass(self.base, self.values[index])


@kernel
def _poisson(mean: float, cut: float, weights: Floats) -> tuple[int, int]:
    """Fill in Poisson weights but for tails of at most `cut` each; return the range filled."""
    low = high = int(mean)
    weights[low] = total = 1.0
    while high + 1 < len(weights) and weights[high] * mean > cut * total * (high + 1 - mean):
        high += 1
        weights[high] = weights[high - 1] * (mean / high)
        total += weights[high]
    while low > 0 and weights[low] * low > cut * total * (mean - low):
        weights[low - 1] = weights[low] * (low / mean)
        low -= 1
        total += weights[low]
    for count in range(low, high + 1):
        weights[count] /= total
    return low, high + 1


@kernel
def _run(
    moves: Ints,
    chances: Floats,
    resets: Floats,
    base: int,
    ticks: Floats,
    cut: float,
    floor: float,
    work: Floats,
    spans: Ints,
    weights: Floats,
    ranges: Ints,
    out: Floats,
) -> tuple[int, int, float]:
    """Advance `work[0]` to each of `ticks`, into `out`; `cut` is 0 in discrete time.

    States are laid out phase by phase. `work[2]` comes as the chance of a reset and becomes that of staying put.
    `spans[buffer, phase]` is the window outside which that buffer is 0. Stops early if the window reaches the
    end of the array. Returns the times finished, the steps taken and the mass dropped.
    """
    phases = len(resets)
    width = work.shape[1] // phases
    for move in range(len(chances)):
        origin = moves[move, 0] * width
        for i in range(max(moves[move, 2] - base, 0), min(moves[move, 3] - base, width)):
            work[2, np.uint64(origin + i)] += chances[move]
    for i in range(work.shape[1]):
        work[2, i] = max(1 - work[2, i], 0.0)
    for phase in range(phases):
        for side in range(2):
            spans[side, phase, 0], spans[side, phase, 1] = (phase * width, (phase + 1) * width)
    resetting = False
    for phase in range(phases):
        resetting = resetting or resets[phase] > 0
    done, steps, dropped, clock = 0, 0, 0.0, 0.0
    x, y, stay = work[0], work[1], work[2]
    now = 0
    while done < len(ticks):
        group, last = min(_GROUP, len(ticks) - done), 0
        for member in range(group):
            mean = ticks[done + member] - clock
            if cut:
                ranges[member, 0], ranges[member, 1] = _poisson(mean, cut, weights[member])
            else:
                ranges[member, 0], ranges[member, 1] = int(mean), int(mean) + 1
                weights[member, int(mean)] = 1.0
            last = max(last, ranges[member, 1])
        for step in range(last):
            for phase in range(phases):
                low, high = spans[now, phase, 0], spans[now, phase, 1]
                while low < high and x[high - 1] <= floor:
                    high -= 1
                    dropped += x[high]
                    x[high] = 0.0
                while low < high and x[low] <= floor:
                    dropped += x[low]
                    x[low] = 0.0
                    low += 1
                spans[now, phase, 0], spans[now, phase, 1] = low, high
                for member in range(group):
                    if ranges[member, 0] <= step < ranges[member, 1]:
                        weight, row = weights[member, step], np.uint64(done + member)
                        for i in range(np.uint64(low), np.uint64(high)):
                            out[row, i] += weight * x[i]
            if step == last - 1:
                break
            total = 0.0
            for phase in range(phases):
                low, high = spans[now, phase, 0], spans[now, phase, 1]
                for i in range(spans[1 - now, phase, 0], min(low, spans[1 - now, phase, 1])):
                    y[i] = 0.0
                for i in range(max(high, spans[1 - now, phase, 0]), spans[1 - now, phase, 1]):
                    y[i] = 0.0
                for i in range(np.uint64(low), np.uint64(high)):
                    y[i] = stay[i] * x[i]
                if resetting:
                    for i in range(np.uint64(low), np.uint64(high)):
                        total += x[i]
                if low == high:
                    low, high = (phase + 1) * width, phase * width
                spans[1 - now, phase, 0], spans[1 - now, phase, 1] = low, high
            for move in range(len(chances)):
                source, target = moves[move, 0], moves[move, 1]
                low = max(moves[move, 2] - base + source * width, spans[now, source, 0])
                high = min(moves[move, 3] - base + source * width, spans[now, source, 1])
                if low >= high or target == OUT:
                    continue
                into, chance = (low + (target - source) * width + moves[move, 4], chances[move])
                if into < target * width or into + high - low > (target + 1) * width:
                    return done, steps, dropped
                for i in range(np.uint64(high - low)):
                    y[np.uint64(into) + i] += chance * x[np.uint64(low) + i]
                spans[1 - now, target, 0] = min(spans[1 - now, target, 0], into)
                spans[1 - now, target, 1] = max(spans[1 - now, target, 1], into + high - low)
            for phase in range(phases):
                if resets[phase] > 0:
                    y[phase * width] += resets[phase] * total
                    spans[1 - now, phase, 0] = phase * width
                    spans[1 - now, phase, 1] = max(spans[1 - now, phase, 1], phase * width + 1)
                spans[1 - now, phase, 0] = min(spans[1 - now, phase, 0], spans[1 - now, phase, 1])
            x, y, now = y, x, 1 - now
        steps += last
        done += group
        clock = ticks[done - 1]
        for i in range(len(x)):
            x[i] = out[done - 1, i]
        for phase in range(phases):
            spans[now, phase, 0], spans[now, phase, 1] = (phase * width, (phase + 1) * width)
    return done, steps, dropped


class Stepper:
    """Steps one chain, dropping at most about `spare` of its mass for each tick of its clock."""

    def __init__(self, chain: Chain, spare: float) -> None:
        self.chain, self.spare = chain, spare
        self.speed = chain.speed or 1.0
        scale = 1.0 if chain.tick else self.speed
        self.chances, self.reset = chain.rates / scale, chain.reset / scale
        self.resets = np.zeros(chain.phases) if chain.restart is None else self.reset * chain.restart
        self.steps = 0
        self._room = 1.0

    def levels(self, mass: Mass, ticks: float, rise: float, fall: float) -> tuple[int, int]:
        """The levels to set aside for a run of this many ticks, in which the law may rise and fall so far."""
        down, up = self.chain.extent
        longest = ticks + 10 * math.sqrt(ticks) + 40
        end = mass.end + int(min(self._room * (rise + 6 * up), up * longest)) + up
        base = mass.base - int(min(self._room * (fall + 6 * down), down * longest)) - down
        if not self.chain.endless:
            end = min(end, max(self.chain.edge, mass.end))
        return 0 if self.chain.reset else max(base, 0), end

    def advance(self, mass: Mass, gaps: Floats, base: int, end: int) -> Block:
        """The law after each of `gaps`, or after the first few of them; its error is what this run added."""
        chain = self.chain
        ticks = np.round(gaps * self.speed) if chain.tick else gaps * self.speed
        size = chain.phases * (end - base)
        require("this backlog", "ask for an earlier time or add a buffer", states=size, memory=32 * size)
        work, out = np.zeros((3, size)), np.zeros((len(gaps), size))
        work[0], work[2] = mass.window(base, end).ravel(), self.reset
        cut = 0.0 if chain.tick else self.spare * max(ticks[-1] * _GROUP / max(len(gaps), _GROUP), 0.1) / 4
        floor = self.spare / (chain.phases * (sum(chain.extent) + 1))
        weights = np.empty((_GROUP, int(ticks[-1] + 20 * math.sqrt(ticks[-1]) + 100)))
        spans, ranges = (np.empty((2, chain.phases, 2), np.int64), np.empty((_GROUP, 2), np.int64))
        done, steps, dropped = _run(
            chain.moves, self.chances, self.resets, base, ticks, cut, floor, work, spans, weights, ranges, out
        )
        if done < len(gaps):
            self._room *= 2
        out = out[:done]
        # Scaling a closed chain's law back to 1 removes the part of the rounding that adds up step by step.
        if chain.closed:
            out *= 1 / out.sum(axis=1, keepdims=True)
        before, self.steps = self.steps, self.steps + steps
        rounding = 8 * (math.sqrt(self.steps) - math.sqrt(before)) + steps / (64 if chain.closed else 1)
        error = dropped + 2 * cut * math.ceil(done / _GROUP) + EPS * rounding
        return Block(base, out.reshape(done, chain.phases, end - base), error if done else 0.0)

    def cost(self, mass: Mass, growth: float) -> float:
        """Roughly the operations in one tick, once the window has grown by `growth` levels."""
        moves = self.chain.moves
        width = mass.end - mass.base + growth
        lengths = np.minimum(moves[:, 3], mass.end + growth) - np.maximum(moves[:, 2], mass.base - growth)
        return float(np.clip(lengths, 0, width).sum() + 20 * len(moves) + self.chain.phases * (width + 100))

    def rise(self, ticks: float) -> float:
        """About the most that the level could climb in this many ticks if it never fell."""
        shifts = np.where(self.chain.moves[:, TARGET] == OUT, 0, np.maximum(self.chain.moves[:, SHIFT], 0))
        weights = self.chances * shifts * (self.chain.moves[:, 3] >= self.chain.edge - self.chain.extent[1])
        return float(weights.sum() * ticks + 8 * math.sqrt(weights @ shifts * ticks)) / self.chain.phases
