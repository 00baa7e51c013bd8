"""Arrival processes, as the tables and random draws from which the event loop makes arrivals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bulkq.model.arrivals import Bernoulli, MarkovArrivals, Schedule
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.simulation import kernels

Draw = Callable[[np.random.Generator, int], Floats]


@dataclass(frozen=True)
class Source:
    """`gaps` follow arrivals of `sizes`. With a `slot`, the clock counts slots, which keeps marks exact."""

    gaps: Draw
    sizes: Draw
    event_rate: float  # Of arrivals, empty batches and changes of phase.
    kind: int = kernels.GAPS
    slot: float | None = None
    period: float = math.inf
    period_mass: float = math.inf
    pattern: Floats = field(default_factory=lambda: np.zeros((3, 1)))
    choices: Floats = field(default_factory=lambda: np.zeros((2, 1)))
    phase_law: Floats = field(default_factory=lambda: np.ones(1))
    phase_rates: Floats = field(default_factory=lambda: np.ones(1))  # In proportion to each phase's arrivals.

    def places(self, times: Floats) -> tuple[Floats, Floats]:
        """Where each time falls in the schedule, and how many batches the schedule expects before that."""
        positions = times % self.period
        starts, masses, rates = self.pattern if self.kind == kernels.SCHEDULE else np.zeros((3, 1))
        piece = np.searchsorted(starts, positions, side="right") - 1
        return positions, masses[piece] + rates[piece] * (positions - starts[piece])


def _exponentials(generator: np.random.Generator, count: int) -> Floats:
    return generator.standard_exponential(count)


def poisson_gaps(rate: float) -> Draw:
    return lambda generator, count: generator.exponential(1 / rate, count) if rate else np.full(count, math.inf)


def source_of(queue: Queue, *, long_run: bool) -> Source:
    """The queue's own arrivals. The long run of a schedule that does not repeat is its last rate."""
    arrivals, schedule = queue.arrivals, queue.schedule
    rate, sizes = arrivals.batch_rate, arrivals.sizes.sample
    if isinstance(arrivals, MarkovArrivals):
        return _phases(arrivals)
    if isinstance(arrivals, Bernoulli):
        hazard = -math.log1p(-arrivals.p) if arrivals.p < 1 else math.inf
        gaps = poisson_gaps(hazard)
        return Source(lambda generator, count: np.floor(gaps(generator, count)) + 1, sizes, rate, slot=arrivals.slot)
    if schedule is None or (long_run and schedule.period is None):
        return Source(poisson_gaps(rate), sizes, rate)
    return _scheduled(schedule, sizes)


def _scheduled(schedule: Schedule, sizes: Draw) -> Source:
    starts, rates = np.array(list(schedule.rates.items())).T
    masses = np.append(0.0, np.cumsum(np.diff(starts) * rates[:-1]))
    period = schedule.period or math.inf
    total = masses[-1] + (period - starts[-1]) * rates[-1] if schedule.period else math.inf
    pattern = np.array([starts, masses, rates])
    return Source(_exponentials, sizes, schedule.long_run_rate, kernels.SCHEDULE, None, period, total, pattern)


def _phases(arrivals: MarkovArrivals) -> Source:
    count, streams = len(arrivals.hidden), arrivals.streams
    moves = np.hstack([arrivals.hidden, *(rates for rates, _ in streams)])
    bringing = moves * (np.arange(moves.shape[1]) >= count)
    speeds, rates = moves.sum(axis=1), bringing.sum(axis=1)
    # Rows alternate: any move from a phase, and one that brings a batch. An entry is the chance of those before it.
    choices = np.zeros((2 * count, moves.shape[1]))
    for offset, table in enumerate((moves, bringing)):
        sums = np.cumsum(table, axis=1)
        choices[offset::2, 1:] = sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], 1.0)
    pattern = np.zeros((3, moves.shape[1]))
    pattern[0, :count] = speeds
    pattern[1, count:] = -1 if len(streams) == 1 else np.repeat([sizes.largest for _, sizes in streams], count)
    return Source(
        _exponentials,
        streams[0][1].sample,
        float(arrivals.phase_law @ speeds),
        kernels.PHASES,
        pattern=pattern,
        choices=choices,
        phase_law=arrivals.phase_law,
        phase_rates=rates,
    )


def recorded(times: Floats, sizes: Floats) -> Source:
    """The arrivals of a log, the first of them at time 0."""

    def reader(values: Floats, after: float) -> Draw:
        done = 0

        def read(_: np.random.Generator, count: int) -> Floats:
            nonlocal done
            part, done = values[done : done + count], done + count
            return np.append(part, np.full(count - len(part), after))

        return read

    return Source(reader(np.diff(times), math.inf), reader(sizes, 0), 0.0)
