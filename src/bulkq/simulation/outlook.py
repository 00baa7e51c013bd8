"""What can be said of a queue's paths before any is simulated: (S22) to (S24) of docs/theory/simulation.md.

None of it enters a figure. It says how long to run, and when a path may be given up.
"""

import math

import numpy as np

from bulkq.lazy import cached_property
from bulkq.model.arrivals import Bernoulli, Clients, MarkovArrivals, Renewal
from bulkq.model.features import F, has
from bulkq.model.laws import Law, law_of
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.simulation.engine import events
from bulkq.simulation.sources import sending_rate, source_of

RETURNING = 1e-9  # The chance that a path which was given up as adrift would have come back.
_DRAWS = 2**12  # Behind a second moment. A sample cuts off a heavy tail, which cannot bring a path down.
_MANY = 1e9  # In place of infinitely many servers.


def _is_fixed(law: Law) -> bool:
    return law.support[0] == law.support[1]


def _variation(draws: Floats) -> float:
    """The squared coefficient of variation."""
    return float(draws.var() / (draws.mean() ** 2 or 1.0))


class Outlook:
    """Rates and counts are for one replica, and times are in the model's unit."""

    def __init__(self, queue: Queue) -> None:
        self.queue, self.source, arrivals = queue, source_of(queue, long_run=False), queue.arrivals
        self.clients = arrivals.count if isinstance(arrivals, Clients) else 0
        self.servers = min(queue.servers, _MANY)
        self.rate = sending_rate(queue) / queue.replicas
        self.capacity = self.servers * queue.full_batch.size / queue.full_batch.time
        self.drift = self.rate - self.capacity
        schedule = queue.schedule
        self.period = (schedule and schedule.period) or 0.0
        self.last_change = max(schedule.rates) if schedule and not self.period else 0.0
        # The law of a gap or a think time, if it is not exponential or geometric by the nature of the arrivals.
        self.gap: Law | None = None
        if isinstance(arrivals, Renewal | Clients):
            self.gap = law_of(arrivals.gap if isinstance(arrivals, Renewal) else arrivals.think)

    def __reduce__(self) -> tuple[type, tuple[Queue]]:
        return Outlook, (self.queue,)

    def events(self, present: float, span: float) -> float:
        """About how many there are while each replica serves so many, and those who come from time 0 to `span`."""
        queue, source = self.queue, self.source
        batches = span * self.rate * queue.replicas / queue.arrivals.sizes.mean
        early = 0.0
        if queue.schedule:
            laps = span // source.period
            expected = float(source.places(np.array([span]))[1][0]) + (laps and laps * source.period_mass)
            early, batches = expected - batches, expected
        customers = batches * queue.arrivals.sizes.mean + present * queue.replicas
        return events(queue, source, customers, span) + early + self.clients + queue.replicas

    @cached_property
    def _sizes(self) -> Floats:
        return self.queue.arrivals.sizes.sample(np.random.default_rng(0), _DRAWS).astype(float)

    @cached_property
    def _smallest(self) -> float:
        return float(self._sizes[self._sizes > 0].min(initial=max(self._sizes.max(), 1)))

    @cached_property
    def phase_memory(self) -> float:
        """The time in which the phase of the arrivals is forgotten: one over the spectral gap."""
        arrivals = self.queue.arrivals
        if len(arrivals.hidden) == 1:
            return 0.0
        moves = arrivals.hidden + sum(rates for rates, _ in arrivals.streams)
        return 1 / float(np.sort(np.abs(np.linalg.eigvals(moves - np.diag(moves.sum(axis=1))).real))[1])

    @cached_property
    def variance(self) -> float:
        """σ² of (S22): a high guess at how fast the variance of a backlog grows."""
        queue, arrivals, generator = self.queue, self.queue.arrivals, np.random.default_rng(0)
        gaps = _variation(self.gap.sample(generator, _DRAWS)) if self.gap else 0.0
        arriving = self.rate * arrivals.sizes.mean * (1 + _variation(self._sizes) + gaps)
        if isinstance(arrivals, MarkovArrivals):
            rates = sum(rates.sum(axis=1) * sizes.mean for rates, sizes in arrivals.streams)
            swing = float(arrivals.phase_law @ (rates - arrivals.customer_rate) ** 2)
            arriving += 2 * swing * self.phase_memory / queue.replicas
        services = _variation(queue.law().sample(generator, _DRAWS)) + (not queue.rule.split)
        return arriving + self.capacity * queue.full_batch.size * services

    @cached_property
    def relaxation(self) -> float:
        """(S24): roughly how long the queue takes to forget that it was empty."""
        queue, patience = self.queue, self.queue.patience_law
        room = math.inf if queue.buffer is None else queue.buffer
        wandering = self.variance / self.drift**2 if self.drift else math.inf
        times = [wandering + (room / self.drift if self.drift > 0 else 0.0), room**2 / (self.variance or 1e-300)]
        times += [1 / queue.catastrophe_rate] if queue.catastrophe_rate else []
        times += [patience.mean] if patience else []
        times += [self.clients / (queue.replicas * self.capacity)] if self.clients else []
        gathering = min(queue.rule.min / self.rate, queue.rule.timeout or math.inf) if self.rate else 0.0
        own = (
            queue.law().mean + (queue.rule.min > 1) * gathering + self.phase_memory + (self.gap.mean if self.gap else 0)
        )
        return 4 * (min(times) + own)

    def travel(self, start: float, level: float) -> float:
        """How long the fluid takes from one count to another. It is 0 if only chance takes it there."""
        queue = self.queue
        if self.clients or (level - start) * self.drift <= 0:
            return self.last_change
        time = (level - start) / self.drift
        if queue.patience_law is not None:
            time = min(time, queue.patience_law.mean * math.log1p(abs(level - start)))
        return self.last_change + min(time, 1 / (queue.catastrophe_rate or 1e-300))

    def adrift(self) -> float:
        """(S23): from so far above a level, a path all but never comes back. It is infinite but in overload."""
        queue, exponent = self.queue, -math.log(RETURNING)
        if queue.stable or queue.load <= 1 + 1e-15:
            return math.inf
        lull = self.period + self.last_change + exponent * self.phase_memory
        lull += self.gap.reach(RETURNING) if self.gap else 0.0
        seats = (self.servers + 1) * queue.rule.max
        return exponent * self.variance / (2 * self.drift) + self.capacity * lull + seats

    @property
    def most_present(self) -> float:
        """No replica can ever rise to more."""
        queue = self.queue
        room = math.inf if queue.buffer is None else queue.buffer + queue.servers * queue.rule.max
        return min(room, self.clients or math.inf) if self.rate or queue.schedule else 0

    @property
    def _timing(self) -> tuple[float, float]:
        """The shortest and the longest gap that there can be."""
        if isinstance(arrivals := self.queue.arrivals, Bernoulli):
            return arrivals.slot, arrivals.slot if arrivals.p == 1 else math.inf
        return self.gap.support if self.gap else (0.0, math.inf)

    def is_determined(self, *, from_batch: bool = False) -> bool:
        """Whether all paths from one count are the same: from time 0, or else from the coming of a batch."""
        queue, (shortest, longest) = self.queue, self._timing
        laws = [*queue.laws, *filter(None, [queue.patience_law])]
        if queue.catastrophe_rate or queue.schedule or not all(map(_is_fixed, laws)):
            return False
        alike = queue.arrivals.sizes.fixed is not None
        if not self.rate:
            return alike or not from_batch
        in_step = from_batch or not isinstance(queue.arrivals, Renewal)
        return shortest == longest and alike and in_step and queue.replicas == 1

    @property
    def _gathers(self) -> bool:
        """Whether nothing but more arrivals can move a line that is shorter than the batching min."""
        queue = self.queue
        return queue.rule.min > 1 and queue.rule.timeout is None and queue.patience is None

    @property
    def may_jam(self) -> bool:
        """Whether a line at idle servers may come to turn every batch away."""
        queue = self.queue
        if not (self._gathers and queue.admits_whole) or queue.buffer is None or queue.catastrophe_rate:
            return False
        return queue.buffer + 1 < max(queue.rule.min, self._smallest)

    def may_stay_above(self, level: int) -> bool:
        """Whether the model's rules or timing, and not just long odds, may keep a path from ever falling so far."""
        queue = self.queue
        if queue.catastrophe_rate:
            return False
        common = math.gcd(queue.rule.max, *np.unique(self._sizes).astype(np.int64).tolist())
        remainder = self._gathers and level < queue.rule.min - 1 and (common > 1 or not queue.rule.split)
        rounds = math.ceil((self.clients or self._smallest) / (self.servers * queue.rule.max))
        quickest = min(law.support[0] for law in queue.laws)
        starting = quickest + (queue.rule.timeout or 0.0) if quickest and queue.rule.min != 1 else 0.0
        scattered = queue.replicas > 1 and queue.routing == "random"
        relentless = self._timing[1] <= starting + rounds * quickest and not scattered
        return self.may_jam or remainder or relentless

    def may_stay_below(self, level: int) -> bool:
        """As `may_stay_above`, for a rise."""
        queue, rule, shortest = self.queue, self.queue.rule, self._timing[0]
        if not self.rate or self.may_jam:
            return True
        if queue.buffer is not None:
            seats = rule.max if rule.join else min(rule.max, max(queue.buffer, self._smallest, rule.min))
            if level > queue.buffer + queue.servers * seats - queue.admits_whole * (self._smallest - 1):
                return True
        slowest = max(law.support[1] for law in queue.laws)
        if self.clients:
            return has(queue, F.LEAST_LOADED) or max(self._timing[1], slowest) < math.inf
        spacing = shortest * (queue.replicas if queue.routing != "random" else 1)
        outpaced = queue.arrivals.sizes.largest * slowest > spacing * self.servers * rule.max
        leaves = queue.patience_law is not None and queue.patience_law.support[1] < math.inf
        return shortest > 0 and (leaves or not outpaced)
