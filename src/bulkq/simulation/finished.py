"""The fields of a run of fixed length, read as those of `method="simulation"` are."""

import math
from operator import attrgetter
from typing import Any

import numpy as np

from bulkq.limits import RTOL
from bulkq.model.laws import Deterministic
from bulkq.results.record import Result
from bulkq.simulation.answers import field
from bulkq.simulation.refined import Refined
from bulkq.simulation.stages import Ladder, Stage


def finished_field(outcome: Result, name: str) -> Any:
    """Each of its figures is an `Estimate`, which is an upper limit if the run was too short to show any."""
    ladder = Ladder(lambda: iter([Stage(outcome, math.inf)]), RTOL)
    value = field(ladder, name, None, {"times": outcome.times} if isinstance(outcome.times, np.ndarray) else {})
    fixed = outcome.question == "replay" and all(isinstance(law, Deterministic) for law in outcome.queue.laws)
    if fixed and isinstance(value, Refined):  # That nobody waited is then a fact about the log, and not luck.
        return type(value)(ladder, attrgetter(name))
    return value
