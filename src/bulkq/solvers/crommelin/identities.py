"""Moments that rest on more of a long tail than is followed, from the balance equations of the bulk server.

Equations (D8) and (D9) of docs/theory/crommelin.md.
"""

import math

import numpy as np

from bulkq.numerics import power_series as series
from bulkq.numerics.arrays import Floats
from bulkq.solvers.embedded.moment_identities import Identities, generating
from bulkq.solvers.embedded.waiting.tagged_position import Tagged


def number(bulk: Identities, order: int) -> float:
    return bulk.count("at_service_start", order)


def _line(bulk: Identities, order: int) -> Floats:
    """The series of L(s) by (D8), as `[term, phase]`. Counts are in units of c, which keeps the terms of one size."""
    from scipy.linalg import expm

    queue, terms = bulk.cycle.queue, order + 2
    servers, hidden, streams = queue.rule.max, queue.arrivals.hidden, queue.arrivals.streams
    exponent = np.sum([np.multiply.outer(generating(sizes, terms, servers), rates) for rates, sizes in streams], axis=0)
    exponent = bulk.shake(exponent)  # D(s)
    exponent[0] = hidden + sum(rates for rates, _ in streams)
    exponent[0] -= np.diag(exponent[0].sum(axis=1))
    during = expm(series.operator(exponent) * queue.law().mean)[: len(hidden)]
    during = during.reshape(len(hidden), terms, -1).transpose(1, 0, 2)  # A(s)
    powers = np.array([(np.arange(servers + 1) / servers) ** r / math.factorial(r) for r in range(terms)])  # exp(js)
    top = (powers[:, -1:] - powers[:, :-1]) @ bulk.shake(bulk.cycle.head(servers)).T
    return series.over_singular(top, np.multiply.outer(powers[:, -1], np.eye(len(hidden))) - during)


def _moment(terms: Floats, unit: float) -> float:
    """The highest moment in this series of a generating function, whose variable is counted in this `unit`."""
    order = len(terms) - 1
    return float(terms[order] / terms[0]) * math.factorial(order) * float(unit) ** order


def waiting(bulk: Identities, order: int) -> float:
    return _moment(_line(bulk, order).sum(axis=1), bulk.cycle.queue.rule.max)


def at_service_start(bulk: Identities, order: int) -> float:
    """L + J of (D3). Over a batch of size X, exp(sJ) sums to (exp(sX) − 1) / (1 − exp(−s))."""
    servers, line, total = bulk.cycle.queue.rule.max, _line(bulk, order), np.zeros(order + 1)
    for rates, sizes in bulk.cycle.queue.arrivals.streams:
        total += series.times(line @ rates.sum(axis=1), generating(sizes, order + 2, servers)[1:])
    return _moment(series.over(total, _uniform(order, -1 / servers)), servers)


def wait(bulk: Identities, order: int, tagged: Tagged, rate: float) -> float:
    """(D9), for `tagged` customers who come at this `rate`."""
    time = bulk.cycle.queue.law().mean
    in_bulk = [bulk.to_server(tagged, r) / (rate * time) / time**r / math.factorial(r) for r in range(1, order + 1)]
    return _moment(series.over(np.array([1.0, *in_bulk]), _uniform(order, 1.0)), time)


def _uniform(order: int, width: float) -> Floats:
    """The series of (exp(ws) − 1) / (ws), for w = `width`."""
    return np.array([width**r / math.factorial(r + 1) for r in range(order + 1)])
