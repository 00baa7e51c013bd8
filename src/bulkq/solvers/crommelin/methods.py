"""Declares the method `crommelin`, which starts at `measures.solution`. See docs/theory/crommelin.md."""

import math

from bulkq.model.features import ANY_BATCH, F, Scope
from bulkq.model.queue import Queue
from bulkq.solvers.embedded.methods import nobody_arrives
from bulkq.solvers.heavy_traffic import least_error
from bulkq.solvers.registry import Ask, Method, Solution

_SCOPE = Scope(ANY_BATCH | {F.MARKOV_ARRIVALS, F.GENERAL_SERVICE, F.SEVERAL_SERVERS})
_MANY_PHASES = 32  # Past which `embedded`, whose work grows with their cube, takes a noticeable time.


def _refuses(queue: Queue, ask: Ask) -> str | None:
    law = queue.law()
    fixed = law.support[1] < math.inf and law.sf(law.mean) == 0  # Only one atom never exceeds its mean.
    return nobody_arrives(queue, ask) if fixed else "the service time varies"


def _rank(queue: Queue, field: str) -> float:
    """Last, unless there are many phases and this method can do without them."""
    if len(queue.arrivals.hidden) <= _MANY_PHASES:
        return 60
    from bulkq.solvers.crommelin.rotation import pooled

    return 60 if pooled(queue) is None else 10


def _solve(queue: Queue, ask: Ask) -> Solution:
    from bulkq.solvers.crommelin.measures import solution

    return solution(queue, ask)


METHODS = [
    Method(
        "crommelin", "steady", _SCOPE, _solve, rank=_rank, refuses=_refuses, least_error=least_error, specialist=True
    )
]
