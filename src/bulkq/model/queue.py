"""A queue: who arrives, how they are served, and how many can wait."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np

from bulkq.errors import ModelError, Remedy, UnstableError
from bulkq.lazy import cached_property
from bulkq.limits import require
from bulkq.model import checks, held
from bulkq.model.arrivals import Arrivals, Bernoulli, Clients, Poisson, Schedule
from bulkq.model.by_size import BySize
from bulkq.model.inputs import Initial, Number, ScipyDistribution, Settled, Time
from bulkq.model.laws import Law, as_law, law_of, time_or_law
from bulkq.model.packing import packed_sizes
from bulkq.numerics.arrays import Ints

EVERYONE = checks.LARGEST_WHOLE  # The batching max of a server that takes all who wait.
# A law, its arrays, and what a method keeps for it.
_LAW_BYTES = 2000
Routing = Literal["round-robin", "random", "least-loaded"]


@checks.frozen
class Batching:
    """A free server takes up to `max` customers once `min` wait or the `timeout` has run out.

    Args:
        max: The most that one service takes. With `math.inf`, everyone who waits.
        min: How many must wait for a service to start. It defaults to `max` with a timeout, else to 1. With 0,
            services run back to back, even empty.
        timeout: How long to wait for `min` before starting with fewer. With None or `math.inf`, for ever.
        timer: The timeout counts from the arrival of the "oldest" waiting customer, or from when a server is "free"
            and someone waits.
        join: Whether customers board a service in progress while it has room.
        split: With False, an arriving batch is one request, which is admitted and served whole. A served batch closes
            when the next request would not fit. `wait` and `sojourn` are then for a random request.

    >>> import bulkq as bq
    >>> bq.Batching(32, timeout=5)
    Batching(max=32, min=32, timeout=5.0, timer='oldest', join=False)
    """

    max: Settled[Number, int]
    min: Settled[Number | None, int] = None  # type: ignore[assignment]
    timeout: Settled[Time | None, float | None] = None  # type: ignore[assignment]
    timer: Literal["oldest", "free"] = "oldest"
    join: bool = False
    split: bool = True

    def __post_init__(self) -> None:
        most = EVERYONE if held.endless(self.max) else checks.whole(self.max, "batching max", 1)
        never = self.timeout is None or held.endless(self.timeout)
        timeout = None if never else checks.duration(self.timeout, "batching timeout")
        default = 1 if never else most
        least = checks.whole(default if self.min is None else self.min, "batching min")
        if least > most:
            raise ModelError(f"batching min ({least}) exceeds max ({most})", "lower min or raise max")
        if never and least == EVERYONE and held.endless(self.max):
            cause = "batching with no max and no timeout would wait for ever"
            raise ModelError(cause, "give a min, or a finite timeout")
        if least == 0 and timeout is not None:
            raise ModelError("batching min=0 never waits, so a timeout has no meaning", "drop one of them")
        checks.choice(self.timer, "batching timer", ("oldest", "free"))
        for name, value in (("join", self.join), ("split", self.split)):
            if not isinstance(value, bool | np.bool_):
                raise ModelError(f"batching {name} must be True or False, not {value!r}")
        checks.settle(self, max=most, min=least, timeout=timeout, join=bool(self.join), split=bool(self.split))

    def __repr__(self) -> str:
        return checks.described(self, "split")


class FullBatch(NamedTuple):
    """The mean size of a service, and its mean time, while a backlog lasts."""

    size: float
    time: float


_SINGLY = Batching(1)


@checks.frozen
class Queue:
    """A first come, first served queue, as frozen data. `dataclasses.replace` makes a changed copy.

    Args:
        arrivals: `Poisson`, `Bernoulli`, `MarkovArrivals`, `Renewal` or `Clients`.
        service: The law of a service time: one of bulkq's, a SciPy distribution, or a `BySize`.
        servers: How many there are, or `math.inf`.
        batching: The rule of a batch server. With None, customers are served one at a time.
        buffer: Waiting places, not counting those in service. With None or `math.inf`, there is no limit.
        admission: A batch joins, services that can start do, and any excess over the buffer is lost: that excess
            with "partial", the whole batch with "whole".
        catastrophe_rate: The rate of random events that remove everyone.
        replicas: So many copies of the queue stand behind a balancer, each with its own line, servers, buffer and
            catastrophes. `load` and `throughput` are for all of them. Every count, `initial` too, is for one.
        routing: An arriving batch goes whole to one replica: by "round-robin", at "random", or to the "least-loaded",
            which has the fewest present.
        patience: A time, or its law. A customer whose service has not started within it leaves.

    >>> import bulkq as bq
    >>> queue = bq.Queue(bq.Poisson(0.5, batch=3), bq.Exponential(mean=1), servers=2)
    >>> queue.load, queue.stable
    (0.75, True)
    """

    arrivals: Arrivals
    service: Settled[Law | BySize | ScipyDistribution, Law | BySize]
    servers: Settled[Number, float] = 1  # type: ignore[assignment]
    batching: Batching | None = None
    buffer: Settled[Number | None, int | None] = None  # type: ignore[assignment]
    admission: Literal["partial", "whole"] = "partial"
    catastrophe_rate: Settled[Number, float] = 0.0  # type: ignore[assignment]
    replicas: Settled[Number, int] = 1  # type: ignore[assignment]
    routing: Routing = "round-robin"
    patience: Settled[Time | Law | ScipyDistribution | None, float | Law | None] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if not isinstance(self.arrivals, Arrivals):
            kinds = "Poisson, Bernoulli, MarkovArrivals, Renewal or Clients"
            raise ModelError(f"arrivals must be {kinds}, not {self.arrivals!r}")
        if self.batching is not None and not isinstance(self.batching, Batching):
            raise ModelError(f"batching must be Batching(max, ...) or None, not {self.batching!r}")
        endless, patient = held.endless(self.servers), self.patience is None or held.endless(self.patience)
        checks.settle(
            self,
            service=self.service if isinstance(self.service, BySize) else as_law(self.service, "service"),
            servers=math.inf if endless else checks.whole(self.servers, "servers", 1),
            buffer=None if self.buffer is None or held.endless(self.buffer) else checks.whole(self.buffer, "buffer"),
            admission=checks.choice(self.admission, "admission", ("partial", "whole")),
            catastrophe_rate=checks.number(self.catastrophe_rate, "catastrophe_rate"),
            replicas=checks.whole(self.replicas, "replicas", 1),
            routing=checks.choice(self.routing, "routing", get_args(Routing)),
            patience=None if patient else time_or_law(self.patience, "patience"),
        )
        rule = self.rule
        if endless and rule.min == 0:
            raise ModelError("batching min=0 would start endlessly many empty services", "give a number of servers")
        if self.buffer is not None and rule.timeout is None and self.buffer + self.arrivals.sizes.largest < rule.min:
            cause = f"a buffer of {self.buffer} can never gather batching min={rule.min} customers"
            raise ModelError(f"{cause}, so no service would start", "raise buffer or lower min")
        if not rule.split and rule.max < EVERYONE and (largest := self.arrivals.sizes.largest) > rule.max:
            request = f"of {largest:g} never fits" if largest < math.inf else "with no largest size may not fit"
            cause = f"with batching split=False, an arrivals batch {request} in max={rule.max}"
            raise ModelError(cause, "raise max", "give batches a largest size that fits", "let them split")
        if isinstance(self.arrivals, Clients):
            _check_loop(self, self.arrivals)
        if isinstance(self.service, BySize):
            self.service.require(self.served_sizes)
        if isinstance(self.arrivals, Bernoulli):
            for law in self.laws:
                _check_lattice(law, self.arrivals.slot)

    def __repr__(self) -> str:
        return checks.described(self, "replicas", "routing", "patience")

    @cached_property
    def rule(self) -> Batching:
        """The batching rule in its plainest form: no batching is batches of 1, and what has no effect is dropped."""
        rule = self.batching or _SINGLY
        if rule.timeout == 0 or (rule.timeout is not None and rule.min == 1):
            rule = replace(rule, min=1, timeout=None, timer="oldest")
        if not rule.split and self.arrivals.sizes.largest == 1:
            rule = replace(rule, split=True)
        return _SINGLY if rule.max == rule.min == 1 and rule.split else rule

    @property
    def batches(self) -> bool:
        """Whether servers do anything but take customers one at a time."""
        return not self.rule.max == self.rule.min == 1

    @property
    def served_sizes(self) -> range:
        """The sizes that a service can have."""
        rule = self.rule
        least = rule.min if rule.timeout is None else 1
        if not rule.split:  # It may close short of `min`, if the next request is too large for the seats that are left.
            least = int(min(least, max(rule.max - self.arrivals.sizes.largest + 1, 1)))
        return range(least, rule.max + 1)

    @property
    def admits_whole(self) -> bool:
        """Whether a batch that overflows the buffer is lost whole, as a request that cannot split always is."""
        return self.admission == "whole" or not self.rule.split

    @property
    def patience_law(self) -> Law | None:
        """The patience as a law, though it was given as a plain time."""
        return None if self.patience is None else law_of(self.patience)

    @cached_property
    def laws(self) -> list[Law]:
        """The service law; under `BySize`, one for each of `served_sizes`."""
        if not isinstance(self.service, BySize):
            return [self.service]
        count = len(self.served_sizes)
        require(f"a service law for each of {count:,} sizes", "lower batching max", memory=_LAW_BYTES * count)
        return [self.service.law(size) for size in self.served_sizes]

    @cached_property
    def _full_law(self) -> Law:
        return self.service.law(self.rule.max) if isinstance(self.service, BySize) else self.service

    def law(self, size: int | None = None) -> Law:
        """The law of the time to serve `size` customers together; by default, a full batch."""
        if size is None:
            return self._full_law
        if len(self.laws) == 1:
            return self.laws[-1]
        return self.laws[size - self.served_sizes.start]

    @property
    def schedule(self) -> Schedule | None:
        """The schedule of arrival rates, if the rate ever changes."""
        rate = self.arrivals.rate if isinstance(self.arrivals, Poisson) else None
        return rate if isinstance(rate, Schedule) and len(set(rate.rates.values())) > 1 else None

    @cached_property
    def full_batch(self) -> FullBatch:
        """What one service takes while a backlog lasts. Whole requests may leave some of its seats empty."""
        if self.rule.split or self.rule.max == EVERYONE:
            return FullBatch(self.rule.max, self.law().mean)
        sizes, weights = packed_sizes(self.arrivals, self.rule.max, self.replicas, self.routing)
        return FullBatch(float(weights @ sizes), float(weights @ [self.law(int(size)).mean for size in sizes]))

    @property
    def offered_rate(self) -> float:
        """Customers offered per unit of time in the long run. For `Clients`, what they would offer if none waited."""
        if not isinstance(clients := self.arrivals, Clients):
            return self.arrivals.customer_rate
        return clients.count / (law_of(clients.think).mean + self.law(max(self.served_sizes.start, 1)).mean)

    @property
    def load(self) -> float:
        """The `offered_rate`, over the most that the full batches of all replicas can serve."""
        size, time = self.full_batch
        return float(self.offered_rate * time / (size * self.servers * self.replicas))

    @property
    def stable(self) -> bool:
        """Whether there is a long run. A load within rounding of 1 counts as 1."""
        bounded = self.buffer is not None or isinstance(self.arrivals, Clients)
        return bounded or self.catastrophe_rate > 0 or self.patience is not None or self.load < 1 - 1e-15

    def require_stable(self) -> None:
        """Raise an `UnstableError` if there is no long run."""
        if not self.stable:
            cause = f"load is {self.load:.10g}, so there is no steady state"
            raise UnstableError(cause, "add a buffer", "serve faster", Remedy.TRANSIENT)

    def in_service(self, present: int) -> int:
        """How many of those `present` at an idle moment go into service at once. Each is a request of its own."""
        full, rest = divmod(present, self.rule.max)
        if full >= self.servers:
            return int(self.servers) * self.rule.max
        return present if rest >= self.rule.min else present - rest

    def admitted(self, present: Ints | int, sizes: Ints) -> Ints:
        """How many of a batch of each size get in, when it finds so many `present` and a server idle."""
        if self.buffer is None:
            return sizes
        totals = present + sizes
        seats = min(self.servers * self.rule.max, EVERYONE)  # Within 64 bits.
        serving = np.where(totals >= self.rule.min, np.minimum(totals, seats), 0)
        excess = np.maximum(totals - serving - self.buffer, 0)
        return np.where(excess > 0, 0, sizes) if self.admits_whole else sizes - excess

    def starting_counts(self, initial: Initial) -> Mapping[int, float]:
        """`initial`, a count or `{count: weight}`, as probabilities of counts that fit in the buffer."""
        table = held.table(initial, "initial")
        counts = {checks.whole(initial, "initial"): 1.0} if table is None else checks.weighted_counts(table, "initial")
        for count in counts:
            if self.buffer is not None and (waiting := count - self.in_service(count)) > self.buffer:
                cause = f"initial is {count}, which leaves {waiting} waiting in a buffer of {self.buffer}"
                raise ModelError(cause, "lower initial or raise buffer")
        if isinstance(self.arrivals, Clients) and (present := max(counts) * self.replicas) > self.arrivals.count:
            cause = f"initial puts {present} in the queue, but there are only {self.arrivals.count} Clients"
            raise ModelError(cause, "lower initial or add clients")
        return counts


def _check_loop(queue: Queue, clients: Clients) -> None:
    """A closed loop must neither stall for ever, nor go round in no time."""
    rule, replicas = queue.rule, queue.replicas
    if rule.timeout is None and clients.count <= replicas * (rule.min - 1):
        where = f" at any of {replicas} replicas" if replicas > 1 else ""
        cause = f"{clients.count} Clients may never gather batching min={rule.min} customers{where}"
        raise ModelError(cause, "add a timeout", "lower min", "add clients")
    if clients.think:
        return
    if queue.patience == 0:
        cause = "Clients with no think time and a patience of 0 would give up and send again without end"
        raise ModelError(cause, "give them a think time")
    if queue.buffer is None:
        return
    # The fewest who can be in service when one is refused: none, if the buffer overflows before a batch can start.
    serving = 0 if queue.buffer + 1 < rule.min else queue.servers * queue.served_sizes.start
    if clients.count > queue.buffer + serving:
        cause = f"{clients.count} Clients with no think time can overflow a buffer of {queue.buffer}"
        raise ModelError(f"{cause}, and would be refused without end", "give them a think time", "raise buffer")


class OffLatticeError(ModelError):
    """A service time is not a whole number of slots."""


def _check_lattice(law: Law, slot: float) -> None:
    if law.atoms is not None:
        slots = law.atoms.values / slot
        if (np.abs(slots - np.round(slots)) <= 1e-9 * np.maximum(slots, 1)).all():
            return
    raise OffLatticeError(
        f"with Bernoulli arrivals every service time must be a multiple of the slot, {slot:g}, but {law!r} is not",
        "use Deterministic, Empirical or a discrete SciPy law on those marks, or Poisson arrivals",
    )


def checked_queue(queue: object) -> Queue:
    if not isinstance(queue, Queue):
        raise ModelError(f"queue must be a bulkq.Queue, not {queue!r}", "build one", "read one with load(path)")
    return queue
