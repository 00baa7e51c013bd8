"""Which moments of the batch size and the service time a moment of the queue rests on, and what a cut loses of them.

Probabilities hardly feel a cut at a chance of 1e-20. A moment may: past that cut, Pareto's law of index 4.1 still
holds a third of its fourth moment.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bulkq.errors import LimitError
from bulkq.model.features import F, has
from bulkq.model.laws import Law, ScipyLaw
from bulkq.model.queue import Queue
from bulkq.model.sizes import ScipySizes, Sizes
from bulkq.results.record import COUNTS

PRECISION = 1e-5  # The relative error of a moment, at most.
_STEP, _DECADES = 0.05, 6  # Of the logarithmic grid past a cut.


class Need(NamedTuple):
    """A `power` of a law, up to the `largest` value that counts. If `fatal`, the queue's moment is infinite with it."""

    law: ScipyLaw | ScipySizes
    power: int
    fatal: bool
    largest: float = math.inf


def present(queue: Queue) -> bool:
    """Whether some law of the queue has a power tail."""
    parts: list[Law | Sizes] = [queue.arrivals.sizes, *queue.laws]
    return any(isinstance(part, ScipyLaw | ScipySizes) and part.foreign.tail_index < math.inf for part in parts)


def needs(question: str, queue: Queue, field: str, order: int, laws: Iterable[Law] | None = None) -> list[Need]:
    """What a moment of this order rests on. `laws` are the service laws that occur, if not all do.

    A long service or a large batch is met in proportion to its size, by a random customer or at a random time. That
    costs one more order. Catastrophes end it first, and a buffer caps what it brings. Exponential
    patience thins a large batch out in a time that grows only as the logarithm of its size.
    """
    steady, timed, sizes, found = question == "steady", field not in COUNTS, queue.arrivals.sizes, []
    impatient = has(queue, F.PATIENCE) and not has(queue, F.GENERAL_PATIENCE)
    if field == "served_batch" or (timed and queue.catastrophe_rate) or (steady and not queue.arrivals.batch_rate):
        return []
    if isinstance(sizes, ScipySizes) and not (timed and impatient):
        met = field == "wait" or (steady and not queue.catastrophe_rate and not impatient)
        room = math.inf if queue.buffer is None else queue.buffer + queue.servers * queue.rule.max
        found.append(Need(sizes, order + met, steady and room == math.inf, room))
    no_line = steady and (queue.buffer == 0 or queue.patience == 0)
    if no_line:  # A sojourn is then a service, however many servers there are.
        power = order * (field == "sojourn")
    else:
        power = (order + steady) * (timed or (steady and queue.buffer is None) or question == "busy_period")
    own = [law for law in (queue.laws if laws is None else laws) if isinstance(law, ScipyLaw) and power]
    return found + [Need(law, power, no_line or (steady and queue.servers == 1)) for law in own]


def diverges(needs: list[Need]) -> bool:
    return any(need.fatal and need.power >= need.law.foreign.tail_index for need in needs)


def _lost(need: Need, cut: float) -> float:
    """Roughly the share of the moment that comes from values above `cut`."""
    law, foreign = need.law, need.law.foreign
    top = min(need.largest, foreign.high)
    if cut >= top:
        return 0.0
    if top == math.inf and need.power >= foreign.tail_index:
        return math.inf
    values = max(cut, law.mean) * np.exp(np.arange(0, _DECADES * math.log(10), _STEP))
    values = values[values <= top]
    values = foreign.low + np.ceil(values - foreign.low) if foreign.discrete else values
    densities = np.nan_to_num(foreign.call("pmf" if foreign.discrete else "pdf", values))
    with np.errstate(divide="ignore", over="ignore"):
        beyond = _STEP * np.exp(np.log(densities * values) + need.power * np.log(values / law.mean)).sum()
    whole = law.moment(need.power) / law.mean**need.power
    return float(beyond / (whole if whole < math.inf else 1.0))


def lost(needs: list[Need], size: float, time: float) -> float:
    """The largest share of a needed moment that lies past this batch `size` or this service `time`."""
    return max((_lost(need, size if isinstance(need.law, Sizes) else time) for need in needs), default=0.0)


def survives(needs: list[Need], depth: float) -> bool:
    """Whether the moment keeps its precision when values as rare as `depth` are left out."""
    return all(_lost(need, need.law.reach(depth)) <= PRECISION / 4 for need in needs)


def refusal(order: int) -> LimitError:
    return LimitError(f"moment {order} rests on more of a heavy tail than can be followed", "use percentiles instead")
