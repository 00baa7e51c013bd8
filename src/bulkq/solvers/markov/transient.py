"""A queue's Markov chain over time, through any schedule of rates, and the law that it tends to.

Equation (M10) of docs/theory/markov.md. How one generator is followed is in docs/theory/transient.md.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from bulkq.chains.mean_reversion import approximation
from bulkq.chains.state_vector import StateVector, Trajectory
from bulkq.chains.stationary import StationaryLaw
from bulkq.chains.transient.driver import Evolution, Meter
from bulkq.chains.transient.limit import UNKNOWN, Equilibrium
from bulkq.chains.transient.periodic import TrackedVector, cycle_start, time_average
from bulkq.chains.transient.schedule_cost import piecewise_cost
from bulkq.errors import LimitError, Remedy
from bulkq.limits import limit
from bulkq.model.arrivals import Poisson
from bulkq.model.features import CONSERVING
from bulkq.numerics.arrays import Floats
from bulkq.solvers.markov.generator import System
from bulkq.solvers.markov.lumped_batch_server import LumpedSystem
from bulkq.solvers.markov.stationary import Stationary

_STRETCH = 2e6  # The operations that a stretch costs, however short it is.


def _periods_to_cycle(memory: float) -> float:
    """About what it costs to find a cycle, in periods, when the queue remembers so many of them."""
    return min(5 + 4 * memory, 30)


def _remainders(system: System, mass: StateVector | None) -> dict[int, float]:
    """The law of how many may be left over for ever, when batches come and go in multiples of some size."""
    queue = system.queue
    if mass is None or queue.rule.min < 2 or not CONSERVING.takes(queue):
        return {0: 1.0}
    unit = math.gcd(queue.rule.max, *(int(np.gcd.reduce(np.flatnonzero(stream.pmf))) for stream in system.streams))
    weights = np.bincount(np.arange(mass.base, mass.end) % unit, mass.values[: system.phases].sum(axis=0))
    return {int(left): float(weights[left]) for left in np.flatnonzero(weights)}


def equilibrium(system: System, budget: float, mass: StateVector | None, rate: float | None = None) -> Equilibrium:
    """The law that the system tends to from `mass`; with None, from empty.

    With a `rate`, Poisson batches come at that rate for ever.
    """
    queue = system.queue if rate is None else replace(system.queue, arrivals=Poisson(rate, system.queue.arrivals.batch))

    def law() -> tuple[StateVector, float]:
        whole = system.afresh(queue)
        mixed, error = StateVector(0, np.zeros((whole.phases, 0))), 0.0
        for left, weight in _remainders(system, mass).items():
            part = Stationary.of(whole, left).law
            mixed = mixed.plus(StateVector(0, part.extended(part.reach(budget / 100)).T), weight)
            error = max(error, part.error)
        return whole.with_auxiliary(mixed) if isinstance(whole, LumpedSystem) else mixed, error + budget / 100

    return Equilibrium(law) if queue.stable and queue.schedule is None else UNKNOWN


def follow(system: System, mass: StateVector, times: Floats, budget: float, exact_tails: bool) -> Iterator[Trajectory]:
    """The law at each of these ascending times."""
    if system.queue.schedule is not None and times[-1]:
        return ScheduledSystem(system, mass, exact_tails).follow(times, budget)
    evolution = Evolution(system.chain(), budget, equilibrium(system, budget, mass), exact_tails=exact_tails)
    if slot := evolution.chain.slot:
        # Nothing happens within a slot. A time that rounding has put just short of a boundary counts as at it.
        times = np.floor(times / slot * (1 + 1e-14) + 1e-9) * slot
    return evolution.run(mass, times)


class ScheduledSystem:
    """A system whose arrival rate follows a schedule, from the law `start`."""

    def __init__(self, system: System, start: StateVector, exact_tails: bool = False) -> None:
        assert system.queue.schedule is not None
        self.system, self.schedule, self.start, self._exact = system, system.queue.schedule, start, exact_tails
        self._chain, self._evolution = cache(system.chain), cache(self._new_evolution)
        self._meter = Meter("following this schedule")

    def _new_evolution(self, rate: float, budget: float) -> Evolution:
        ending = equilibrium(self.system, budget, self.start, rate)
        return Evolution(self._chain(rate), budget, ending, exact_tails=self._exact, meter=self._meter)

    def _foresee(self, mass: StateVector, stop: float, budget: float, repeats: float = 0.0) -> None:
        """Refuse at once a way from 0 to `stop` that is too long; or so many `repeats` of it, after a first one."""
        stretches = [(end - start, rate) for start, end, rate in self.schedule.pieces(0.0, stop)]
        peak = self._evolution(max(self.schedule.rates.values()), budget)
        if stretches and peak.most_cost(mass, stop) * (2 * repeats + 1) > limit("operations"):
            skipped = len(stretches) if repeats else 0
            cost = piecewise_cost(stretches[:skipped] + stretches, lambda r: self._evolution(r, budget), mass, skipped)
            self._meter.require(operations=cost * (repeats or 1))

    def _period(self, budget: float) -> list[tuple[Evolution, float]]:
        """The evolution and the length of each stretch of one period. They share the budget equally."""
        pieces = list(self.schedule.pieces(0.0, self.schedule.period or 0.0))
        return [(self._evolution(rate, budget / len(pieces)), end - start) for start, end, rate in pieces]

    def _through(self, tracked: TrackedVector, times: Floats, budget: float, stop: float = 0.0) -> Iterator[Trajectory]:
        """The law at each of these ascending times, as `tracked` is carried from 0 to the last or to `stop`."""
        period, done, stop = self.schedule.period, 0, stop or float(times[-1])
        pieces = len(self.schedule.rates) * (stop // period + 1 if period else 1)
        self._meter.require(operations=_STRETCH * pieces)
        self._foresee(tracked.mass, stop, budget / pieces)
        for start, end, rate in list(self.schedule.pieces(0.0, stop)) or [(0.0, 0.0, 0.0)]:
            reached = int(np.searchsorted(times, end, side="right"))
            yield from tracked.cross(self._evolution(rate, budget / pieces), end - start, times[done:reached] - start)
            done = reached

    def cycle(self, budget: float) -> TrackedVector:
        """The law at the start of a period, in the long run."""
        self.system.require_room()
        meter, average, count = self._meter, self._chain(self.system.rate), len(self.schedule.rates)
        meter.work, meter.remedy = "the cycle of this schedule", ("use fewer rates, lower the load", Remedy.SIMULATE)
        meter.require(operations=_STRETCH * _periods_to_cycle(math.inf) * count)
        diffusion, empty, period = (
            approximation(average, budget),
            StateVector.outline(0, 1),
            self.schedule.period or 0.0,
        )
        slowest = diffusion.relaxation(empty)
        outline = StateVector.outline(0, min(diffusion.levels(empty, slowest)[1], 10**15))
        self._foresee(outline, period, budget / count, _periods_to_cycle(slowest / period))
        guess, _ = equilibrium(self.system, budget, self.start, self.system.rate).law()
        return cycle_start(self._period, average, guess, budget)

    def around(self, cycle: TrackedVector, times: Floats, budget: float) -> Iterator[Trajectory]:
        """The law at each of these times of a cycle."""
        points, order = np.unique(times % (self.schedule.period or math.inf), return_inverse=True)
        blocks = self._through(TrackedVector(cycle.mass, cycle.error), points, budget)
        laws = [replace(block, values=values[None]) for block in blocks for values in block.values]
        return (laws[index] for index in order)

    def follow(self, times: Floats, budget: float) -> Iterator[Trajectory]:
        """The law at each of these ascending times. Once it has joined the cycle, whole periods cost nothing."""
        period, tracked = self.schedule.period, TrackedVector(self.start)
        if period and self.system.queue.stable and not self._exact:
            slowest = approximation(self._chain(self.system.rate), budget).relaxation(self.start)
            periods, share, cycle = math.ceil(slowest / period / 2) + 1, budget / 8, None
            with suppress(LimitError):
                if times[-1] > (2 * periods + _periods_to_cycle(slowest / period)) * period:
                    cycle = self.cycle(budget / 2)
            self._meter.work, self._meter.remedy = "following this schedule", Meter().remedy
            while cycle is not None and times[-1] > periods * period:
                early = int(np.searchsorted(times, periods * period))
                yield from self._through(tracked, times[:early], share, periods * period)
                times, gap = times[early:] - periods * period, tracked.mass.distance(cycle.mass) / 2
                if gap <= budget / 8 + cycle.error + tracked.error:  # Two laws can only draw closer.
                    cycle.error += gap + tracked.error
                    yield from self.around(cycle, times, share)
                    return
                periods, share = 2 * periods, share / 2
            budget = budget if cycle is None else budget / 2
        yield from self._through(tracked, times, budget)

    def long_run(self, budget: float) -> Stationary:
        """The averages over a cycle, (M10)."""
        tracked, period = self.cycle(budget / 2), self.schedule.period or 0.0
        average = by_rate = StateVector(0, np.zeros((self.system.phases, 2 * self.system.boundary + 2)))
        error = 0.0
        for (evolution, length), rate in zip(self._period(budget / 3), self.schedule.rates.values(), strict=True):
            mean, doubt = time_average(tracked, evolution, length)
            average, error = average.plus(mean, length / period), max(error, doubt)
            by_rate = by_rate.plus(mean, length / period * rate / self.system.rate)
        law, seen = (StationaryLaw(mass.values.T / mass.values.sum(), error) for mass in (average, by_rate))
        return Stationary(self.system, law, seen, self.system.bounded)
