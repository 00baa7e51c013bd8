"""Arrival processes."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping

import numpy as np

from bulkq.errors import ModelError
from bulkq.lazy import cached_property
from bulkq.model import checks, held
from bulkq.model.inputs import Many, Number, Pairs, ScipyDistribution, Settled, Table, Time
from bulkq.model.laws import Law, law_of, time_or_law
from bulkq.model.sizes import Batch, GivenBatch, Sizes, TabledSizes, as_sizes, checked_batch
from bulkq.numerics.arrays import Floats
from bulkq.numerics.dense_gth import stationary


@checks.frozen
class Schedule:
    """A rate of batches, `{start: rate}`, constant between starts. It is given to `Poisson` as its rate.

    Args:
        rates: The rate from each start, the first of which is 0.
        period: The time after which it repeats. With None, the last rate holds for ever.

    >>> import bulkq as bq
    >>> day = bq.Schedule({0: 1, 8: 10, 16: 4}, period=24)
    >>> day.at(33), day.long_run_rate
    (10.0, 5.0)
    """

    rates: Settled[Table[Time, Number], Mapping[float, float]]
    period: Settled[Time | None, float | None] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if not (table := held.table(self.rates, "Schedule")):
            raise ModelError(f"Schedule takes a table {{start: rate}} that is not empty, not {self.rates!r}")
        rates = {}
        for start, rate in table.items():
            time = checks.duration(start, "each start in the schedule")
            rates[time] = checks.number(rate, f"the schedule's rate at {start}")
        if len(rates) < len(table):
            raise ModelError("the schedule gives one start twice, in different forms", "keep one")
        if min(rates) != 0:
            raise ModelError(f"the schedule starts at {min(rates):g}", "give the rate from time 0, even if it is 0")
        checks.settle(self, rates=checks.FrozenDict(sorted(rates.items())))
        if self.period is not None:
            period = checks.duration(self.period, "the schedule's period", positive=True)
            if period <= max(rates):
                raise ModelError(f"the schedule's period, {period:g}, must exceed its last start, {max(rates):g}")
            checks.settle(self, period=period)

    @property
    def long_run_rate(self) -> float:
        """The average over a period, or else the last rate."""
        if self.period is None:
            return list(self.rates.values())[-1]
        return float(np.diff([*self.rates, self.period]) @ list(self.rates.values())) / self.period

    def at(self, time: float) -> float:
        """The rate in force at `time`."""
        starts = list(self.rates)
        return self.rates[starts[bisect_right(starts, time % (self.period or math.inf)) - 1]]

    def pieces(self, start: float, end: float) -> Iterator[tuple[float, float, float]]:
        """The stretches of constant rate between two times, as (from, to, rate)."""
        ends = [*list(self.rates)[1:], self.period or math.inf]
        cycle = max(math.floor(start / self.period) - 1, 0) if self.period else 0
        while start < end:
            for close, rate in zip(ends, self.rates.values(), strict=True):
                stop = min(cycle * (self.period or 0) + close, end)
                if stop > start:
                    yield start, stop, rate
                    start = stop
            cycle += 1


class Arrivals:
    """What every arrival process can say about itself.

    `streams`, `hidden` and `phase_law` are in the terms of a Markovian one, so they do not describe the timing of
    `Renewal` or `Clients`.
    """

    batch: Settled[GivenBatch, Batch]

    @property
    def streams(self) -> list[tuple[Floats, Sizes]]:
        """Each kind of arrival: its rates from phase to phase, and the law of its size."""
        return [(np.array([[self.batch_rate]]), self.sizes)]

    @property
    def hidden(self) -> Floats:
        """The rates of the phase changes that bring nobody, with a zero diagonal."""
        return np.zeros((1, 1))

    @property
    def phase_law(self) -> Floats:
        """The stationary law of the phase."""
        return np.ones(1)

    @property
    def batch_rate(self) -> float:
        """Batches per unit of time, in the long run."""
        raise NotImplementedError

    @cached_property
    def sizes(self) -> Sizes:
        """The law of the size of a batch."""
        return as_sizes(self.batch)

    @property
    def customer_rate(self) -> float:
        """Customers offered per unit of time, in the long run."""
        return self.batch_rate * self.sizes.mean


@checks.frozen
class Poisson(Arrivals):
    """Batches that arrive at random: a compound Poisson process.

    Args:
        rate: Batches, not customers, per unit of time; or a `Schedule` of such rates.
        batch: The size of a batch: a count, `{size: weight}` or a discrete SciPy distribution.

    >>> import bulkq as bq
    >>> bq.Poisson(2, batch={1: 3, 9: 1}).customer_rate
    6.0
    """

    rate: Settled[Number | Schedule, float | Schedule]
    batch: Settled[GivenBatch, Batch] = 1  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if not isinstance(self.rate, Schedule):
            checks.settle(self, rate=checks.number(self.rate, "arrivals rate"))
        checks.settle(self, batch=checked_batch(self.batch))

    @property
    def batch_rate(self) -> float:
        return self.rate.long_run_rate if isinstance(self.rate, Schedule) else self.rate


@checks.frozen
class Bernoulli(Arrivals):
    """Discrete time: at marks `slot` apart, a batch arrives with probability `p`.

    Args:
        p: The chance of a batch at each mark.
        batch: The size of a batch: a count, `{size: weight}` or a discrete SciPy distribution.
        slot: The time between marks. Every service time must be a multiple of it.

    >>> import bulkq as bq
    >>> bq.Bernoulli(0.25, batch=3, slot=0.5).customer_rate
    1.5
    """

    p: Settled[Number, float]
    batch: Settled[GivenBatch, Batch] = 1  # type: ignore[assignment]
    slot: Settled[Time, float] = 1.0  # type: ignore[assignment]

    def __post_init__(self) -> None:
        p = checks.number(self.p, "arrivals p")
        if p > 1:
            raise ModelError(f"arrivals p is a probability, so it must be at most 1, not {p:g}")
        slot = checks.duration(self.slot, "arrivals slot", positive=True)
        checks.settle(self, p=p, slot=slot, batch=checked_batch(self.batch))

    @property
    def batch_rate(self) -> float:
        return self.p / self.slot


@checks.frozen
class MarkovArrivals(Arrivals):
    """A batch Markovian arrival process (BMAP), which starts in its stationary phase.

    Args:
        d0: The rates of the phase changes that bring nobody. Its diagonal makes each row of d0 + d1 sum to 0.
        d1: The rates of those that bring a batch: one matrix, or `{size: matrix}`.
        batch: The size of a batch, if `d1` is one matrix: a count, `{size: weight}` or a discrete SciPy distribution.

    >>> import bulkq as bq
    >>> bursts = bq.MarkovArrivals(d0=[[-10, 1], [1, -2]], d1=[[9, 0], [0, 1]])
    >>> bursts.batch_rate
    5.0
    """

    d0: Settled[Many[Many[Number]], checks.Matrix]
    d1: Settled[Many[Many[Number]] | Pairs[Number, Many[Many[Number]]], checks.Matrix | Mapping[int, checks.Matrix]]
    batch: Settled[GivenBatch, Batch] = 1  # type: ignore[assignment]

    def __post_init__(self) -> None:
        d0 = checks.array(self.d0, "arrivals d0", 2, signed=True)
        by_size = isinstance(self.d1, Mapping)
        checks.settle(self, batch=checked_batch(self.batch))
        if by_size and self.batch != 1:
            raise ModelError("arrivals d1 gives the batch sizes already", "leave out batch, or make d1 one matrix")
        matrices = {
            checks.whole(size, "each size in arrivals d1", 1): checks.array(matrix, "arrivals d1", 2)
            for size, matrix in (self.d1 if isinstance(self.d1, Mapping) else {1: self.d1}).items()
        }
        if not matrices or any(matrix.shape != d0.shape for matrix in matrices.values()):
            raise ModelError(f"arrivals d1 must have the shape of d0, {d0.shape}")
        bringing = np.sum(list(matrices.values()), axis=0)
        if (d0 - np.diag(d0.diagonal()) < 0).any():
            raise ModelError("arrivals d0 may be negative only on its diagonal")
        sums = (d0 + bringing).sum(axis=1)
        if (wrong := np.abs(sums) > 1e-8 * np.abs(d0.diagonal())).any():
            row = int(wrong.argmax())
            raise ModelError(f"each row of arrivals d0 + d1 must sum to 0, but row {row} sums to {sums[row]:.6g}")
        if not bringing.any():
            raise ModelError("arrivals d1 is all zero, so nobody would arrive")
        first = np.arange(len(d0)) == 0
        if not all(checks.reachable(links, first).all() for links in (d0 + bringing, (d0 + bringing).T)):
            raise ModelError("arrivals d0 + d1 must link every phase to every other", "remove those out of reach")
        frozen = checks.FrozenDict({size: checks.frozen_matrix(matrices[size]) for size in sorted(matrices)})
        checks.settle(self, d0=checks.frozen_matrix(d0), d1=frozen if by_size else frozen[1])

    @cached_property
    def streams(self) -> list[tuple[Floats, Sizes]]:
        if isinstance(self.d1, Mapping):
            return [(np.array(matrix), as_sizes(size)) for size, matrix in self.d1.items()]
        return [(np.array(self.d1), as_sizes(self.batch))]

    @cached_property
    def hidden(self) -> Floats:
        return np.array(self.d0) - np.diag(np.diagonal(self.d0))

    @cached_property
    def phase_law(self) -> Floats:
        return stationary(self.hidden + sum(rates for rates, _ in self.streams))

    @cached_property
    def batch_rate(self) -> float:
        return sum(float((self.phase_law @ rates).sum()) for rates, _ in self.streams)

    @cached_property
    def sizes(self) -> Sizes:
        if not isinstance(self.d1, Mapping):
            return as_sizes(self.batch)
        rates = {size: float((self.phase_law @ np.array(matrix)).sum()) for size, matrix in self.d1.items()}
        return TabledSizes(checks.weighted_counts(rates, "arrivals d1"))


@checks.frozen
class Renewal(Arrivals):
    """Batches with independent gaps of any law. Time 0 is a random moment, so it falls inside a gap.

    Args:
        gap: The law of the time between batches. A plain time means even spacing.
        batch: The size of a batch: a count, `{size: weight}` or a discrete SciPy distribution.

    >>> import bulkq as bq
    >>> bq.Renewal(0.25, batch=3).customer_rate
    12.0
    """

    gap: Settled[Time | Law | ScipyDistribution, float | Law]
    batch: Settled[GivenBatch, Batch] = 1  # type: ignore[assignment]

    def __post_init__(self) -> None:
        checks.settle(self, gap=time_or_law(self.gap, "arrivals gap", positive=True), batch=checked_batch(self.batch))

    @property
    def batch_rate(self) -> float:
        return 1 / law_of(self.gap).mean


@checks.frozen
class Clients(Arrivals):
    """A closed loop: each client sends one customer, waits for the reply, thinks, and sends again.

    A refusal, an abandonment or a catastrophe is a reply too. At time 0, those not in the queue begin to think.

    Args:
        count: How many clients there are, over all replicas.
        think: The time from a reply to the next request, or its law.

    >>> import bulkq as bq
    >>> bq.Queue(bq.Clients(20, think=0.095), bq.Exponential(mean=0.005)).load
    1.0
    """

    count: Settled[Number, int]
    think: Settled[Time | Law | ScipyDistribution, float | Law] = 0.0  # type: ignore[assignment]
    batch = 1  # type: ignore[assignment]

    def __post_init__(self) -> None:
        count = checks.whole(self.count, "arrivals count", 1)
        checks.settle(self, count=count, think=time_or_law(self.think, "arrivals think"))

    @property
    def batch_rate(self) -> float:
        """If replies took no time, so it may be infinite. `Queue.offered_rate` allows for the service."""
        return self.count / law_of(self.think).mean if self.think else math.inf
