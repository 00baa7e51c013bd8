"""Declares the method `geometric`, for general gaps and one exponential server. See docs/theory/geometric.md."""

from bulkq.model.features import F, Scope
from bulkq.model.queue import Queue
from bulkq.solvers.registry import Ask, Method, Solution

# Without `BATCH_ARRIVALS`, batches vary only between 0 and 1. Like either routing, that leaves the gaps independent.
_SCOPE = Scope(
    {F.RENEWAL, F.VARYING_BATCHES, F.RANDOM_ROUTING, F.ROUND_ROBIN},
    needs={F.GENERAL_GAPS: "it is only for a Renewal whose gaps are not of phase type"},
)


def _solve(queue: Queue, ask: Ask) -> Solution:
    from bulkq.solvers.geometric.root import solution

    return solution(queue)


METHODS = [Method("geometric", "steady", _SCOPE, _solve, rank=60, specialist=True)]
