"""What it will cost to follow a piecewise-constant generator, judged before the first stretch is begun."""

import math
from collections.abc import Callable

import numpy as np

from bulkq.chains.mean_reversion import MeanReversion
from bulkq.chains.state_vector import StateVector
from bulkq.chains.transient.driver import Evolution

_SAMPLES = 12  # The most stretches that are priced.


def _windows(
    stretches: list[tuple[float, float]], evolution: Callable[[float], Evolution], mass: StateVector
) -> list[tuple[float, float]]:
    """The levels that hold the law at each start and at the end, for a Brownian motion between the chain's walls."""
    rates = [rate for _, rate in stretches]
    slowest, fastest = (evolution(rate).diffusion for rate in (min(rates), max(rates)))
    if isinstance(fastest, MeanReversion):  # Its law stays about as wide as it is at rest.
        return [(mass.base, mass.end), *[fastest.bulk] * len(stretches)]
    drifts = np.interp(rates, (min(rates), max(rates)), (slowest.brownian.drift, fastest.brownian.drift))
    variances = np.interp(rates, (min(rates), max(rates)), (slowest.brownian.variance, fastest.brownian.variance))
    chain, depth = fastest.chain, 4 - math.log(fastest.budget)
    floor, top = (chain.boundary, math.inf) if chain.endless else (0, chain.boundary)
    low, high, gathered, windows = float(mass.base), float(mass.end), 0.0, [(float(mass.base), float(mass.end))]
    for (time, _), drift, variance in zip(stretches, drifts.tolist(), variances.tolist(), strict=True):
        low, high, gathered = min(max(low + drift * time, 0), top), high + drift * time, gathered + variance * time
        # The top of the law may instead be what has risen from the floor within this stretch.
        rising = min(time, depth * variance / drift / drift / 2) if drift < 0 else time
        fresh = floor + drift * rising + math.sqrt(2 * depth * variance * rising)
        if fresh > high + math.sqrt(2 * depth * gathered):
            high, gathered = floor + drift * rising, variance * rising
        if chain.reset and drift > 0:
            high = min(high, max(mass.end, depth * drift / chain.reset))
        high, spread = min(high, top), math.sqrt(2 * depth * gathered)
        windows.append((0 if chain.reset else min(max(low - spread, 0), 1e15), min(high + spread, top, 2e15)))
    return windows


def piecewise_cost(
    stretches: list[tuple[float, float]], evolution: Callable[[float], Evolution], mass: StateVector, skipped: int = 0
) -> float:
    """About the operations for stretches of (length, rate), but for the first `skipped`.

    `evolution(rate)` follows one, and its drift is linear in the rate. Only a sample of them is priced.
    """
    windows = np.array(_windows(stretches, evolution, mass))[skipped:]
    stretches, widths = stretches[skipped:], np.maximum(windows[:, 1] - windows[:, 0], 1)
    lengths = np.array([length for length, _ in stretches])
    weights = np.sqrt(lengths / lengths.max()) * (widths[:-1] + widths[1:])
    counts: np.ndarray = np.ones(len(stretches))
    if len(stretches) > _SAMPLES:
        each = weights.sum() / _SAMPLES
        places = weights.cumsum().searchsorted((np.arange(_SAMPLES) + 0.5) * each)
        counts = np.bincount(places, each / weights[places], len(stretches))
    total = 0.0
    for place in np.flatnonzero(counts):
        (length, rate), outline = stretches[place], StateVector.outline(int(windows[place, 0]), int(widths[place]))
        total += float(counts[place]) * evolution(rate).foresee(outline, length)
    return total


def lifetime_cost(
    evolution: Evolution, mass: StateVector, time: float, age: float, lap: float | None, each: float
) -> float:
    """About the operations to follow a chain that can be left for this time, or until nothing more happens.

    With a `lap` it is the average of a schedule, which is followed lap by lap, at a further cost for `each`.
    """
    time = min(time, evolution.diffusion.lifetime(mass), 1e30 / (evolution.chain.speed or 1.0))
    if lap is None or time <= lap:
        return evolution.foresee(mass, time, age)
    width = mass.end - mass.base + int(min(evolution.diffusion.growth(mass, time / 2), 1e15))
    return time / lap * (each + evolution.foresee(StateVector.outline(mass.base, width), lap))
