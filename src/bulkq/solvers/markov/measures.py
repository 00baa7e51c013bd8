"""Assembles the fields of `steady`, `transient` and `at_arrival` from the laws of the chain.

Equation (M6) of docs/theory/markov.md, which also says how the tolerance is shared out.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from bulkq.chains.state_vector import StateVector, Trajectory
from bulkq.chains.stationary import REMEDY
from bulkq.errors import ModelError, Remedy
from bulkq.lazy import Once
from bulkq.limits import require
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import EPS, Floats
from bulkq.results.counts import CountRows
from bulkq.results.distribution import Stack
from bulkq.results.durations import Duration
from bulkq.solvers.markov import scope, service_epochs
from bulkq.solvers.markov.at_arrival.elapsed_service import aged_start
from bulkq.solvers.markov.at_arrival.embedded_chain import found, palm_weights
from bulkq.solvers.markov.generator import System
from bulkq.solvers.markov.impatient_wait import ImpatientWait
from bulkq.solvers.markov.level_dependence import LevelDependentSystem, after_departure
from bulkq.solvers.markov.lumped_batch_server import LumpedSystem, NonemptyLumpedSystem, lumpable
from bulkq.solvers.markov.stationary import Stationary
from bulkq.solvers.markov.transient import ScheduledSystem, follow
from bulkq.solvers.markov.waiting_time import SaturatedService, StateLaw, Tagged, within_tolerance
from bulkq.solvers.registry import Ask, Makers, Solution

_KEPT = 1e7  # Numbers kept for later fields. Beyond that, a later field runs the chain again.
_CUT_SHARE = 1e3  # The batch law and the line are each cut where only a chance of budget / _CUT_SHARE goes further.


def _tagged(service: SaturatedService, law: StateLaw) -> Tagged:
    """A customer who arrives when time is spent by this law."""
    return (ImpatientWait if service.system.impatience else Tagged)(service, law)


def _seen_by_clients(system: System, law: StateLaw) -> StateLaw:
    """The law weighed by the clients who think. Its error is taken to lie on or next to the levels it holds."""
    mass = law.mass.trimmed(law.error)
    if mass.base == system.clients:  # None thinks yet, so the next to arrive finds what the first departure leaves.
        mass = after_departure(system, mass.values[:, 0])
    shares = system.thinking(np.arange(mass.base - 1, mass.end))
    return StateLaw(StateVector(mass.base, mass.values * shares[1:]), 2 * law.error * float(shares[0]))


def steady(queue: Queue, ask: Ask) -> Solution:
    """The long run; under a periodic schedule, the averages over its cycle."""
    if queue.schedule:
        system = scope.system(queue, ask.count_tol * 1e-12)
        stationary = ScheduledSystem(system, system.start({0: 1.0})).long_run(ask.count_tol)
    else:
        system = scope.system(queue)
        if system.cut:  # The moves of a long line under a long tail of batches are slow even to list.
            rise = min(system.pmf_length, system.capacity)
            require("this chain", REMEDY, memory=8.0 * system.capacity * rise * system.phases**2)
        stationary = Stationary.of(system)

    @Once
    def tagged() -> Tagged:
        # The positions turn geometric one largest batch after the levels do.
        seen, extra = stationary.seen, system.pmf_length + 4 * system.queue.rule.max
        values = seen.values if seen.decay is None else seen.extended(len(seen.values) + extra)
        eliminated = isinstance(system, LevelDependentSystem) and not queue.schedule
        law = StateLaw(StateVector(0, values.T), seen.error, seen.decay, relative=eliminated)
        return _tagged(SaturatedService(system), law)

    def duration(name: str) -> Duration:
        return within_tolerance(tagged().duration(name), name, ask.duration_tol(queue))

    def abandonment() -> float:
        return stationary.abandonment() if queue.arrivals.batch_rate else (1 - stationary.loss()) * tagged().abandons()

    averages = ("number", "waiting", "utilization", "throughput", "loss")
    makers: Makers = {name: getattr(stationary, name) for name in averages}
    makers |= {name: partial(duration, name) for name in ("wait", "batch_wait", "sojourn")}
    makers["abandonment"] = abandonment
    makers["served_batch"] = partial(service_epochs.served_batch, stationary)
    makers["at_service_start"] = partial(service_epochs.at_service_start, stationary)
    return Solution(makers, stationary.law.error, ask.count_tol / 100 if queue.schedule else scope.depth(queue))


class TransientLaws:
    """The laws that `blocks` yields, one for each point of `axis`. `extra` is a further error in them all."""

    def __init__(
        self, system: System, blocks: Callable[[], Iterable[Trajectory]], axis: Floats, label: str, extra: float = 0.0
    ) -> None:
        self.system, self.axis, self.label, self._extra, self._source = system, axis, label, extra, blocks
        self._kept: list[Trajectory] | None = None
        self.number = self._counts(lambda block: (block.base, system.number(block)))

    def blocks(self) -> Iterator[Trajectory]:
        """The laws in order, from memory if they fit there."""
        if self._kept is not None:
            yield from self._kept
            return
        kept: list[Trajectory] = []
        size = 0
        for block in self._source():
            size += block.values.size
            kept.append(block)
            if size > _KEPT:
                kept.clear()
            yield block
        self._kept = kept or None

    def _counts(self, reduce: Callable[[Trajectory], tuple[int, Floats]]) -> CountRows:
        parts, size, left = [], 0, len(self.axis)
        for block in self.blocks():
            count, _, width = block.values.shape
            if block.values.strides[0]:  # A settled law is held once, for however many times.
                require("keeping every time", "ask for fewer times", memory=8 * (size + left * width))
            size, left = size + count * width, left - count
            parts.append((*reduce(block), block.error + self._extra))
        return CountRows(parts, self.axis, self.label)

    def waiting(self) -> CountRows:
        def reduce(block: Trajectory) -> tuple[int, Floats]:
            end = block.base + block.values.shape[2]
            serving = self.system.serving(block.base, end).astype(np.int64)
            counts = np.maximum(np.arange(block.base, end) - serving, 0).ravel()
            start = int(counts.min())
            return start, np.array([np.bincount(counts - start, law[: len(serving)].ravel()) for law in block.values])

        return self._counts(reduce)

    def average(self, function: Callable[[int, int], Floats]) -> Floats:
        """The mean at each point of a function of the state, given for a range of levels."""
        means = []
        for block in self.blocks():
            weights = function(block.base, block.base + block.values.shape[2])
            means.append(np.tensordot(block.values[:, : len(weights)], weights))
        return np.concatenate(means)


def _solution(laws_within: Once[TransientLaws], budget: float, scale: Floats, tol: float, averages: Makers) -> Solution:
    """The counts and the fate of an arrival, beside these `averages`, of which one is the `loss`.

    The laws times `scale` are the time spent in each state.
    """
    laws = laws_within(budget)
    service = Once(partial(SaturatedService, laws.system))

    @Once
    def tagged(budget: float) -> list[Tagged]:
        numbers, customers = iter(laws_within(budget).number), []
        for block in laws_within(budget).blocks():
            for values in block.values:
                law = StateLaw(StateVector(block.base, values[: len(scale)] * scale[:, None]), next(numbers).error)
                customers.append(_tagged(service(), _seen_by_clients(laws.system, law) if laws.system.clients else law))
        return customers

    def abandonment() -> Floats:
        return np.asarray((1 - averages["loss"]()) * [customer.abandons() for customer in tagged(budget)])

    def member(name: str, index: int) -> Duration:
        duration = tagged(budget)[index].duration(name)
        if duration.error > tol:  # When few are admitted, their share magnifies the error of the law.
            duration = tagged(budget * 1e-6)[index].duration(name)
        return within_tolerance(duration, name, tol)

    waits = {name: partial(Stack, partial(member, name), laws.axis, laws.label) for name in ("wait", "batch_wait")}
    makers: Makers = {"number": lambda: laws.number, "waiting": laws.waiting, "abandonment": abandonment}
    makers |= {**averages, **waits}
    return Solution(makers, laws.number.error, budget / 100)


def transient(queue: Queue, ask: Ask) -> Solution:
    """The queue at given times, from its initial law or in the cycle of its schedule."""
    if ask.tail is not None and ask.tail < 1e-60:
        raise ModelError(f"tail must be at least 1e-60, not {ask.tail:g}")
    peak = max(queue.schedule.rates.values()) if queue.schedule else queue.arrivals.batch_rate
    horizon = math.inf if ask.in_cycle else float(ask.axis[-1])
    batches = 1e9 if ask.in_cycle else min(peak * horizon + 1, 1e15)

    @Once
    def laws_within(budget: float, lumped: type[LumpedSystem] = LumpedSystem) -> TransientLaws:
        build = lumped if lumpable(queue) else partial(scope.system, present=max(ask.initial), horizon=horizon)
        system = build(queue, budget / (_CUT_SHARE * batches), exact=ask.tail is not None)
        start = system.start(ask.initial)

        def blocks() -> Iterator[Trajectory]:
            if not ask.in_cycle:
                # A budget below rounding is never met by the distance to the limit, but exact tails can stop there too.
                exact = ask.tail is not None or (budget < EPS and isinstance(system, LevelDependentSystem))
                return follow(system, start, ask.axis, budget, exact_tails=exact)
            scheduled = ScheduledSystem(system, start)
            return scheduled.around(scheduled.cycle(2 * budget), ask.axis, budget)

        return TransientLaws(system, blocks, ask.axis, "time", budget / _CUT_SHARE * (1 + system.cut))

    budget = min(ask.count_tol / 4, 1e-7 * (ask.tail or 1.0))  # A chance as small as `tail` keeps six digits.
    laws = laws_within(budget)

    def utilization() -> Floats:
        own = laws_within(budget, NonemptyLumpedSystem) if lumpable(queue) and not queue.rule.min else laws
        return np.minimum(own.average(own.system.busy), 1.0)

    def loss() -> Floats:
        system = laws.system
        if not system.clients:
            return laws.average(system.refusals)

        def thinking(base: int, end: int) -> Floats:
            return np.tile(system.thinking(np.arange(base, end)), (system.phases, 1))

        refused, offered = laws.average(lambda *span: system.refusals(*span) * thinking(*span)), laws.average(thinking)
        return np.minimum(refused / np.where(offered > 0, offered, 1.0), 1.0)

    averages: Makers = {
        "utilization": utilization,
        "throughput": lambda: np.maximum(laws.average(laws.system.departures), 0.0),
        "loss": loss,
    }
    return _solution(laws_within, budget, np.ones(laws.system.phases), ask.duration_tol(queue), averages)


def at_arrival(queue: Queue, ask: Ask) -> Solution:
    """The queue as given batches find it."""
    scope.ARRIVAL_CHAIN.require(queue, "the chain embedded at arrivals", Remedy.SIMULATE)

    @Once
    def laws_within(budget: float) -> TransientLaws:
        system = scope.system(queue, budget / (_CUT_SHARE * min(ask.axis[-1] + 1, 1e15)), present=max(ask.initial))
        blocks = partial(found, system, aged_start(system, ask.initial, ask.elapsed), ask.axis, budget)
        cuts = (queue.arrivals.sizes.largest >= system.pmf_length) + system.cut
        return TransientLaws(system, blocks, ask.axis, "batch", budget / _CUT_SHARE * cuts)

    budget = min(ask.count_tol / 4, 1e-7)
    laws = laws_within(budget)
    weights = palm_weights(laws.system)
    scale = np.divide(1.0, weights, out=np.zeros(len(weights)), where=weights > 0)

    def loss() -> Floats:
        return np.minimum(laws.average(lambda base, end: laws.system.refusals(base, end) * scale[:, None]), 1.0)

    return _solution(laws_within, budget, scale, ask.duration_tol(queue), {"loss": loss})
