"""The root σ of G/M/1, and every field from it. Equations (GM1) to (GM4) of docs/theory/geometric.md."""

import math
from functools import partial

import numpy as np

from bulkq.errors import LimitError
from bulkq.model.features import F, has
from bulkq.model.laws import Law, law_of
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import EPS
from bulkq.numerics.piecewise_legendre import doubling
from bulkq.numerics.quadrature import integrate
from bulkq.results.counts import Counts
from bulkq.results.erlangs import ErlangMixture
from bulkq.solvers.embedded.service_quadrature import points
from bulkq.solvers.registry import Makers, Solution

_FADED = 700.0  # exp(-this) is about the least that a float holds.
_SMALL = 1e-4  # A transform below this is summed for itself, as 1 less the shortfall would lose its digits.
_LEAST_SPARE = 1e-30  # The least 1 − σ that is looked for.


def _shortfall(gap: Law, rate: float) -> tuple[float, float]:
    """1 − E exp(−sG) by (GM2) for s = `rate`, and its relative error."""
    if gap.atoms is not None:
        return float(gap.atoms.weights @ -np.expm1(-rate * gap.atoms.values)), 0.0
    low, high = gap.support
    end = min(high, _FADED / rate)
    edges = np.union1d(doubling(min(gap.mean, 1 / rate), end), [min(low, end)])
    area = integrate(lambda times: gap.sf(times) * np.exp(-rate * times), edges, 1e-14)
    return rate * area.values.item(), area.errors.item() / area.values.item()


def _log_transform(queue: Queue, gap: Law, rate: float) -> tuple[float, float]:
    """log A(s) of (GM3) for s = `rate`, and the relative error of 1 − A(s)."""
    shortfall, error = _shortfall(gap, rate)
    if shortfall < 1 - _SMALL:
        log = math.log1p(-shortfall)
    else:
        times, masses = points(gap, _FADED / rate, rate)
        log = math.log(masses @ np.exp(-rate * times) + math.exp(-_FADED))
    turns = queue.replicas if has(queue, F.ROUND_ROBIN) else 1
    kept = queue.arrivals.sizes.mean * turns / queue.replicas
    return max(turns * (log - math.log1p(shortfall * (1 - kept) / kept)), -_FADED), error


def _root(queue: Queue) -> tuple[float, float]:
    """log σ by (GM1), and the relative error of 1 − σ."""
    from scipy.optimize import brentq

    gap, speed = law_of(queue.arrivals.gap), 1 / queue.law().mean  # type: ignore[attr-defined]

    def excess(log_spare: float) -> float:
        """log((1 − A) / (1 − σ)), which falls through 0 at the root."""
        return math.log(-math.expm1(_log_transform(queue, gap, speed * math.exp(log_spare))[0]) / math.exp(log_spare))

    if excess(lowest := math.log(_LEAST_SPARE)) <= 0:
        raise LimitError(f"under these gaps an arrival finds over {1 / _LEAST_SPARE:g} present", "serve faster")
    root = brentq(excess, lowest, 0.0, xtol=EPS, rtol=8 * EPS)
    log, error = _log_transform(queue, gap, speed * math.exp(root))
    slope = excess(root - 1)  # No steeper than at the root. A flat one magnifies every error.
    return log, (error + 16 * EPS) / max(min(slope, 1.0), EPS) + 8 * EPS * abs(root)


def solution(queue: Queue) -> Solution:
    """(GM4)."""
    (decay, error), load = _root(queue), queue.load
    busy, spare = math.exp(decay), -math.expm1(decay)  # σ and 1 − σ

    def counts(first: float, second: float, start: int = 0) -> Counts:
        return Counts(np.array([first, second]), error, start=start, decay=decay)

    def stages(*pmf: float) -> ErlangMixture:
        return ErlangMixture(Counts(np.array(pmf), error), spare / queue.law().mean)

    makers: Makers = {
        "number": partial(counts, 1 - load, load * spare),
        "waiting": partial(counts, 1 - load + load * spare, load * spare * busy),
        "at_service_start": partial(counts, spare * (1 + busy), spare * busy**2, start=1),
        "utilization": lambda: load,
        "throughput": lambda: queue.arrivals.customer_rate / queue.replicas,
        "loss": float,
        "wait": partial(stages, spare, busy),
        "batch_wait": partial(stages, spare, busy),
        "sojourn": partial(stages, 0.0, 1.0),
        "served_batch": partial(Counts, np.ones(1), 0.0, start=1, bounded=True),
    }
    return Solution(makers, error)
