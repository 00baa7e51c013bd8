"""Arrival processes, as the tables and random draws from which the event loop makes arrivals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bulkq.model.arrivals import Bernoulli, Clients, MarkovArrivals, Renewal, Schedule
from bulkq.model.laws import Law, ScipyLaw, law_of
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.simulation.records import Records, columns, filled, table
from bulkq.simulation.state import CLIENTS, GAPS, PHASES, RENEWAL, SCHEDULE, Move, Piece

Draw = Callable[[np.random.Generator, int], Floats]
_EXPONENTIALS: Draw = np.random.Generator.standard_exponential
_FARTHEST = 1e5  # Mean gaps, at which the first wait under a discrete power tail is cut.
_WIDENING = 1.25  # From one step of an envelope to the next.


def no_draws(_: np.random.Generator, count: int) -> Floats:
    return np.zeros(count)


@dataclass(frozen=True)
class Source:
    """`gaps` follow arrivals of `sizes`. With a `slot`, the clock counts slots, which keeps their boundaries exact."""

    gaps: Draw
    sizes: Draw
    event_rate: float  # Of arrivals, empty batches and changes of phase.
    kind: int = GAPS
    slot: float | None = None
    period: float = math.inf
    period_mass: float = math.inf
    pieces: Records[Piece[float]] = field(default_factory=lambda: table(Piece[float]))
    moves: Records[Move] = field(default_factory=lambda: table(Move))
    phase_law: Floats = field(default_factory=lambda: np.ones(1))
    phase_rates: Floats = field(default_factory=lambda: np.ones(1))  # In proportion to each phase's arrivals.
    first_gaps: Draw = no_draws  # Of a renewal process.
    clients: int = 0

    def choices(self, generator: np.random.Generator, count: int) -> Floats:
        """Uniform numbers that choose the moves between phases."""
        return generator.random(count) if self.kind == PHASES else np.zeros(count)

    def places(self, times: Floats) -> tuple[Floats, Floats]:
        """Where each time falls in the schedule, and how many batches the schedule expects before that."""
        pieces: Piece[Floats] = columns(self.pieces)
        positions = times % self.period
        piece = np.searchsorted(pieces.start, positions, side="right") - 1
        return positions, pieces.before[piece] + pieces.rate[piece] * (positions - pieces.start[piece])


def poisson_gaps(rate: float) -> Draw:
    return lambda generator, count: generator.exponential(1 / rate, count) if rate else np.full(count, math.inf)


def source_of(queue: Queue, *, long_run: bool) -> Source:
    """The queue's own arrivals. The long run of a schedule that does not repeat is its last rate."""
    arrivals, schedule = queue.arrivals, queue.schedule
    rate, sizes = arrivals.batch_rate, arrivals.sizes.sample
    if isinstance(arrivals, MarkovArrivals):
        return _phases(arrivals)
    if isinstance(arrivals, Renewal):
        gap = law_of(arrivals.gap)
        return Source(gap.sample, sizes, rate, RENEWAL, first_gaps=partial(residuals, gap))
    if isinstance(arrivals, Clients):
        return Source(law_of(arrivals.think).sample, sizes, sending_rate(queue), CLIENTS, clients=arrivals.count)
    if isinstance(arrivals, Bernoulli):
        hazard = -math.log1p(-arrivals.p) if arrivals.p < 1 else math.inf
        gaps = poisson_gaps(hazard)
        return Source(lambda generator, count: np.floor(gaps(generator, count)) + 1, sizes, rate, slot=arrivals.slot)
    if schedule is None or (long_run and schedule.period is None):
        return Source(poisson_gaps(rate), sizes, rate)
    return _scheduled(schedule, sizes)


def residuals(law: Law, generator: np.random.Generator, count: int) -> Floats:
    """Draws of what is left of a gap at a random moment. Its density is sf / mean, which falls, so steps bound it."""
    first, last = law.mean / 16, law.reach(1e-18)
    if isinstance(law, ScipyLaw) and law.foreign.discrete:  # SciPy may sum its sf term by term.
        last = min(last, _FARTHEST * law.mean)
    edges = np.append(0.0, np.geomspace(first, last, math.ceil(math.log(last / first, _WIDENING)) + 1))
    heights, widths = law.sf(edges[:-1]), np.diff(edges)
    times, missing = np.zeros(count), np.arange(count)
    while len(missing):
        step = generator.choice(len(widths), len(missing), p=heights * widths / (heights @ widths))
        times[missing] = edges[step] + widths[step] * generator.random(len(missing))
        missing = missing[generator.random(len(missing)) * heights[step] >= law.sf(times[missing])]
    return times


def sending_rate(queue: Queue) -> float:
    """Customers per unit of time, in the long run. For `Clients` it is a high guess, from how fast they can leave."""
    if not isinstance(clients := queue.arrivals, Clients):
        return queue.offered_rate
    think = law_of(clients.think).mean
    leaving = queue.offered_rate / max(queue.load, 1) + clients.count * queue.catastrophe_rate
    if queue.buffer is not None and think:
        leaving += max(clients.count - queue.buffer * queue.replicas, 0) / think
    if queue.patience_law is not None:
        leaving += clients.count / (think + queue.patience_law.mean or math.inf)
    return min(leaving, clients.batch_rate)


def _scheduled(schedule: Schedule, sizes: Draw) -> Source:
    starts, rates = np.array(list(schedule.rates.items())).T
    masses = np.append(0.0, np.cumsum(np.diff(starts) * rates[:-1]))
    period = schedule.period or math.inf
    total = masses[-1] + (period - starts[-1]) * rates[-1] if schedule.period else math.inf
    pieces = filled(Piece[float], masses, starts, rates)
    return Source(_EXPONENTIALS, sizes, schedule.long_run_rate, SCHEDULE, None, period, total, pieces)


def _phases(arrivals: MarkovArrivals) -> Source:
    count, streams = len(arrivals.hidden), arrivals.streams
    moves = np.hstack([arrivals.hidden, *(rates for rates, _ in streams)])
    bringing = moves * (np.arange(moves.shape[1]) >= count)
    speeds, rates = moves.sum(axis=1), bringing.sum(axis=1)
    choices = np.zeros((2 * count, moves.shape[1]))
    for offset, allowed in enumerate((moves, bringing)):
        sums = np.cumsum(allowed, axis=1)
        choices[offset::2, 1:] = sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], 1.0)
    brought = np.repeat([0, *([-1] if len(streams) == 1 else [sizes.largest for _, sizes in streams])], count)
    targets, law = np.arange(moves.shape[1]) % count, arrivals.phase_law
    listed = filled(Move, choices, brought, targets, speeds[targets])
    sizes, event_rate = streams[0][1].sample, float(law @ speeds)
    return Source(_EXPONENTIALS, sizes, event_rate, PHASES, moves=listed, phase_law=law, phase_rates=rates)


def recorded(times: Floats, sizes: Floats) -> Source:
    """The arrivals of a log, the first of them at time 0."""

    def reader(values: Floats, after: float) -> Draw:
        done = 0

        def read(_: np.random.Generator, count: int) -> Floats:
            nonlocal done
            part, done = values[done : done + count], done + count
            return np.append(part, np.full(count - len(part), after))

        return read

    return Source(reader(np.diff(times), math.inf), reader(sizes, 0), 0.0, RENEWAL)
