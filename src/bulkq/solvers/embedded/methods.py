"""Declares the method `embedded`, which starts at `measures.solution`. See docs/theory/embedded.md."""

from bulkq.chains.stationary import StationaryLaw
from bulkq.model.arrivals import Bernoulli
from bulkq.model.features import ANY_BATCH, ANY_BUFFER, ANY_LAW, ANY_MIN, ANY_TIMER, F, Scope, has
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import NEGLIGIBLE
from bulkq.solvers.heavy_traffic import least_error
from bulkq.solvers.registry import Ask, Method, Solution

DURATIONS = ("wait", "batch_wait", "sojourn")
_WIDE = 5000  # The size of batch past which this method has the quicker counts.
SCOPE = Scope(
    ANY_BATCH | ANY_LAW | ANY_MIN | ANY_TIMER | ANY_BUFFER | {F.MARKOV_ARRIVALS, F.BERNOULLI, F.SERVICE_BY_SIZE},
    clashes=tuple((F.BERNOULLI, other) for other in (F.BUFFER, F.OLDEST_TIMER, F.FREE_TIMER)),
)


def nobody_arrives(queue: Queue, ask: Ask) -> str | None:
    return None if queue.arrivals.customer_rate else "nobody arrives"


def _lacks(queue: Queue) -> dict[str, str]:
    if not has(queue, F.OLDEST_TIMER, F.BATCH_ARRIVALS, F.WHOLE_ADMISSION):
        return {}
    from bulkq.solvers.embedded.head_of_line_timer import blocks_several

    why = 'batches that are lost whole may keep a group short over several services, under the "oldest" timer'
    return dict.fromkeys(DURATIONS, why) if blocks_several(queue) else {}


def solve(queue: Queue, ask: Ask, ends: StationaryLaw | None = None) -> Solution:
    from bulkq.solvers.embedded.measures import solution

    return solution(queue, ask, ends)


def _rank(queue: Queue, field: str) -> float:
    """The Markov engine needs a phase for each size in service and each slot, so it leads only without them.

    With several phases it is also the slower at the counts that very wide batches bring.
    """
    if queue.batches or isinstance(queue.arrivals, Bernoulli):
        return 20
    sizes, phases = queue.arrivals.sizes, queue.law().phase_type
    if field in DURATIONS or phases is None or queue.buffer is not None or len(queue.arrivals.hidden) > 1:
        return 40
    wide = _WIDE < sizes.reach(NEGLIGIBLE) < 100 * sizes.reach(1e-22)
    return 20 if wide and len(phases.alpha) > 1 else 40


METHODS = [
    Method(
        "embedded", "steady", SCOPE, solve, rank=_rank, refuses=nobody_arrives, lacks=_lacks, least_error=least_error
    )
]
