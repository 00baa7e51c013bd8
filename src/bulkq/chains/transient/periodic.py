"""A chain whose generator is piecewise constant: its course, its periodic steady state, and its mean over a stretch.

Equations (T15) and (T16) of docs/theory/transient.md.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from bulkq import progress
from bulkq.chains.generator import Chain
from bulkq.chains.mean_reversion import approximation
from bulkq.chains.resolvent import Resolvent
from bulkq.chains.state_vector import StateVector, Trajectory
from bulkq.chains.transient.driver import Evolution
from bulkq.errors import LimitError, Remedy
from bulkq.numerics.anderson import Anderson
from bulkq.numerics.arrays import EPS, Floats
from bulkq.numerics.chebyshev import AREAS, NODES, roughness, series

_MOST_ROUNDS = 300
_FINEST = 2.0  # In the square root of the number of jumps, no law has a feature that a panel this wide misses.


@dataclass
class TrackedVector:
    """A law on its way through stretches of time, with the error that it has gathered."""

    mass: StateVector
    error: float = 0.0

    def cross(self, evolution: Evolution, length: float, times: Floats) -> Iterator[Trajectory]:
        """Go on for this long, and give the law at each of these ascending times from now."""
        wanted = len(times)
        for block in evolution.run(self.mass, np.append(times, length)):
            if shown := min(wanted, len(block.values)):
                yield replace(block, values=block.values[:shown], error=self.error + block.error)
            wanted -= shown
        spare = evolution.budget / 1024  # Dropped, and counted, to keep the window narrow.
        self.mass, self.error = block.mass(-1).trimmed(spare), self.error + block.error + spare

    def skip(self, stretches: Iterable[tuple[Evolution, float]]) -> "TrackedVector":
        """Cross these stretches without a look at the law on the way."""
        for evolution, length in stretches:
            list(self.cross(evolution, length, np.zeros(0)))
        return self


def cycle_start(
    stretches: Callable[[float], list[tuple[Evolution, float]]], average: Chain, guess: StateVector, budget: float
) -> TrackedVector:
    """The law that one round leaves unchanged. `stretches(budget)` gives a round, and `average` its mean rates.

    A round damps the quick ways in which a law can be wrong. The slow ones hardly feel the cycle, so the
    resolvent of the average chain corrects them, and Anderson's mixing deals with what lies between.
    """
    period = sum(length for _, length in stretches(budget))
    slowest = approximation(average, budget).relaxation(guess)
    gain = 1 + slowest / (10 * period)  # For how many rounds an error lingers. 10 is empirical.
    laps, anderson, mass = stretches(budget / (2 * gain)), Anderson(40), guess
    end, best, stalled = 0, math.inf, 0
    for _ in range(_MOST_ROUNDS):
        after = TrackedVector(mass).skip(laps)
        if max(mass.end, after.mass.end) > end:
            end = max(mass.end, after.mass.end) * 5 // 4
            resolvent = Resolvent(average, 1 / slowest, 0, end)
        before = mass.flat(0, end)
        move = after.mass.flat(0, end) - before
        move -= move.sum() * before
        move += resolvent.apply(move / period)  # (T15)
        size, noise = float(np.abs(move).sum()), gain * min(after.error, budget / (2 * gain) + 4 * EPS)
        stalled, best = (0, size) if size < 0.9 * best else (stalled + 1, best)
        if size <= budget / 16 or (stalled > 3 and size <= noise):
            # The correction estimates the distance still to go. Doubling it is an empirical margin.
            return TrackedVector(after.mass, 2 * size + max(noise, after.error))
        values = np.maximum(anderson.next(before, move), 0.0).reshape(end, -1).T
        mass = StateVector(0, values / values.sum()).trimmed(budget / (1e3 * gain))
        progress.report("finding the long-run cycle", min(math.log(min(best, 1.0)) / math.log(budget / 16), 1.0))
    raise LimitError(f"the long-run cycle is found only to within {best:.1e}", Remedy.LARGER_TOL, Remedy.SIMULATE)


def _mean_from_ends(chain: Chain, before: StateVector, after: StateVector, length: float, leak: float) -> Floats:
    """The mean x of the law over a stretch, from x Q length = after - before: (T16).

    A faint `leak` makes that solvable.
    """
    end = max(before.end, after.end) + max(chain.extent) if chain.endless else max(chain.boundary, before.end)
    resolvent = Resolvent(chain, leak / length, 0, end)
    first, last = (mass.flat(0, end) / mass.values.sum() for mass in (before, after))
    mean, resting = resolvent.apply((first - last) / length), resolvent.apply(last / length)
    return np.asarray((mean + resting * ((1 - mean.sum()) / resting.sum())).reshape(end, -1).T)


def _long_average(tracked: TrackedVector, evolution: Evolution, length: float) -> tuple[StateVector, float] | None:
    """The mean from the laws at the two ends alone. Their error grows by the time to cross the levels over `length`."""
    before, diffusion = tracked.mass, evolution.diffusion
    if length * evolution.chain.speed < 2000 or diffusion.memory(before.end) > 8 * length:
        return None
    ahead = TrackedVector(before).skip([(evolution, length)])
    try:
        mean, other = (_mean_from_ends(evolution.chain, before, ahead.mass, length, leak) for leak in (1e-15, 1e-14))
    except LimitError:
        return None
    # A chain that can jam in several ways leaves the mean open, and the two leaks then disagree.
    # What is negative is in error too, and 1e-14 is an empirical margin for rounding.
    doubt = np.abs(mean - other).sum() + abs(mean[mean < 0].sum()) + 1e-14
    error = float(doubt + ahead.error * (1 + diffusion.memory(mean.shape[1]) / length))
    if not error <= 3 * evolution.budget:
        return None
    error += tracked.error
    tracked.mass, tracked.error = ahead.mass, tracked.error + ahead.error
    return StateVector(0, np.maximum(mean, 0.0)), error


def time_average(tracked: TrackedVector, evolution: Evolution, length: float) -> tuple[StateVector, float]:
    """Cross a stretch, and give the mean of the law over it with its error.

    In a short one, the law is taken as a polynomial on panels that widen with time, and are halved until it is one.
    """
    if average := _long_average(tracked, evolution, length):
        return average
    root = math.sqrt(length * evolution.chain.speed)
    start, ratio = (tracked.mass, tracked.error), 2.0
    while True:
        roots = [0.0]
        while roots[-1] < root or len(roots) == 1:
            roots.append(max(roots[-1] * ratio, roots[-1] + _FINEST))
        edges = length * (np.array(roots) / roots[-1]) ** 2
        times = np.minimum(np.maximum.accumulate((edges[:-1, None] + np.outer(np.diff(edges), NODES)).ravel()), length)
        tracked.mass, tracked.error = start
        total, rough = StateVector(0, np.zeros((evolution.chain.phases, 0))), 0.0
        panels = _panels(tracked.cross(evolution, length, times))
        for share, (base, values) in zip(np.diff(edges) / length, panels, strict=True):
            terms = series(values.reshape(len(NODES), -1))
            total = total.plus(StateVector(base, share * (AREAS @ terms).reshape(values.shape[1:])))
            # The integral feels only the even terms past the last, and each over its degree squared.
            rough += share * roughness(terms) / len(NODES)
        if rough <= max(evolution.budget, tracked.error) or root * (ratio - 1) <= _FINEST:
            return StateVector(total.base, np.maximum(total.values, 0.0)), tracked.error + rough
        ratio = math.sqrt(ratio)


def _panels(blocks: Iterable[Trajectory]) -> Iterator[tuple[int, Floats]]:
    """The laws regrouped by panel, each group on the same levels."""
    laws = (block.mass(index) for block in blocks for index in range(len(block.values)))
    while panel := list(islice(laws, len(NODES))):
        base, end = min(mass.base for mass in panel), max(mass.end for mass in panel)
        yield base, np.array([mass.window(base, end) for mass in panel])
