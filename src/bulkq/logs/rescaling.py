"""Time as a schedule counts it: in the batches that it expects. On that scale its arrivals are plain Poisson."""

import numpy as np

from bulkq.model.arrivals import Schedule
from bulkq.numerics.arrays import Floats


def knots(schedule: Schedule, span: float) -> tuple[Floats, Floats]:
    """Times at which the rate changes, and the batches due by then. They end at the period, or well past `span`."""
    starts, rates = np.array(list(schedule.rates.items())).T
    times = np.append(starts, schedule.period or max(span, starts[-1]) * 2)
    return times, np.append(0.0, np.cumsum(np.diff(times) * rates))


def rescaled(points: Floats, source: Floats, target: Floats) -> Floats:
    """From one scale of the `knots` to the other. Beyond the last knot, they repeat."""
    turns, rest = np.divmod(np.maximum(points, 0), source[-1])
    return np.asarray(turns * target[-1] + np.interp(rest, source, target))
