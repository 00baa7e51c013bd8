"""Single arrivals with Erlang gaps, as one in k of the customers of M/D/kc. Equation (D10) of docs/theory/crommelin.md.

That needs no phases, whose cube the cost of elimination grows with.
"""

from dataclasses import replace

import numpy as np

from bulkq.model.arrivals import Poisson
from bulkq.model.queue import Queue
from bulkq.results.counts import Counts
from bulkq.solvers.crommelin.franx import STEEPEST


def pooled(queue: Queue) -> Queue | None:
    """That M/D/kc, if the k phases of the arrivals form a ring at one rate, with one customer on each lap."""
    arrivals, phases = queue.arrivals, len(queue.arrivals.hidden)
    bringing = sum(rates for rates, _ in arrivals.streams)
    moves = np.append(arrivals.hidden, bringing)
    moves = moves[moves > 0]
    ring = len(moves) == phases > 1 and np.ptp(moves) == 0
    if not (ring and np.count_nonzero(bringing) == 1 and arrivals.sizes.fixed == 1):
        return None
    return replace(queue, arrivals=Poisson(moves[0]), servers=queue.servers * phases)


def dealt(counts: Counts, hands: int, *, from_first: bool = False) -> Counts:
    """(D10): how many of so many successive customers one hand is dealt, `from_first` or from a random place on."""
    laps = len(counts.head) // hands + 3
    pmf = counts.pmf(np.arange(laps * hands)).reshape(laps, hands)  # By quotient and remainder.
    one_more = np.sign(np.arange(hands)) if from_first else np.arange(hands) / hands
    head = pmf @ (1 - one_more)
    head[1:] += pmf[:-1] @ one_more
    return Counts(head, counts.error, decay=None if counts.decay is None else max(counts.decay * hands, STEEPEST))
