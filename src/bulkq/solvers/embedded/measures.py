"""Every field of `steady`, from the cycle. Equations (E15) and (E16) of docs/theory/embedded.md."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from bulkq.chains.stationary import StationaryLaw
from bulkq.errors import UnsupportedError
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.numerics.convolution import convolve
from bulkq.results.counts import Counts, GrowingCounts
from bulkq.results.stages import Stages
from bulkq.results.windowed import Window, Windowed
from bulkq.solvers import registry
from bulkq.solvers.embedded import moments
from bulkq.solvers.embedded.arrivals_in_service import overlay
from bulkq.solvers.embedded.moment_identities import Identities
from bulkq.solvers.embedded.semi_regenerative import RenewalCycle
from bulkq.solvers.embedded.truncation import Truncation, with_effective_capacity
from bulkq.solvers.embedded.waiting.distribution import WaitingTime
from bulkq.solvers.embedded.waiting.tagged_position import Tagged


def _waiting(cycle: RenewalCycle) -> Floats:
    """(E15): (y_I + y_B) / C, summed over the phases."""
    return overlay(*cycle.times, cycle.idle).sum(axis=0)[: cycle.complete] / cycle.length


def _number(cycle: RenewalCycle) -> Floats:
    """The same, with the time during each service shifted by the size of that service."""
    capacity, sizes = cycle.queue.rule.max, cycle.queue.served_sizes
    starts, dwell = cycle.head(capacity), cycle.services.dwell.sum(axis=2)
    short = np.zeros(capacity + dwell.shape[2] - 1)
    if len(dwell) == 1:
        for phase, row in enumerate(dwell[0]):
            short += convolve(starts[phase], row, -(cycle.starts.decay or 0.0))
    for place, size in enumerate(sizes[:-1] if len(dwell) > 1 else ()):
        short[size : size + dwell.shape[2]] += starts[:, size] @ dwell[place]
    full = np.append(np.zeros(capacity), cycle.times[1].sum(axis=0))
    return overlay(short, full, cycle.idle.sum(axis=0))[: cycle.complete] / cycle.length


def _at_start(cycle: RenewalCycle) -> Floats:
    return np.asarray(cycle.starts.values.sum(axis=1))


_HEADS = {"number": _number, "waiting": _waiting, "at_service_start": _at_start}


def _counts(truncation: Truncation, field: str) -> Counts | GrowingCounts:
    cycle, head = truncation.cycle, _HEADS[field]

    def held(cycle: RenewalCycle) -> Counts:
        law, bounded = cycle.starts, cycle.queue.buffer is not None
        return Counts(head(cycle), law.error, decay=law.decay, period=law.period, bounded=bounded)

    @cache
    def moment(order: int) -> float:
        by_identity = partial(Identities.count, field=field, order=order)
        return moments.moment(truncation, field, order, lambda cycle: held(cycle).moment(order), by_identity)

    def extend(count: int) -> tuple[Floats, float]:
        longer = truncation.covering(count)
        return head(longer), 2 * longer.starts.error  # An empirical margin for the step from x to time averages.

    if cycle.partial:
        return GrowingCounts(extend, moment, truncation.tol, first=cycle.complete or 0)
    counts = held(cycle)
    if moments.needs(cycle, field, 1):
        counts._vet = lambda order: None if moments.whole(truncation, field, order) else moment(order)
    return counts


def _loss(cycle: RenewalCycle) -> float:
    """(E16): the customers lost in a cycle, over all who come in it."""
    if cycle.queue.buffer is None:
        return 0.0
    refused = cycle.services.bmap.refused(overlay(*cycle.times), cycle.idle)
    return refused / (refused + cycle.customers)


def solution(
    queue: Queue, ask: registry.Ask, ends: StationaryLaw | None = None, *, by_batch: bool = False
) -> registry.Solution:
    """`ends` is the law of the number waiting as a service ends, if another route has found it.

    With `by_batch`, the wait and the sojourn are those of the first customer of a batch.
    """
    queue = with_effective_capacity(queue)
    truncation = Truncation(queue, ask.chain_tol(queue), ends)
    cycle, tol = truncation.cycle, ask.duration_tol(queue)
    counts, throughput = cache(partial(_counts, truncation)), cycle.customers / cycle.length
    every = WaitingTime(truncation, Tagged.EVERY, tol)
    first = every if queue.arrivals.sizes.largest == 1 else WaitingTime(truncation, Tagged.FIRST, tol)

    def by_little(field: str, higher: Callable[[int], float]) -> Callable[[int], float]:
        return cache(lambda order: counts(field).mean() / throughput if order == 1 else higher(order))

    def duration(windows: Stages[Window], moment: Callable[[int], float]) -> Windowed:
        if not throughput:
            raise UnsupportedError("nobody is ever admitted, so nobody waits", "raise buffer")
        typical = max(cycle.length, queue.law().mean)  # A time of the order of a wait or a service.
        return Windowed(windows, moment, typical, cycle.services.bmap.slot)

    wait_moments = by_little("waiting", every.wait_moment)
    first_moments = wait_moments if first is every else cache(first.wait_moment)
    sojourn_moments = by_little("number", partial(every.sojourn_moment, waited=wait_moments))
    if by_batch:
        every, wait_moments = first, first_moments
        sojourn_moments = cache(partial(first.sojourn_moment, waited=first_moments))
    makers: registry.Makers = {
        **{field: partial(counts, field) for field in _HEADS},
        "utilization": lambda: min(float(cycle.busy[1:].sum() / cycle.length), 1.0),
        "throughput": lambda: throughput,
        "loss": partial(_loss, cycle),
        "wait": partial(duration, every.wait, wait_moments),
        "batch_wait": partial(duration, first.wait, first_moments),
        "sojourn": partial(duration, every.sojourn, sojourn_moments),
        "served_batch": lambda: Counts(cycle.served, cycle.starts.error, bounded=True),
    }
    return registry.Solution(makers, cycle.starts.error)
