"""Solves Crommelin's recursion as the bulk-service queue that obeys it too.

Equations (D1) and (D2) of docs/theory/crommelin.md.
"""

from dataclasses import replace

import numpy as np

from bulkq.chains.gth import Elimination
from bulkq.chains.gth_kernels import TINY
from bulkq.chains.stationary import REMEDY, StationaryLaw
from bulkq.limits import account, require
from bulkq.model.laws import Deterministic
from bulkq.model.queue import Batching, Queue
from bulkq.numerics.arrays import NEGLIGIBLE, Floats
from bulkq.numerics.dense_gth import stationary
from bulkq.solvers.embedded.arrivals_in_service import Extent, Services, extent
from bulkq.solvers.embedded.truncation import Truncation, with_effective_capacity
from bulkq.solvers.heavy_traffic import load_error
from bulkq.solvers.registry import Ask, obstacles
from bulkq.solvers.wiener_hopf.start_law import start_law

_FEW_STATES = 100  # Up to so many seats times phases, eliminating every level takes no time.
_LONG_TAIL = 20_000  # Arrivals in one service, beyond 100 for each seat, from which only a head may be worth solving.


@account()
def bulk_service(queue: Queue, ask: Ask) -> Truncation:
    """(D1), as one server with c seats that never rests. The number waiting as its services start is N."""
    bulk = Queue(queue.arrivals, Deterministic(queue.law().mean), batching=Batching(queue.servers, min=0))
    if not obstacles("steady", bulk, ask, "wiener-hopf"):
        return Truncation(bulk, ask.count_tol, start_law(bulk))
    bulk = with_effective_capacity(bulk)
    seats, reach = bulk.rule.max, extent(bulk, bulk.laws)
    worthwhile = seats * len(bulk.arrivals.hidden) > _FEW_STATES and reach.levels <= _LONG_TAIL + 100 * seats
    return Truncation(bulk, ask.count_tol, _by_free_walk(bulk, reach) if worthwhile else None)


def _by_free_walk(bulk: Queue, reach: Extent) -> StationaryLaw:
    """N = L + A. The line L of (D2) is a walk with steps A − c, which starts again at 0 whenever it falls below.

    So all its levels move alike, and one elimination serves for them all.
    """
    seats, phases = bulk.rule.max, len(bulk.arrivals.hidden)
    services = Services(bulk, reach)
    steps = services.ends[0].transpose(0, 2, 1)  # [phase before, arrivals, phase after]
    fewest = min(int(np.argmax(steps.sum(axis=(0, 2)) > NEGLIGIBLE)), seats)
    below, above = (seats - fewest + 1) * phases, max(reach.levels - seats, 1) * phases
    require("this chain", REMEDY, memory=64 * phases * (below + above))
    band = np.zeros((2, phases, below + above + 1))  # Level 0, and the level that repeats.
    for phase, row in enumerate(steps[:, fewest:].reshape(phases, -1)):
        band[:, phase, phases - phase :][:, : len(row)] = row
    walk = Elimination(band.reshape(2 * phases, -1), np.zeros(2 * phases), below, phases)
    # A step with no arrivals falls by c, so the period of the tail divides c.
    line = walk.long_run(_restarts(walk.band[:phases, :below]), phases, period=seats)
    levels = len(line.values) + reach.levels
    number = services.full(line.extended(levels).T[None], 0, services.ends, tilt=-(line.decay or 0.0))[0]
    error = line.error + services.error * (1 + 1 / (1 - bulk.load)) + load_error(bulk)
    return replace(line, values=number.T[:levels], error=error)


def _restarts(landings: Floats) -> Floats:
    """The law of the phase in which the walk starts again, from where each state of level 0 first lands lower."""
    phases, below = landings.shape
    ladder = np.zeros((phases, phases))  # From each phase, the phase in which it first falls below level 0.
    for phase, row in enumerate(landings):
        lower_levels, same_level = np.split(row, [below - phase])
        ladder[phase] = np.bincount((np.arange(below - phase) + phase) % phases, lower_levels, phases)
        ladder[phase] += same_level @ ladder[:phase]
    return stationary(ladder + TINY)  # Every entry is positive, though one may have underflowed.
