"""When a backlog is clear: once the system is empty or, if it is too busy ever to be, once nobody need wait."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bulkq.model.arrivals import Clients, Renewal
from bulkq.model.laws import law_of
from bulkq.model.queue import EVERYONE, Queue
from bulkq.planning.metrics import Metric
from bulkq.solvers.registry import Ask, obstacles

DRAINED = "The system is too busy ever to be empty, so a backlog counts as clear once the servers can hold all present"
_CROWDED = 20  # Arrivals in one service, at which the system is empty less than once in e²⁰, or 5e8, of them.
_SPEEDS = {"arrivals.rate", "service.mean", "service.rate"}
_SEATS = {"servers", "batching.max"}


def _quietest_rate(queue: Queue) -> float:
    """Of batches, in any phase of the arrivals and at any time of their schedule."""
    if queue.schedule:
        return min(queue.schedule.rates.values())
    if isinstance(queue.arrivals, Clients):
        return queue.offered_rate
    return float(np.sum([rates for rates, _ in queue.arrivals.streams], axis=(0, 2)).min())


def _never_empty(queue: Queue, varied: Collection[str]) -> bool:
    """At the busiest settings that keep up, so that one meaning holds for a whole search."""
    arrivals, service = queue.arrivals, queue.law(max(queue.served_sizes.start, 1)).mean
    if queue.catastrophe_rate or queue.servers == math.inf or queue.rule.max == EVERYONE:
        return False
    if isinstance(arrivals, Renewal) and law_of(arrivals.gap).sf(service) > math.exp(-_CROWDED):
        return False
    coming = _quietest_rate(queue) * service / (1 if "replicas" in varied else queue.replicas)
    if _SPEEDS.intersection(varied) or "arrivals.count" in varied:
        if not obstacles("first_passage", queue, Ask(initial={1: 1.0})):
            return False  # An exact search can find the speed at which it does empty.
        coming /= queue.load or 1.0
    held = math.inf if _SEATS.intersection(varied) else queue.servers * queue.rule.max / arrivals.sizes.mean
    return min(coming, held) > _CROWDED


def clear_level(queue: Queue) -> int:
    """The number present at which a backlog counts as clear."""
    return int(queue.servers) * queue.rule.max if _never_empty(queue, ()) else 0


def as_meant(metric: Metric, queue: Queue, varied: Collection[str] = ()) -> Metric:
    """The metric for this queue, while the `varied` settings change."""
    return replace(metric, drained=True) if metric.name == "clear" and _never_empty(queue, varied) else metric
