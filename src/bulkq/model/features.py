"""What sets a queue apart from M/M/1, read from its fields, and the scope of a way to solve it.

Every method, every shortcut inside one, and the simulator has a `Scope` that lists the features it supports.
Whatever is not listed is refused. That holds for a new feature, and for a field that nothing here reads yet.
"""

import math
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field, fields, replace
from enum import Enum
from functools import cache
from typing import Any

from bulkq.errors import UnsupportedError
from bulkq.lazy import cached_property
from bulkq.model.arrivals import Bernoulli, Clients, MarkovArrivals, Poisson, Renewal, Schedule
from bulkq.model.by_size import BySize
from bulkq.model.laws import Erlang, Exponential, Law
from bulkq.model.queue import Batching, Queue


def _order(law: object) -> int:
    """The phases of a law, or 0 if it is not of phase type. An Erlang law may be too long to write out."""
    if isinstance(law, Exponential | Erlang):
        return law.phases
    return len(law.phase_type.alpha) if isinstance(law, Law) and law.phase_type else 0


def _phases(queue: Queue) -> int:
    """The most phases in a service, or 0 if one is not of phase type."""
    most = 0
    for law in queue.laws:
        if not (phases := _order(law)):
            return 0
        most = max(most, phases)
    return most


def _timer(queue: Queue) -> str | None:
    return None if queue.rule.timeout is None else queue.rule.timer


def _routing(queue: Queue) -> str | None:
    return queue.routing if queue.replicas > 1 else None


def _general_gaps(queue: Queue) -> bool:
    return isinstance(queue.arrivals, Renewal) and not _order(queue.arrivals.gap)


def _general_think(queue: Queue) -> bool:
    return isinstance(queue.arrivals, Clients) and _order(queue.arrivals.think) != 1


class Feature(Enum):
    """Each has the `words` by which a refusal names it, and the `test` of whether a queue has it."""

    def __init__(self, words: str, test: Callable[[Queue], object]) -> None:
        self.words, self.test = words, test

    INFINITE_SERVERS = "servers is infinite", lambda q: q.servers == math.inf
    SEVERAL_SERVERS = "there are several servers", lambda q: 1 < q.servers < math.inf
    MARKOV_ARRIVALS = "arrivals are Markovian", lambda q: isinstance(q.arrivals, MarkovArrivals)
    BERNOULLI = "arrivals are Bernoulli", lambda q: isinstance(q.arrivals, Bernoulli)
    PERIODIC_SCHEDULE = "the arrival rate repeats a schedule", lambda q: q.schedule and q.schedule.period
    ONE_OFF_SCHEDULE = "the schedule of arrival rates does not repeat", lambda q: q.schedule and not q.schedule.period
    BATCH_ARRIVALS = "customers arrive in batches", lambda q: q.arrivals.sizes.largest > 1
    VARYING_BATCHES = "arriving batches vary in size", lambda q: q.arrivals.sizes.fixed is None
    OLDEST_TIMER = 'batching has a timeout on the "oldest" timer', lambda q: _timer(q) == "oldest"
    FREE_TIMER = 'batching has a timeout on the "free" timer', lambda q: _timer(q) == "free"
    BATCH_SERVICE = "customers are served in batches", lambda q: q.batches
    JOIN = "customers join a service in progress", lambda q: q.rule.join
    THRESHOLD = "batching min is above 1", lambda q: q.rule.min > 1
    EMPTY_SERVICES = "batching min is 0", lambda q: q.rule.min == 0
    GENERAL_SERVICE = "service is not of phase type", lambda q: _phases(q) == 0
    SERVICE_PHASES = "service has several phases", lambda q: _phases(q) > 1
    SERVICE_BY_SIZE = "the service time depends on the batch's size", lambda q: len(q.laws) > 1
    BUFFER = "the buffer is finite", lambda q: q.buffer is not None
    WHOLE_ADMISSION = "a batch that overflows is lost whole", lambda q: q.buffer is not None and q.admits_whole
    CATASTROPHES = "there are catastrophes", lambda q: q.catastrophe_rate
    RANDOM_ROUTING = "replicas are chosen at random", lambda q: _routing(q) == "random"
    ROUND_ROBIN = "replicas take turns", lambda q: _routing(q) == "round-robin"
    LEAST_LOADED = "the least loaded replica is chosen", lambda q: _routing(q) == "least-loaded"
    PATIENCE = "customers have a patience", lambda q: q.patience is not None
    GENERAL_PATIENCE = "patience is not exponential", lambda q: q.patience is not None and _order(q.patience) != 1
    WHOLE_REQUESTS = "requests stay whole", lambda q: not q.rule.split
    RENEWAL = "arrivals are a renewal process", lambda q: isinstance(q.arrivals, Renewal)
    GENERAL_GAPS = "the gaps between arrivals are not of phase type", _general_gaps
    CLIENTS = "arrivals come from a closed loop of clients", lambda q: isinstance(q.arrivals, Clients)
    GENERAL_THINK = "the think time is not exponential", _general_think


