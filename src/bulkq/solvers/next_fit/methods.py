"""Declares the method `next-fit`, for one server whose requests stay whole. See docs/theory/next-fit.md."""

from dataclasses import replace

from bulkq.model.features import ANY_BATCH, ANY_BUFFER, ANY_LAW, ANY_MIN, ANY_TIMER, F, Scope
from bulkq.model.queue import EVERYONE, Queue
from bulkq.solvers.embedded import methods as embedded
from bulkq.solvers.heavy_traffic import least_error
from bulkq.solvers.next_fit.units import in_items, in_units, needs_one_more
from bulkq.solvers.registry import Ask, Method, Solution

_SUPPORTED = ANY_BATCH | ANY_LAW | ANY_MIN | ANY_TIMER | {F.MARKOV_ARRIVALS, F.SERVICE_BY_SIZE}
SCOPE = Scope(_SUPPORTED | ANY_BUFFER | {F.BERNOULLI}, needs={F.WHOLE_REQUESTS: "batches may be split"})
_PACKED = Scope(_SUPPORTED | {F.WHOLE_REQUESTS})  # Where the workload has to be followed.


def _counts_requests(queue: Queue) -> bool:
    """Whether the queue is one of single arrivals, once it is counted in requests."""
    size = queue.arrivals.sizes.fixed
    return size is not None and not needs_one_more(queue.rule, size)


def _always_fits(queue: Queue) -> bool:
    """Whether every service has seats for all who wait, so that no request would be split anyway."""
    rule, buffer = queue.rule, queue.buffer
    if rule.max == EVERYONE or buffer is None:
        return rule.max == EVERYONE
    return max(buffer, min(rule.min - 1, buffer) + queue.arrivals.sizes.largest) <= rule.max


def _splittable(queue: Queue) -> Queue:
    return replace(queue, batching=replace(queue.rule, split=True), admission="whole")


def _never_starts(queue: Queue) -> bool:
    """Whether a buffer full of requests of one size, and one more of them, fall short of `min`."""
    size = queue.arrivals.sizes.fixed
    if size is None or queue.buffer is None or queue.rule.timeout is not None:
        return False
    return (queue.buffer // size + 1) * size < queue.rule.min


def _refuses(queue: Queue, ask: Ask) -> str | None:
    if why := embedded.nobody_arrives(queue, ask):
        return why
    if _never_starts(queue):
        return "the buffer never gathers batching min in whole requests"
    if _counts_requests(queue):
        return embedded.SCOPE.obstacle(in_units(queue)[0])
    if _always_fits(queue):
        return embedded.SCOPE.obstacle(_splittable(queue))
    return (why := _PACKED.obstacle(queue)) and f"a request may find too few seats left, and {why}"


def solve(queue: Queue, ask: Ask) -> Solution:
    from bulkq.solvers.embedded.measures import solution as by_departures
    from bulkq.solvers.next_fit.measures import solution as by_workload

    if _always_fits(queue) and not _counts_requests(queue):
        return by_departures(_splittable(queue), ask, by_batch=True)
    counted, unit = in_units(queue)
    return in_items((by_departures if _counts_requests(queue) else by_workload)(counted, ask), unit)


METHODS = [Method("next-fit", "steady", SCOPE, solve, rank=20, refuses=_refuses, least_error=least_error)]
