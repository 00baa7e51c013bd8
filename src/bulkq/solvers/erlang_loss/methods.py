"""The method `erlang-loss`, for servers with no line. Equations (L1) to (L3) of docs/theory/erlang-loss.md."""

import math
import sys
from functools import partial

import numpy as np

from bulkq.limits import require
from bulkq.model.features import ANY_BUFFER, ANY_LAW, ANY_PATIENCE, F, Scope
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import EPS
from bulkq.numerics.poisson import poisson_reach
from bulkq.results.counts import Counts
from bulkq.results.given import Instant, LawDuration
from bulkq.solvers.registry import Ask, Makers, Method, Solution

# Without `BATCH_ARRIVALS`, batches vary only between 0 and 1, which thins a Poisson process.
_SCOPE = Scope(ANY_LAW | ANY_BUFFER | ANY_PATIENCE | {F.SEVERAL_SERVERS, F.VARYING_BATCHES})
_MANY_SERVERS = 10_000  # Past which the Markov engine's state for each count takes a noticeable time.


def _refuses(queue: Queue, ask: Ask) -> str | None:
    return None if queue.buffer == 0 or queue.patience == 0 else "customers can wait"


def _rank(queue: Queue, field: str) -> float:
    return 10 if queue.servers > _MANY_SERVERS else 60


def _busy_servers(offered: float, servers: int) -> Counts:
    """(L1), by the ratios (L2) outwards from the mode, as far as a float can hold the result."""
    mode = int(min(offered, servers))
    width = poisson_reach(mode + 1, sys.float_info.min) - mode
    first, last = max(mode - width, 0), min(mode + width, servers)
    require("the law of the busy servers", "use fewer servers", states=last - first)
    below = np.cumprod(np.arange(mode, first, -1) / offered)
    above = np.cumprod(offered / np.arange(mode + 1, last + 1))
    terms = np.concatenate((below[::-1], [1.0], above))
    # Roundings add like a random walk, and the last bits of the offered load shift the law. 16 and 4 are margins.
    error = EPS * (16 + 4 * math.sqrt(len(terms)) + 2 * math.sqrt(mode))
    return Counts(terms / terms.sum(), error, start=first, bounded=True)


def _solve(queue: Queue, ask: Ask) -> Solution:
    law, servers = queue.law(), int(queue.servers)
    busy = _busy_servers(queue.arrivals.customer_rate * law.mean, servers)
    blocked = busy.pmf(servers)  # (L3)
    refused = queue.buffer == 0  # With a place in the line, a blocked customer takes it and then gives up.
    always = partial(Counts, np.ones(1), 0.0, bounded=True)
    makers: Makers = {
        "number": lambda: busy,
        "waiting": partial(always, start=0),
        "utilization": lambda: min(busy.mean() / servers, 1.0),
        "throughput": lambda: busy.mean() / law.mean,
        "loss": lambda: blocked if refused else 0.0,
        "abandonment": lambda: 0.0 if refused else blocked,
        "wait": Instant,
        "batch_wait": Instant,
        "sojourn": partial(LawDuration, law),
        "served_batch": partial(always, start=1),
        "at_service_start": partial(always, start=1),
    }
    return Solution(makers, busy.error)


METHODS = [Method("erlang-loss", "steady", _SCOPE, _solve, rank=_rank, refuses=_refuses, specialist=True)]
