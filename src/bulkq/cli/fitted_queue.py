"""Joins the fit to a log with the servers of the flags. It loads the fitters, so it is imported only for a log."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bulkq.errors import ModelError, Remedy, UnsupportedError
from bulkq.logs.fitting import Fit
from bulkq.model.arrivals import Arrivals, Bernoulli, MarkovArrivals, Poisson, Renewal
from bulkq.model.laws import Empirical, Erlang
from bulkq.model.queue import OffLatticeError, Queue
from bulkq.solvers.registry import Ask, obstacles
from bulkq.units import format_duration

Build = Callable[[Fit], Queue]  # Gives a fit the servers of the flags.
_TAIL = 1e-12  # The chance of a gap longer than those that are listed.
_MOST_GAPS = 100_000


def freed_of_slots(fitted: Fit, build: Build) -> tuple[Fit, list[str]]:
    """The fit and any note on it. Slots that the service times do not keep to become the same arrivals, as gaps."""
    try:
        build(fitted)
    except OffLatticeError:
        slots = fitted.arrivals
        if not isinstance(slots, Bernoulli) or -math.log(_TAIL) / slots.p > _MOST_GAPS:
            raise
        why = f"The service time is not a multiple of the log's slot, {format_duration(slots.slot)}"
        note = f"{why}, so the same arrivals are given by the gaps between them"
        return replace(fitted, arrivals=_as_gaps(slots)), [note]
    return fitted, []


def _as_gaps(slots: Bernoulli) -> Renewal:
    """A gap is k slots with chance p (1 - p)^(k - 1)."""
    if slots.p == 1:
        return Renewal(slots.slot, slots.batch)
    empty = np.arange(math.ceil(math.log(_TAIL) / math.log1p(-slots.p)))
    return Renewal(Empirical((empty + 1) * slots.slot, (1 - slots.p) ** empty), slots.batch)


def require_exact(fitted: Fit, build: Build, questions: Sequence[str]) -> None:
    """Refuse a fit that has no exact method if another would have one, and name the flags for the truest of those."""

    def solves(other: Fit) -> bool:
        try:
            return not any(obstacles(question, build(other), Ask()) for question in questions)
        except ModelError:
            return False

    if solves(fitted):
        return
    # A fit takes time, and a method looks only at the form of a model, so these stand in.
    rate, batch = fitted.log.batch_rate, dict.fromkeys({1, int(fitted.arrivals.sizes.largest)}, 1.0)
    markov = MarkovArrivals([[-2 * rate, rate], [rate, -2 * rate]], [[rate, 0], [0, rate]], batch)
    kinds: dict[str, Arrivals] = {"": fitted.arrivals, "--kind markov": markov, "--kind poisson": Poisson(rate, batch)}
    services = {"": fitted.service} | ({"--service-kind phase-type": Erlang(2, mean=1)} if fitted.service else {})
    for kind, arrivals in kinds.items():
        for law, service in services.items():
            if solves(replace(fitted, arrivals=arrivals, service=service)):
                cause = f"no exact method takes the {fitted.kind} fit with these servers and service times"
                flags = " ".join(filter(None, (kind, law)))
                raise UnsupportedError(cause, Remedy.SIMULATE, f"give {flags} for a fit that is less true to the log")
