"""The fields of a run of fixed length, read as those of `method="simulation"` are."""

import math
from typing import Any

import numpy as np

from bulkq.limits import RTOL
from bulkq.model.laws import Deterministic
from bulkq.results.record import COUNTS, Result
from bulkq.simulation.answers import field
from bulkq.simulation.refined import Refined
from bulkq.simulation.stages import Ladder, Stage


def finished_field(outcome: Result, name: str) -> Any:
    """Each of its figures is an `Estimate`, which is an upper limit if the run was too short to show any."""
    ladder = Ladder(lambda: iter([Stage(outcome, math.inf)]), RTOL)
    value = field(ladder, name, None, {"times": outcome.times} if isinstance(outcome.times, np.ndarray) else {})
    if outcome.question == "replay" and isinstance(value, Refined) and _waits_by_chance(outcome):
        value._typical = 1.0 if name in COUNTS else outcome.queue.law().mean
    return value


def _waits_by_chance(replay: Result) -> bool:
    """Whether another seed might show a wait. With fixed times, that nobody waited is a fact about the log."""
    queue = replay.queue
    may_wait = queue.buffer != 0 and queue.patience != 0 and queue.servers < math.inf
    return may_wait and not all(isinstance(law, Deterministic) for law in queue.laws)
