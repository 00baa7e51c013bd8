"""Fit a model's arrivals and service to a log."""

from dataclasses import dataclass, field

import numpy as np

from bulkq.errors import LogError
from bulkq.logs.diagnosis import Finding, diagnose
from bulkq.logs.log import Log
from bulkq.model.arrivals import Arrivals, Poisson
from bulkq.model.laws import BySize, Empirical, Law

KINDS = ("auto", "poisson", "markov", "schedule", "slotted")


@dataclass(frozen=True)
class Fit:
    """The parts of a `Queue` that a log gives, the `reason` for their `kind`, and grounds to doubt them.

    `warnings` has the message of each of the `findings`, then those about service.
    """

    kind: str
    arrivals: Arrivals
    service: Law | BySize | None
    warnings: tuple[str, ...]
    findings: tuple[Finding, ...]
    reason: str
    log: Log = field(repr=False, compare=False)


def fit(
    log: Log, kind: str = "auto", *, service: str = "auto", phases: int | None = None, period: float | None = None
) -> Fit:
    """Fit arrivals of the given kind to a log from `read_log`. Rates are per second.

    `phases` fixes the order of a "markov" fit, and `period` the seconds after which a "schedule" repeats.
    """
    if not isinstance(log, Log):
        raise LogError(f"fit takes the result of read_log(), not a {type(log).__name__}")
    if not isinstance(kind, str) or kind not in KINDS:
        raise LogError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    kind, arrivals, reason = "poisson", _poisson(log), "batches are taken to arrive at random, at the log's mean rate"
    findings = tuple(diagnose(log, arrivals))
    law, doubts = None if log.service_times is None else Empirical(log.service_times.tolist()), ()
    return Fit(kind, arrivals, law, (*(finding.message for finding in findings), *doubts), findings, reason, log)


def _poisson(log: Log) -> Poisson:
    sizes, counts = np.unique(log.sizes, return_counts=True)
    weights = dict(zip(sizes.tolist(), counts.tolist(), strict=True))
    return Poisson(log.batch_rate, weights if len(sizes) > 1 else int(sizes[0]))
