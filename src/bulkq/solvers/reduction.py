"""Turns replicas and renewal arrivals into one queue that the methods take, with the same answers.

Equations (R1) to (R4) of docs/theory/reduction.md. Only the arrivals change, so every other part passes through.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bulkq.errors import ModelError, Remedy
from bulkq.lazy import cached_property
from bulkq.limits import require
from bulkq.model.arrivals import Arrivals, Bernoulli, MarkovArrivals, Poisson, Renewal, Schedule
from bulkq.model.checks import settle
from bulkq.model.features import ANY_BATCH, ANY_BUFFER, ANY_LAW, ANY_RENEWAL, ANY_TIMER, F, Scope, has, unknown_part
from bulkq.model.laws import Erlang, law_of
from bulkq.model.queue import OffLatticeError, Queue
from bulkq.model.sizes import Batch, GivenBatch, ScipySizes
from bulkq.numerics.arrays import Floats, Ints

# Services start only as a batch arrives or a service ends, and nothing else happens.
_STAYS_ON_LATTICE = Scope(
    (ANY_BATCH | ANY_LAW | ANY_BUFFER | ANY_RENEWAL).union(
        {F.SEVERAL_SERVERS, F.INFINITE_SERVERS, F.BERNOULLI, F.RANDOM_ROUTING, F.ROUND_ROBIN},
        {F.BATCH_SERVICE, F.THRESHOLD, F.JOIN, F.SERVICE_BY_SIZE, F.WHOLE_REQUESTS},
    )
)
# One customer at a time, and every batch goes to the next replica.
_ERLANG_IN_TURN = Scope({F.GENERAL_SERVICE, F.SEVERAL_SERVERS, F.RENEWAL, F.ROUND_ROBIN})


class PacedArrivals(MarkovArrivals, Poisson):
    """(R4): Markovian arrivals whose every rate is multiplied by a `rate` that may follow a schedule.

    They have the features of both kinds, which only the Markov engine takes together. `unit` brings one batch in a
    unit of time, and its phase must be stationary at any pace.
    """

    def __init__(self, unit: MarkovArrivals, rate: float | Schedule) -> None:
        settle(self, **vars(unit) | {"rate": rate})

    @property
    def batch_rate(self) -> float:  # type: ignore[override]
        return Poisson(self.rate).batch_rate


class _NonemptySizes(ScipySizes):
    """A SciPy law of sizes, given that the batch is not empty."""

    @cached_property
    def _chance(self) -> float:
        return float(super().sf(0))

    @cached_property
    def _total(self) -> float:
        return ScipySizes(self.foreign)._total * self._chance

    def moment(self, order: int) -> float:
        return super().moment(order) / self._chance

    def pmf(self, count: int) -> Floats:
        return super().pmf(count) * (np.arange(count) > 0)

    def sf(self, sizes: ArrayLike) -> Floats:
        return super().sf(np.maximum(sizes, 0)) / self._chance

    def sample(self, generator: np.random.Generator, count: int) -> Ints:
        raise NotImplementedError  # The simulator is given the user's queue.

    def reach(self, tail: float) -> float:
        return super().reach(tail * self._chance)


def _nonempty(batch: Batch) -> tuple[float, GivenBatch]:
    """The chance that a batch is not empty, and the law of those that are not."""
    if isinstance(batch, Mapping) and 0 in batch:
        rest = {size: weight for size, weight in batch.items() if size}
        return sum(rest.values()), rest
    if isinstance(batch, ScipySizes) and batch.pmf(1)[0]:
        return float(batch.sf(0)), _NonemptySizes(batch.foreign)
    return 1.0, batch


def _require_phases(queue: Queue) -> None:
    """Refuse arrivals of too many phases before their dense matrices are built."""
    arrivals, turns = queue.arrivals, queue.replicas if has(queue, F.ROUND_ROBIN) else 1
    if isinstance(arrivals, Renewal):
        gap = law_of(arrivals.gap)
        own = gap.phases if isinstance(gap, Erlang) else len(gap.phase_type.alpha) if gap.phase_type else 1
        erlang = isinstance(gap, Erlang) or own == 1
    else:
        own = len(arrivals.hidden)
        erlang = own == 1
    count = own * turns
    # The Markov engine needs little but the stationary phase, and so does `crommelin` for Erlang gaps.
    # The other methods multiply such matrices many times.
    pools = _ERLANG_IN_TURN.takes(queue) and erlang and queue.law().support[0] == queue.law().support[1]
    products = 1500 if not pools and any(has(queue, feature) for feature in (F.GENERAL_SERVICE, *ANY_TIMER)) else 2
    work = f"following the turn of {turns:,} replicas" if turns > 1 else f"following gaps of {own:,} phases"
    remedy = 'use routing="random"' if turns > 1 else "use fewer phases"
    require(work, (remedy, Remedy.SIMULATE), memory=150.0 * count**2, operations=(products * count + 1e3) * count**2)


def _markovian(hidden: Floats, bringing: Mapping[int, Floats] | Floats, batch: GivenBatch) -> MarkovArrivals:
    """With the diagonal of D_0 made to fit. `bringing` is D_1, or one matrix for each size."""
    hidden = hidden - np.diag(hidden.diagonal())
    total = sum(bringing.values()) if isinstance(bringing, Mapping) else bringing
    return MarkovArrivals(hidden - np.diag((hidden + total).sum(axis=1)), bringing, batch)


def _passing(arrivals: MarkovArrivals, kept: Floats, passed: Floats, batch: GivenBatch) -> MarkovArrivals:
    """(R2) and (R3): a batch moves the balancer's own state by `kept` if it comes here, and by `passed` if not."""
    hidden = np.kron(np.eye(len(kept)), arrivals.hidden) + np.kron(passed, sum(rates for rates, _ in arrivals.streams))
    if isinstance(arrivals.d1, Mapping):
        return _markovian(hidden, {size: np.kron(kept, rates) for size, rates in arrivals.d1.items()}, 1)
    return _markovian(hidden, np.kron(kept, arrivals.d1), batch)


