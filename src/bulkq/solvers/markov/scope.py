"""Which models the Markov engine takes, which of them each step inside it holds for, and the chain of each."""

import math

from bulkq.model.arrivals import Bernoulli
from bulkq.model.features import ANY_BATCH, ANY_BUFFER, ANY_LAW, ANY_MIN, ANY_SCHEDULE, F, Scope, has
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import NEGLIGIBLE
from bulkq.solvers.markov.discrete.transition_matrix import DiscreteSystem
from bulkq.solvers.markov.generator import SURE_TAIL, System
from bulkq.solvers.markov.level_dependence import LevelDependentSystem

# A new feature joins none of these lists, but each scope below that holds for it.
_BATCHES = ANY_BATCH | ANY_MIN | {F.SEVERAL_SERVERS, F.JOIN, F.SERVICE_BY_SIZE}
_BMAP_PH = _BATCHES | {F.MARKOV_ARRIVALS, F.SERVICE_PHASES}
_GEO_G = {F.BERNOULLI, F.GENERAL_SERVICE}
_LOSSES = ANY_BUFFER | {F.CATASTROPHES}
_BY_LEVEL = {F.PATIENCE, F.CLIENTS}  # Rates that depend on the level. Their chain is finite.

# What the two generators can describe.
CONTINUOUS = Scope(
    _BMAP_PH | _LOSSES | _BY_LEVEL | ANY_SCHEDULE,
    clashes=((F.SEVERAL_SERVERS, F.BATCH_SERVICE), (F.JOIN, F.SERVICE_BY_SIZE, F.SERVICE_PHASES)),
)
DISCRETE = Scope(
    _BATCHES | ANY_BUFFER | {F.GENERAL_SERVICE},
    needs={F.BERNOULLI: "arrivals are not Bernoulli"},
    clashes=((F.JOIN, F.SEVERAL_SERVERS), (F.JOIN, F.SERVICE_BY_SIZE)),
)
BOTH = (CONTINUOUS, DISCRETE)

# Steps that assume more than a generator. Outside its scope, each of these refuses the question.
# All are admitted, and leave by service or a catastrophe.
FLOW_BALANCE = Scope(_BMAP_PH | _GEO_G | {F.CATASTROPHES})
# Only a completion, an arrival or a catastrophe starts a service.
SERVICE_EPOCHS = Scope(_BMAP_PH | _LOSSES | _BY_LEVEL | {F.PERIODIC_SCHEDULE})
# Those ahead leave only by service, impatience or a catastrophe, and those behind do not matter.
WAITS = Scope((_BMAP_PH - {F.THRESHOLD}) | _LOSSES | _BY_LEVEL | ANY_SCHEDULE)
# Those ahead leave only by service.
DISCRETE_WAITS = Scope(_BATCHES | _GEO_G | ANY_BUFFER)
# The rate of batches depends on the arrival phase alone, and the level never rises between them.
ARRIVAL_CHAIN = Scope(_BMAP_PH | _LOSSES | {F.PATIENCE})
# The load gives an endless chain's drift, every rise is an arrival, and a buffer has no effect below its top.
PASSAGE = Scope(_BMAP_PH | _GEO_G | _LOSSES | _BY_LEVEL | ANY_SCHEDULE)

# Shortcuts. Outside its scope, each of these gives way to a more general route.
# All are served, one at a time, so the servers are busy for the share `load` of the time.
UTILIZATION_LAW = Scope(ANY_BATCH | ANY_LAW | {F.SEVERAL_SERVERS, F.MARKOV_ARRIVALS, F.BERNOULLI})
# Nothing depends on the size of the batch in service.
LUMPING = Scope(ANY_BATCH | ANY_MIN | {F.MARKOV_ARRIVALS, F.SERVICE_PHASES})
# The work that batches find is a random walk reflected at 0.
LINDLEY = Scope(ANY_BATCH | {F.SERVICE_PHASES})
# High levels all move alike, and nothing holds the queue down.
OVERLOAD = Scope(_BMAP_PH)
# A wait is the rest of one service, and then a full service for each batch ahead.
DISCRETE_CONVOLUTION = Scope(ANY_BATCH | _GEO_G | ANY_BUFFER | {F.BATCH_SERVICE, F.EMPTY_SERVICES, F.SERVICE_BY_SIZE})


def depth(queue: Queue) -> float:
    """The chance of the rarest batch sizes and service times that the long run, or a passage, is sure to follow."""
    return 1e-17 if isinstance(queue.arrivals, Bernoulli) else SURE_TAIL


def system(
    queue: Queue, tail: float = NEGLIGIBLE, exact: bool = False, present: int = 0, horizon: float = math.inf
) -> System:
    """The chain of a queue that `CONTINUOUS` or `DISCRETE` takes. Only continuous time has `exact` tails.

    It holds from a start with at most so many `present`, and up to the time `horizon`.
    """
    if any(has(queue, feature) for feature in _BY_LEVEL):
        return LevelDependentSystem.of(queue, tail, exact, present, horizon)
    return DiscreteSystem(queue, tail) if isinstance(queue.arrivals, Bernoulli) else System(queue, tail, exact)
