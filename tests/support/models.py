"""Seeded random queues that mix the features of the Markov engine. Each maker takes a NumPy generator."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import stats

import bulkq as bq


@dataclass(frozen=True)
class Retrying(bq.Queue):
    """A queue with a field that bulkq does not know."""

    retrial: float | None = None


def pick(rng, *options):
    return options[rng.integers(len(options))]


def batch(rng):
    sizes = rng.choice(8, rng.integers(2, 5), replace=False)
    table = {int(size): rng.uniform(0.1, 1) for size in sizes}
    if rng.random() < 0.15:
        return pick(rng, stats.geom(rng.uniform(0.7, 0.9)), stats.poisson(rng.uniform(0.5, 2)), stats.binom(5, 0.4))
    return pick(rng, 1, int(rng.integers(2, 7)), table)


def law(rng, exponential=False):
    mean = rng.uniform(0.5, 2)
    kind = "exponential" if exponential else pick(rng, "exponential", "erlang", "phases")
    if kind == "exponential":
        return bq.Exponential(mean=mean)
    if kind == "erlang":
        return bq.Erlang(int(rng.integers(2, 4)), mean=mean)
    count = rng.integers(2, 4)
    moves = rng.random((count, count)) * (rng.random((count, count)) < 0.6) * (1 - np.eye(count))
    return bq.PhaseType(rng.dirichlet(np.ones(count)), moves - np.diag(moves.sum(axis=1) + rng.uniform(0.4, 2, count)))


def arrivals(rng, customer_rate, kind):
    """An arrival process of this kind ("poisson", "schedule" or "markov") that brings about `customer_rate`."""
    sizes = batch(rng)
    rate = customer_rate / bq.Poisson(1.0, sizes).customer_rate
    if kind == "poisson":
        return bq.Poisson(rate, sizes)
    if kind == "schedule":
        rates = {0: rate * pick(rng, 0, 1, 1), rng.uniform(0.5, 2): 2 * rate, 3.0: rate * pick(rng, 0, 0.5)}
        return bq.Poisson(bq.Schedule(rates, period=pick(rng, None, 4.5)), sizes)
    count = rng.integers(2, 4)
    hidden = rng.uniform(0.2, 1, (count, count)) * (1 - np.eye(count))
    d1 = {size: rng.random((count, count)) * (rng.random((count, count)) < 0.5) for size in pick(rng, [1], [1, 2, 5])}
    d1[1][0, 0] += 1

    def scaled(factor):
        d0 = factor * (hidden - np.diag((hidden + sum(d1.values())).sum(axis=1)))
        if len(d1) == 1:
            return bq.MarkovArrivals(d0, factor * d1[1], sizes)
        return bq.MarkovArrivals(d0, {size: factor * matrix for size, matrix in d1.items()})

    return scaled(customer_rate / scaled(1.0).customer_rate)


def station(rng):
    """The service, servers and batching of a queue, as keywords."""
    kind = pick(rng, "servers", "phases", "batching", "batching")
    if kind == "servers":
        return {"service": law(rng, exponential=True), "servers": int(rng.integers(1, 6))}
    if kind == "phases":
        return {"service": law(rng), "servers": pick(rng, 1, 1, 2, 3)}
    most = int(rng.integers(1, 6))
    rule = bq.Batching(most, min=int(rng.integers(most + 1)), join=pick(rng, False, True))
    by_size = bq.BySize({size: law(rng, exponential=True) for size in range(rule.min, most + 1)})
    return {"service": pick(rng, law(rng, exponential=True), by_size, law(rng)), "batching": rule}


def queue(rng, steady=True):
    """A random queue. Unless it must have a `steady` state, it may be overloaded or follow a schedule."""
    parts = station(rng)
    buffer = pick(rng, None, None, int(rng.integers(4)), int(rng.integers(4, 25)))
    catastrophes = pick(rng, 0.0, 0.0, rng.uniform(0.1, 0.5))
    load = rng.uniform(0.1, 0.7 if steady and buffer is None and not catastrophes else 1.6)
    kind = pick(rng, "poisson", "poisson", "markov", "poisson" if steady else "schedule")
    made = bq.Queue(arrivals(rng, load / bq.Queue(bq.Poisson(1.0), **parts).load, kind), **parts)
    if buffer is not None:
        buffer = int(max(buffer, made.rule.min - made.arrivals.sizes.largest))
    return dataclasses.replace(
        made, buffer=buffer, admission=pick(rng, "partial", "whole"), catastrophe_rate=catastrophes
    )


def slow_queue(rng, states=500):
    """A queue with a long buffer, of about so many `states`, that takes long to forget its start."""
    parts = station(rng)
    load = pick(rng, 0.0, 0.5, 0.97, 0.999, 1.0, 1.02, 3.0)
    kind = pick(rng, "poisson", "markov") if load else "poisson"
    made = bq.Queue(arrivals(rng, load / bq.Queue(bq.Poisson(1.0), **parts).load, kind), **parts)
    phases = len(made.arrivals.phase_law) * len(made.law().phase_type[0]) ** min(made.servers, 2)
    return dataclasses.replace(
        made,
        buffer=states // phases,
        admission=pick(rng, "partial", "whole"),
        catastrophe_rate=pick(rng, 0.0, 0.0, 10 ** rng.uniform(-8, -3)),
    )


def initial(rng, queue):
    """A count, or weights on counts, that fits the queue."""
    room = 30 if queue.buffer is None else queue.buffer
    counts = [count for count in range(40) if count - queue.in_service(count) <= room]
    return pick(rng, 0, pick(rng, *counts), {pick(rng, *counts): rng.uniform(0.1, 1) for _ in range(3)})
