"""How long a line can get when it is drawn back harder the longer it is.

Chernoff's bound (M36) of docs/theory/markov.md.
"""

import math
from typing import NamedTuple

import numpy as np

from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.solvers.markov.generator import System
from bulkq.solvers.markov.service_process import phase_type

_STEP = 1.3  # From one tilt to the next. The best of them gives a line within about so much of the shortest.
_LEAST_TILT = 1e-9
_MOST_CREDIT = 8.0  # A larger tilt of one completion would only make an eigenvector hard to find.


class Growth(NamedTuple):
    """Some h > 0 has M h <= `rate` h, and the logarithms of its entries lie within `spread` of each other."""

    rate: float
    spread: float


def _growth(matrix: Floats) -> Growth:
    """By Perron's vector. The rate is read from the vector that was found, so it holds however poor that is."""
    if len(matrix) == 1:
        return Growth(float(matrix[0, 0]), 0.0)
    values, vectors = np.linalg.eig(matrix)
    vector = np.maximum(np.abs(vectors[:, values.real.argmax()]), 1e-100)
    return Growth(float((matrix @ vector / vector).max()), math.log(vector.max() / vector.min()))


def _service_growth(queue: Queue, tilt: float) -> Growth:
    """Of exp(`tilt` * waiting) while all servers work, and each completion takes a full batch from the line."""
    credit, each = math.exp(-min(tilt * queue.rule.max, _MOST_CREDIT)), []
    for alpha, generator in map(phase_type, queue.laws):
        each.append(_growth(generator - credit * np.outer(generator.sum(axis=1), alpha)))
    # Each law's h is scaled to a mean of 1 at the start of a service, so two of them may differ by both their spreads.
    spread = max(growth.spread for growth in each) * min(len(each), 2)
    return Growth(queue.servers * max(growth.rate for growth in each), queue.servers * spread)


def _surge(queue: Queue) -> tuple[float, float]:
    """The peak rate of a schedule, and the most batches that any stretch brings beyond those of its long-run rate."""
    assert queue.schedule is not None
    schedule = queue.schedule
    pieces = schedule.pieces(0.0, schedule.period or max(schedule.rates))
    ahead = np.cumsum([0.0, *((end - start) * (rate - schedule.long_run_rate) for start, end, rate in pieces)])
    return max(schedule.rates.values()), float(np.ptp(ahead))


def longest_line(system: System, tail: float, present: int, horizon: float) -> float:
    """A number waiting that is passed with a chance of at most `tail` for each batch, up to the time `horizon`.

    At most so many are `present` at the start.
    """
    queue, sizes = system.queue, np.arange(system.pmf_length)
    changes = queue.arrivals.hidden + sum(stream.rates for stream in system.streams)
    changes -= np.diag(changes.sum(axis=1))  # The generator of the arrival phase.
    # Each factor on the rates of arrival, with how far its integral can run ahead of that.
    paces = [(system.rate, 0.0)]
    if queue.schedule:
        peak, surge = _surge(queue)
        paces = [(peak, 0.0), (system.rate, surge)]
    start, best, tilt = max(present, queue.rule.max), math.inf, min(4.0, 500 / system.pmf_length)
    while tilt > _LEAST_TILT and start - math.log(tail) / tilt < best:
        service, excess = _service_growth(queue, tilt), np.expm1(tilt * sizes)
        gains = [float(stream.pmf @ excess[: len(stream.pmf)]) for stream in system.streams]  # E z^X - 1
        bringing = sum(stream.rates * gain for stream, gain in zip(system.streams, gains, strict=True))
        arrivals = _growth(changes + bringing)
        # What each one who waits takes off the growth, by abandoning or by not thinking.
        pull = -system.impatience * math.expm1(-tilt) + (system.clients and system.rate / system.clients * gains[0])
        for rate, surge in paces:
            growth = max(rate * arrivals.rate + service.rate - queue.catastrophe_rate, 0.0)
            turning = min(max(start, growth / pull), start + growth * horizon / tilt if growth else start)
            overshoot = math.log1p(max(gains)) + surge * arrivals.rate + arrivals.spread + service.spread
            best = min(best, turning + (overshoot - math.log(tail)) / tilt)
        tilt /= _STEP
    return best