def _scaled(rate: float | Schedule, factor: float) -> float | Schedule:
    if isinstance(rate, Schedule):
        return replace(rate, rates={start: each * factor for start, each in rate.rates.items()})
    return rate * factor


def _phased(arrivals: Renewal) -> Arrivals:
    """(R1), for gaps of phase type."""
    phase_type = law_of(arrivals.gap).phase_type
    assert phase_type is not None
    alpha, generator = phase_type
    if len(alpha) == 1:
        return Poisson(arrivals.batch_rate, arrivals.batch)
    return _markovian(generator, np.outer(np.maximum(-generator.sum(axis=1), 0.0), alpha), arrivals.batch)


def _at_random(arrivals: Arrivals, replicas: int) -> Arrivals:
    """(R2): what one replica gets."""
    chance, batch = _nonempty(arrivals.batch)
    share = chance / replicas
    if isinstance(arrivals, Poisson):
        return Poisson(_scaled(arrivals.rate, share), batch)
    if isinstance(arrivals, Bernoulli):
        return replace(arrivals, p=arrivals.p * share, batch=batch)
    assert isinstance(arrivals, MarkovArrivals)
    return _passing(arrivals, np.array([[share]]), np.array([[1 - share]]), batch)


def _in_turn(arrivals: Arrivals, replicas: int) -> Arrivals | None:
    """(R3): what one replica gets. The balancer counts the batches that have gone elsewhere since its last."""
    chance, batch = _nonempty(arrivals.batch)
    kept = chance * np.eye(replicas, k=1 - replicas)
    passed = chance * np.eye(replicas, k=1) + (1 - chance) * np.eye(replicas)
    if isinstance(arrivals, MarkovArrivals):
        try:
            return _passing(arrivals, kept, passed, batch)
        except ModelError:  # The phase keeps step with the turn for ever, so the replicas are not alike.
            return None
    if (
        isinstance(arrivals, Poisson)
        and isinstance(arrivals.rate, Schedule)
        and len(set(arrivals.rate.rates.values())) > 1
    ):
        pace = replicas / chance
        return PacedArrivals(_markovian(pace * passed, pace * kept, batch), _scaled(arrivals.rate, 1 / pace))
    rate = arrivals.batch_rate
    return _markovian(rate * passed, rate * kept, batch) if rate else arrivals


