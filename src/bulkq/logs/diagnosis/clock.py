"""Times that fall on a lattice: a coarse clock, or arrivals in slots."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bulkq.logs.diagnosis.finding import Finding
from bulkq.logs.log import Log
from bulkq.logs.samples import stretches
from bulkq.model.arrivals import Arrivals, Bernoulli
from bulkq.numerics.arrays import Floats
from bulkq.units import format_duration

_JITTER = 0.05  # Of a tick.
_REACH = 20  # Ticks, beyond which an error in the tick would swamp the test.
_COARSE = 0.2
_OVERSTATED = 1.25


@dataclass(frozen=True)
class Clock:
    """Gaps are multiples of `tick`, and a share `adjacent` of them are one tick. A share `filled` of ticks is used."""

    tick: float
    adjacent: float
    filled: float

    @property
    def coarse(self) -> bool:
        return self.adjacent >= _COARSE


def _gaps(log: Log) -> Floats:
    rows = stretches(len(log.times) - 1, 2**13).ravel()
    return np.asarray(log.times[rows + 1] - log.times[rows])


def _on_lattice(gaps: Floats, tick: float) -> float:
    steps = gaps / tick
    return float(np.mean((np.abs(steps - np.round(steps)) <= _JITTER) & (steps > 0.5)))


def by_marks(log: Log, arrivals: Arrivals) -> Log:
    """The log as a slotted model sees it: rows that follow each other within the jitter of a mark are one batch."""
    if not isinstance(arrivals, Bernoulli) or _gaps(log).min() > 4 * _JITTER * arrivals.slot:
        return log
    firsts = np.flatnonzero(np.append(True, np.diff(log.times) > 4 * _JITTER * arrivals.slot))
    return replace(log, times=log.times[firsts], sizes=np.add.reduceat(log.sizes, firsts)) if len(firsts) > 1 else log


def find_clock(log: Log) -> Clock | None:
    """The lattice of the log's times, unless there is none or it is too fine to matter."""
    gaps = _gaps(log)
    short = float(np.partition(gaps, len(gaps) // 50)[len(gaps) // 50])
    tick = float(gaps[np.abs(gaps / short - 1) <= 3 * _JITTER].mean())
    near = gaps[gaps < (_REACH + 0.5) * tick]
    if len(near) < 10 or _on_lattice(near, tick) < 0.9:
        return None
    steps = np.round(near / tick)
    tick = float(near.sum() / steps.sum())
    return Clock(tick, np.count_nonzero(steps == 1) / len(gaps), min(log.batch_rate * tick, 1.0))


def findings(log: Log, arrivals: Arrivals, clock: Clock | None) -> list[Finding]:
    if isinstance(arrivals, Bernoulli) and (share := _on_lattice(_gaps(log), arrivals.slot)) < 0.5:
        return [
            Finding(
                "slotted",
                f"the model has slots of {format_duration(arrivals.slot)}, but only {share:.0%} of the log's gaps are "
                "whole slots, so waits may be off by up to a slot. Fit kind poisson or markov",
            )
        ]
    if clock is None or not clock.coarse:
        return []
    tick, sizes = format_duration(clock.tick), log.sizes[stretches(len(log.sizes), 2**16)].astype(float)
    mean, square = float(sizes.mean()), float((sizes**2).mean())
    # A tick holds one batch at most, where a Poisson stream would put any number.
    overstated = square / max(square - clock.adjacent * mean**2, 1e-9 * square)
    tied = sizes.min() < sizes.max()
    if isinstance(arrivals, Bernoulli):
        if not (tied and _like_poisson(clock, mean, square, sizes.size)):
            return []
        effect = (
            f"The model and a replay both bring a tick's arrivals at once, which can add up to {tick} to each wait. "
            "Trust only waits well above that, or export finer times"
        )
    elif not tied:
        return [
            Finding(
                "slotted",
                f"arrivals come in slots of {tick}, and {clock.filled:.0%} of the slots hold one. That is more regular "
                "than a model in continuous time, whose waits will be too long. Fit kind slotted",
            )
        ]
    elif arrivals.sizes.mean < 0.9 * mean:  # The fit has spread the ties out again.
        effect = f"The log cannot show bursts shorter than {tick}, and a replay, which keeps the ties, will wait longer"
    elif overstated < _OVERSTATED:
        return []
    else:
        factor = f"{overstated:.2g} times" if overstated < 100 else "over 100 times"
        excess = f"overstates the variance of arrivals {factor}" if len(arrivals.phase_law) == 1 else "adds bursts"
        effect = (
            f"Taking them for random batches {excess}, so waits will be too long. Export finer times, or fit kind "
            "slotted if work really is released on the tick"
        )
    cause = f"the ties look like clock rounding: times fall on ticks of {tick}, with {mean:.3g} arrivals to a time"
    return [Finding("rounding", f"{cause}. {effect}")]


def _like_poisson(clock: Clock, mean: float, square: float, count: int) -> bool:
    """Whether the counts in ticks are what rounding would make of single arrivals at random."""
    per_tick = clock.filled * mean
    empty = math.exp(-per_tick)
    noise = math.sqrt(empty * (1 - empty) * clock.filled / count)
    return abs(1 - clock.filled - empty) < 0.02 + 2 * noise and square / mean - per_tick > 0.6
