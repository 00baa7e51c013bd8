"""A shorter cycle with the same law at given times. See "The long-run cycle" in docs/theory/simulation.md."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from bulkq.model.arrivals import Poisson, Schedule
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.simulation.outlook import Outlook

_FORGETTING = 6  # Relaxation times, which is about twelve factors of e.
_DEVIATIONS = 5  # By which a backlog may be above its fluid.
_RARE = 1e-5  # The chance of a service that outlasts what is kept of a piece.


def shortened(queue: Queue, schedule: Schedule, times: Floats) -> tuple[Queue, Floats]:
    """The queue without the middle of each long piece, in which it is steady, and where the `times` then fall."""
    period = schedule.period or math.inf
    times, pieces = times % period, list(schedule.pieces(0.0, period))
    if queue.rule.min == 0:  # A shuttle may keep step with the schedule.
        return queue, times

    @cache
    def outlook_at(rate: float) -> Outlook:
        return Outlook(replace(queue, arrivals=Poisson(rate, queue.arrivals.batch)))

    lingering = max(law.reach(_RARE) for law in (queue.laws[0], queue.law())) + (queue.rule.timeout or 0.0)
    backlog, halves = 0.0, {}
    for start, end, rate in 2 * pieces:  # The first lap finds the backlog that the second starts with.
        outlook, length = outlook_at(rate), end - start
        forgets = outlook.travel(backlog, 0) + _FORGETTING * outlook.relaxation + lingering
        halves[start] = min(forgets if outlook.queue.stable else math.inf, length / 2)
        wandering = min(length, outlook.relaxation) if outlook.drift < 0 else length
        backlog = max(backlog + outlook.drift * length, 0.0) + _DEVIATIONS * math.sqrt(outlook.variance * wandering)
        backlog = min(backlog, outlook.most_present) if rate else backlog

    starts, ends, rates = np.array(pieces).T
    kept = np.array(list(halves.values()))
    if 4 * kept.sum() > period:
        return queue, times
    edges, piece = np.append(0.0, np.cumsum(2 * kept)), np.searchsorted(starts, times, side="right") - 1
    since, until = times - starts[piece], ends[piece] - times
    moved = edges[piece] + np.minimum(since, kept[piece]) + np.maximum(kept[piece] - until, 0.0)
    brief = Schedule(dict(zip(edges[:-1].tolist(), rates.tolist(), strict=True)), float(edges[-1]))
    shorter = replace(queue, arrivals=Poisson(brief, queue.arrivals.batch))
    return (shorter, moved) if shorter.stable else (queue, times)
