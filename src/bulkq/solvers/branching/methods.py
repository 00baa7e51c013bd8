"""Busy periods and backlogs at one server that takes customers singly: `branching`, and Brockwell's `binomial`."""

from dataclasses import replace
from functools import partial

import numpy as np

from bulkq.model.arrivals import Poisson
from bulkq.model.features import ANY_BATCH, ANY_LAW, F, Scope
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import EPS, Floats
from bulkq.solvers.registry import Ask, Makers, Method, Solution

_COUNTS = ("batches", "customers")
_SCOPE = Scope(ANY_BATCH | ANY_LAW | {F.BERNOULLI})
_TAKACS = Scope(ANY_BATCH | ANY_LAW)
_BROCKWELL = Scope({F.BATCH_ARRIVALS})


def _lacks(queue: Queue) -> dict[str, str]:
    return {"duration": obstacle} if (obstacle := _TAKACS.obstacle(queue)) else {}


def _rank(queue: Queue, field: str) -> float:
    # The Markov engine keeps the digits of a light tail, but near load 1 the tail is too long for it.
    return 20 if field in _COUNTS and 0.9 < queue.load < 1.1 else 40


def _solve(queue: Queue, ask: Ask, *, closed: bool = False) -> Solution:
    from bulkq.solvers.branching.takacs import TakacsDuration
    from bulkq.solvers.branching.total_progeny import TotalProgeny

    progeny = TotalProgeny(queue)
    batches = partial(_brockwell, queue) if closed else None
    makers: Makers = {field: partial(progeny.counts, field, ask.count_tol, batches) for field in _COUNTS}
    return Solution(makers | {"duration": partial(TakacsDuration, progeny, ask.duration_tol(queue))}, 0.0)


def _rises(queue: Queue, ask: Ask) -> str | None:
    return "the level is above the initial count" if min(ask.initial) < ask.level else None


def _clearing(queue: Queue, ask: Ask) -> Solution:
    from bulkq.solvers.branching.clearing import ClearingTime
    from bulkq.solvers.branching.total_progeny import TotalProgeny

    # If no batch comes, the law of its size must not spoil a moment.
    progeny = TotalProgeny(queue if queue.arrivals.batch_rate else replace(queue, arrivals=Poisson(0)))
    backlog = {count - ask.level: weight for count, weight in ask.initial.items()}
    return Solution({"time": partial(ClearingTime, progeny, backlog, ask.duration_tol(queue))}, 0.0)


def _brockwell(queue: Queue, low: int, high: int) -> tuple[Floats, float]:
    """Brockwell (1963), equation (12): q_n = C(n(r+1) - 2, n - 1) α^(n-1) β^(nr) / n.

    r is the batch size, α the chance that an arrival comes before a departure, and β = 1 - α. As a binomial
    probability it neither overflows nor cancels, at any n and r.
    """
    from scipy.stats import binom

    odds, n = queue.arrivals.batch_rate * queue.law().mean, np.arange(low, high)
    trials = n * (queue.arrivals.sizes.mean + 1) - 2
    chances = binom.pmf(n - 1, trials, odds / (1 + odds)) / (n * (1 + odds))
    return chances, 8 * EPS * float(chances @ (1 + n))  # The rounding of α counts once for each batch.


METHODS = [
    Method("branching", "busy_period", _SCOPE, _solve, rank=_rank, lacks=_lacks),
    Method("branching", "first_passage", _TAKACS, _clearing, rank=40, refuses=_rises),
    Method("binomial", "busy_period", _BROCKWELL, partial(_solve, closed=True), only=_COUNTS),
]