F = Feature
# Lists that scopes share. A new feature joins none of them, since each scope has to take it on for itself.
ANY_BATCH = frozenset({F.BATCH_ARRIVALS, F.VARYING_BATCHES})
ANY_SCHEDULE = frozenset({F.PERIODIC_SCHEDULE, F.ONE_OFF_SCHEDULE})
ANY_LAW = frozenset({F.GENERAL_SERVICE, F.SERVICE_PHASES})
ANY_BUFFER = frozenset({F.BUFFER, F.WHOLE_ADMISSION})
ANY_MIN = frozenset({F.BATCH_SERVICE, F.THRESHOLD, F.EMPTY_SERVICES})
ANY_TIMER = frozenset({F.OLDEST_TIMER, F.FREE_TIMER})
BASIC = (ANY_BATCH | ANY_SCHEDULE | ANY_LAW | ANY_BUFFER | ANY_MIN | ANY_TIMER).union(
    {F.MARKOV_ARRIVALS, F.BERNOULLI, F.SEVERAL_SERVERS, F.INFINITE_SERVERS, F.JOIN, F.SERVICE_BY_SIZE, F.CATASTROPHES}
)
ANY_ROUTING = frozenset({F.RANDOM_ROUTING, F.ROUND_ROBIN, F.LEAST_LOADED})
ANY_PATIENCE = frozenset({F.PATIENCE, F.GENERAL_PATIENCE})
ANY_RENEWAL = frozenset({F.RENEWAL, F.GENERAL_GAPS})
ANY_CLIENTS = frozenset({F.CLIENTS, F.GENERAL_THINK})
DEPLOYED = BASIC | ANY_ROUTING | ANY_PATIENCE | ANY_RENEWAL | ANY_CLIENTS | {F.WHOLE_REQUESTS}
# The fields that the tests account for, in each part of a queue.
_READ: dict[type, set[str]] = {
    Queue: {
        *("arrivals", "service", "servers", "batching", "buffer", "admission", "catastrophe_rate"),
        *("replicas", "routing", "patience"),
    },
    Batching: {"max", "min", "timeout", "timer", "join", "split"},
    Poisson: {"rate", "batch"},
    Schedule: {"rates", "period"},
    Bernoulli: {"p", "batch", "slot"},
    MarkovArrivals: {"d0", "d1", "batch"},
    Renewal: {"gap", "batch"},
    Clients: {"count", "think"},
    BySize: {"table"},
}


def has(queue: Queue, *features: Feature) -> bool:
    """Whether the queue has all of these."""
    return all(feature.test(queue) for feature in features)


@cache
def _unread(kind: type) -> list[str]:
    """The fields that no test reads, if this class is a part of a queue. A law is known by its methods."""
    read = next((_READ[base] for base in kind.__mro__ if base in _READ), None)
    return [each.name for each in fields(kind) if each.name not in read] if read else []


def unknown_part(queue: Queue) -> str | None:
    """What no feature accounts for, so that no scope can list it. A field that is None is not in use."""
    arrivals = queue.arrivals
    if not isinstance(arrivals, (Poisson, Bernoulli, MarkovArrivals, Renewal, Clients)):
        return f"{type(arrivals).__name__} is not a kind of arrivals that bulkq knows"
    parts: tuple[Any, ...] = (queue, arrivals, getattr(arrivals, "rate", None), queue.service, queue.batching)
    for part in parts:
        for name in _unread(part.__class__):
            if getattr(part, name) is not None:
                return f"{name} is not a field that bulkq knows"
    return None


@dataclass(frozen=True)
class Scope:
    """The queues that something takes: those with no features but the ones that it `supports` or `needs`.

    `needs` has the words for the lack of each. `clashes` are features that it supports, but not all at once.
    """

    supports: Set[Feature] = frozenset()
    needs: Mapping[Feature, str] = field(default_factory=dict)
    clashes: tuple[tuple[Feature, ...], ...] = ()

    @cached_property
    def _barred(self) -> list[Feature]:
        return [feature for feature in Feature if feature not in self.supports and feature not in self.needs]

    def obstacle(self, queue: Queue) -> str | None:
        """The first thing that keeps this queue out."""
        if unknown := unknown_part(queue):
            return unknown
        for feature, lack in self.needs.items():
            if not has(queue, feature):
                return lack
        for feature in self._barred:
            if feature.test(queue):
                return feature.words
        for clash in self.clashes:
            if has(queue, *clash):
                return " and ".join(feature.words for feature in clash)
        return None

    def without(self, *features: Feature) -> "Scope":
        return replace(self, supports=self.supports - set(features))

    def takes(self, queue: Queue) -> bool:
        return self.obstacle(queue) is None

    def require(self, queue: Queue, who: str, *remedies: str) -> None:
        if obstacle := self.obstacle(queue):
            raise UnsupportedError(f"{who} does not apply, as {obstacle}", *remedies)


CONSERVING = Scope(BASIC - ANY_BUFFER - {F.CATASTROPHES})  # Everyone who comes is served.
