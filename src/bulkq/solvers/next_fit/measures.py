"""Every field of `steady`, from the cycle. Equation (Q9) of docs/theory/next-fit.md."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from bulkq.limits import account, require
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import EPS, Floats
from bulkq.numerics.convolution import convolve
from bulkq.numerics.ledger import charge, ledger
from bulkq.numerics.richardson import power_sum
from bulkq.results.counts import Counts
from bulkq.results.stages import Stages
from bulkq.results.windowed import Window, Windowed
from bulkq.solvers.embedded.waiting.sojourn import sojourn_moment
from bulkq.solvers.next_fit.cycle import Cycle
from bulkq.solvers.next_fit.open_group import DEPTH, REMEDY
from bulkq.solvers.next_fit.waiting import RequestWait
from bulkq.solvers.registry import Ask, Makers, Solution

_MANY_JUMPS = 2000  # Past which the FFT is quicker. The direct sum keeps the digits of a short, rare queue.


def _arrived(cycle: Cycle, weights: Floats) -> Floats:
    """The law of a count plus the items that some jumps bring, from `weights[phase, count, jumps]`."""
    bmap, (_, counts, jumps) = cycle.group.bmap, weights.shape
    largest, fastest = int(bmap.sizes[-1]), float((bmap.sizes @ bmap.uk.sum(axis=2)).max())
    reach = jumps * fastest + largest * math.sqrt(-jumps * math.log(DEPTH) / 2)  # By Azuma's inequality.
    width = int(min(reach, jumps * largest)) + 1
    if jumps > _MANY_JUMPS:
        one = np.zeros((bmap.phases, bmap.phases, largest + 1))
        one[:, :, 0], one[:, :, bmap.sizes] = bmap.u0, bmap.uk.transpose(1, 2, 0)
        charge(EPS * math.sqrt(width) * 4)  # The rounding of the FFT, with an empirical margin.
        return np.asarray(power_sum(weights.transpose(2, 0, 1), one, counts + width).sum(axis=0))
    total = np.zeros(counts + width)
    for phase, rows in enumerate(weights):
        if len(held := np.flatnonzero(rows.any(axis=1))):
            for count, row in zip(held, bmap.gains(rows[held], width, slice(phase, phase + 1))[0], strict=True):
                total[count : count + width] += row.sum(axis=0)
    return total


@account()
def _counts(cycle: Cycle, field: str) -> Counts:
    """(Q9). Each start leaves its opening waiting, with all who came while the work ahead of it was done."""
    group, timed, serving = cycle.group, field != "at_service_start", field != "waiting"
    shape = (group.bmap.phases, group.width + int(group.bmap.sizes[-1]), len(cycle.found) + group.dwell.shape[1])
    require("the tail of this queue", REMEDY, memory=8.0 * math.prod(shape))
    weights = np.zeros(shape)
    for start in np.flatnonzero(cycle.services):
        jumps = cycle.found[:, start - group.count].copy() if start >= group.count else np.zeros(1)
        jumps[0] += cycle.starts[start]
        jumps = convolve(jumps, group.dwell[group.law[start]]) / group.bmap.theta if timed else jumps
        counts = group.size[group.openings] + group.served[start] * serving
        weights[group.phase[group.openings], counts, : len(jumps)] += np.outer(group.leaves[start], jumps)
    if timed:
        weights[group.phase, group.size, 0] += cycle.idle
    with ledger() as charges:
        law = _arrived(cycle, weights)
    return Counts(np.trim_zeros(law, "b") / law.sum(), cycle.error + sum(charges))


def solution(queue: Queue, ask: Ask) -> Solution:
    cycle = Cycle(queue, ask.chain_tol(queue))
    waits = RequestWait(cycle, ask.duration_tol(queue))
    waited = cache(waits.wait_moment)

    def stayed(order: int) -> float:
        window = waits.wait[0].value if len(queue.laws) > 1 else None
        return sojourn_moment(queue, cycle.served, window, order, waited)

    def duration(windows: Stages[Window], moment: Callable[[int], float]) -> Windowed:
        return Windowed(windows, moment, cycle.length / cycle.services.sum())

    makers: Makers = {
        **{field: partial(_counts, cycle, field) for field in ("number", "waiting", "at_service_start")},
        "utilization": lambda: min(float(cycle.busy[cycle.group.served > 0].sum() / cycle.length), 1.0),
        "throughput": lambda: queue.arrivals.customer_rate,
        "loss": float,
        "wait": partial(duration, waits.wait, waited),
        "batch_wait": partial(duration, waits.wait, waited),
        "sojourn": partial(duration, waits.sojourn, cache(stayed)),
        "served_batch": lambda: Counts(cycle.served, cycle.error, bounded=True),
    }
    return Solution(makers, cycle.error, DEPTH)