def _even_gap(arrivals: Arrivals) -> float | None:
    """The time between batches, if it is always the same."""
    if isinstance(arrivals, Bernoulli):
        return arrivals.slot if arrivals.p == 1 else None
    if not isinstance(arrivals, Renewal):
        return None
    shortest, longest = law_of(arrivals.gap).support
    return shortest if shortest == longest else None


def _slotted(queue: Queue, gap: float) -> Queue | None:
    """Evenly spaced batches as Bernoulli arrivals. Only where time 0 falls tells them apart."""
    batch, replicas = queue.arrivals.batch, queue.replicas
    if has(queue, F.ROUND_ROBIN) and _nonempty(batch)[0] < 1:
        return None
    slots = Bernoulli(1.0, batch, gap * replicas) if has(queue, F.ROUND_ROBIN) else Bernoulli(1 / replicas, batch, gap)
    try:
        return replace(queue, arrivals=slots, replicas=1)
    except OffLatticeError:
        return None


def reduced(question: str, queue: Queue) -> Queue:
    """One replica with the arrivals that it sees; or `queue` itself, if there is no such thing or no need of it.

    The answers are the same but for `throughput`, which is that of the one replica.
    """
    arrivals = queue.arrivals
    if (queue.replicas == 1 and not isinstance(arrivals, Renewal)) or unknown_part(queue) or has(queue, F.LEAST_LOADED):
        return queue
    if question == "steady" and _STAYS_ON_LATTICE.takes(queue) and (gap := _even_gap(arrivals)):
        return _slotted(queue, gap) or queue
    if has(queue, F.GENERAL_GAPS) or has(queue, F.CLIENTS) or has(queue, F.BERNOULLI, F.ROUND_ROBIN):
        return queue
    remembers = has(queue, F.MARKOV_ARRIVALS) or has(queue, F.EMPTY_SERVICES)
    if question == "busy_period" and has(queue, F.ROUND_ROBIN) and remembers and not queue.stable:
        return queue  # The first batch of all would open it, and find other phases than a replica's first does.
    _require_phases(queue)
    stream = _phased(arrivals) if isinstance(arrivals, Renewal) else arrivals
    thin = _in_turn if queue.routing == "round-robin" else _at_random
    own = thin(stream, queue.replicas) if queue.replicas > 1 else stream
    return queue if own is None else replace(queue, arrivals=own, replicas=1)


def as_given(obstacle: str, queue: Queue, single: Queue) -> str:
    """An obstacle that `single`, the reduced form of `queue`, has met: in terms of what the user wrote."""
    routing = [feature.words for feature in (F.RANDOM_ROUTING, F.ROUND_ROBIN) if has(queue, feature)]
    kinds = (F.GENERAL_GAPS, F.RENEWAL, F.CLIENTS, F.BERNOULLI, F.MARKOV_ARRIVALS)
    kind = next((feature.words for feature in kinds if has(queue, feature)), None)
    if single is not queue:  # The features that the reduction brought.
        words = {feature.words: kind or routing[0] for feature in kinds if has(single, feature)}
    elif kind:  # What stood in its way.
        words = {F.RENEWAL.words: kind} | {each: f"{each} and {kind}" for each in routing}
    else:
        words = {}
    for found, given in words.items():
        obstacle = obstacle.replace(found, given)
    return obstacle
