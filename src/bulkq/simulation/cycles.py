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


def _forgetting(queue: Queue, pieces: list[tuple[float, float, float]]) -> Floats:
    """How long each piece takes to become steady, after the one before it or after any other that has done so."""

    @cache
    def outlook_at(rate: float) -> Outlook:
        return Outlook(replace(queue, arrivals=Poisson(rate, queue.arrivals.batch)))

    lingering = max(law.reach(_RARE) for law in (queue.laws[0], queue.law())) + (queue.rule.timeout or 0.0)
    backlog, usual, times = 0.0, 0.0, {}
    for start, end, rate in 2 * pieces:  # The first lap finds the backlogs for the second.
        outlook, length = outlook_at(rate), end - start
        time = outlook.travel(max(backlog, usual), 0) + _FORGETTING * outlook.relaxation + lingering
        times[start] = time if outlook.queue.stable else math.inf
        wandering = min(length, outlook.relaxation) if outlook.queue.stable else length
        backlog = max(backlog + outlook.drift * length, 0.0) + _DEVIATIONS * math.sqrt(outlook.variance * wandering)
        backlog = min(backlog, outlook.most_present) if rate else backlog
        usual = max(usual, backlog) if 2 * times[start] < length else usual
    return np.array(list(times.values()))


def shortened(queue: Queue, schedule: Schedule, times: Floats) -> tuple[Schedule, Floats]:
    """The schedule without what has no bearing on these times, and where they then fall.

    That is the middle of each piece in which the queue becomes steady, and all between two such with no time near.
    """
    period = schedule.period or math.inf
    times, pieces = times % period, list(schedule.pieces(0.0, period))
    if queue.rule.min == 0:  # A shuttle may keep step with the schedule.
        return schedule, times
    starts, ends, rates = np.array(pieces).T
    halves = np.minimum(_forgetting(queue, pieces), (ends - starts) / 2)  # What is kept at each end of a piece.
    if not (cut := halves < (ends - starts) / 2).any():
        return schedule, times

    own = np.searchsorted(starts, times, side="right") - 1
    since, until = times - starts[own], ends[own] - times
    needed = np.isin(np.arange(len(pieces)), own)
    for step, near in ((-1, since < halves[own]), (1, until < halves[own])):
        for piece in np.unique(own[near | ~cut[own]]).tolist():
            needed[piece := (piece + step) % len(pieces)] = True
            while not cut[piece]:
                needed[piece := (piece + step) % len(pieces)] = True
    edges = np.append(0.0, np.cumsum(2 * halves * needed))
    brief = Schedule(dict(zip(edges[:-1][needed].tolist(), rates[needed].tolist(), strict=True)), float(edges[-1]))
    if not replace(queue, arrivals=Poisson(brief, queue.arrivals.batch)).stable:
        return schedule, times
    return brief, edges[own] + np.minimum(since, halves[own]) + np.maximum(halves[own] - until, 0.0)
