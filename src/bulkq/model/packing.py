"""How full the batches of whole requests are when a backlog never runs out. That sets the capacity of a server.

A batch takes requests in order until the next does not fit, which then heads the following batch ("next fit"). So the
heads form a Markov chain. With Pₓ the chance, by arrival phase, that the next request has size x, and b seats,

    U(0) = I,  U(s) = Σₓ U(s − x) Pₓ               the requests after a head add up to exactly s at some point;
    T(h, x) = Σ over b − x < s ≤ b of U(s − h) Pₓ    a batch headed by h is closed by a request of size x.
"""

import numpy as np

from bulkq.limits import require
from bulkq.model.arrivals import Arrivals
from bulkq.model.sizes import Atoms
from bulkq.numerics.arrays import Floats, Ints

_SETTLED = 20  # After this many times the square of the largest request, more seats only shift the law.


def _elsewhere(step: Floats, replicas: int, routing: str) -> Floats:
    """How the phase moves over the requests that go to other replicas, if each request moves it by `step`."""
    if routing == "round-robin":
        moves = np.linalg.matrix_power(step, replicas - 1)
    elif routing == "random":
        moves = np.linalg.inv(np.eye(len(step)) - (1 - 1 / replicas) * step)
    else:  # The least loaded replica has no such law, so the order of arrival stands in for it.
        moves = np.eye(len(step))
    return np.asarray(moves / moves.sum(axis=1, keepdims=True))


def _next_request(arrivals: Arrivals, replicas: int, routing: str) -> tuple[Ints, Floats]:
    """The sizes x that a request can have, and Pₓ at one replica. Where sizes are independent, one phase is enough."""
    if len(streams := arrivals.streams) == 1:
        pmf = arrivals.sizes.lumped(arrivals.sizes.largest)[1:]
        return np.flatnonzero(pmf) + 1, (pmf[pmf > 0] / pmf.sum())[:, None, None]
    bringing = np.array([rates for rates, _ in streams])
    leaving = np.diag(arrivals.hidden.sum(axis=1) + bringing.sum(axis=(0, 2))) - arrivals.hidden  # −D₀
    chances = np.linalg.solve(leaving, bringing)
    skipped = _elsewhere(chances.sum(axis=0), replicas, routing)
    return np.array([sizes.largest for _, sizes in streams]), skipped @ chances


def packed_sizes(arrivals: Arrivals, seats: int, replicas: int, routing: str) -> Atoms:
    """The law of the size of a batch, when each takes as many whole requests as fit in its seats."""
    sizes, chances = _next_request(arrivals, replicas, routing)
    step = int(np.gcd.reduce(sizes))
    sizes, seats, phases = sizes // step, seats // step, chances.shape[1]
    largest, heads = int(sizes.max()), len(sizes) * phases
    room = min(seats, _SETTLED * largest**2)
    work = room * heads * phases**2 + heads**3 + 1e4 * room
    require("packing whole requests", "use fewer sizes of request", operations=work, memory=24.0 * heads**2)

    sums = np.zeros((largest + room + 1, phases, phases))  # U(s) is at s + largest.
    sums[largest] = np.eye(phases)
    for place in range(largest + 1, len(sums)):
        sums[place] = np.einsum("xij,xjk->ik", sums[place - sizes], chances)
    spare = np.arange(largest)  # The seats left empty.
    filled = sums[largest + room - spare - sizes[:, None]]  # By head and spare seats.
    moves = np.einsum("hxij,xjk->hixk", filled.cumsum(axis=1)[:, sizes - 1], chances).reshape(heads, heads)
    # Some heads may never recur, which elimination does not allow.
    balance = np.vstack([moves.T - np.eye(heads), np.ones(heads)])
    head_law = np.linalg.lstsq(balance, np.eye(heads + 1)[-1])[0].reshape(len(sizes), phases)
    too_large = (sizes > spare[:, None]) @ chances.sum(axis=2)
    weights = np.einsum("hi,hsij,sj->s", head_law, filled, too_large)[::-1]
    seen = weights > 1e-15
    return Atoms(step * (seats - spare[::-1][seen]), weights[seen] / weights[seen].sum())
