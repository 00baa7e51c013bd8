"""Fit a model's arrivals and service to a log."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, get_args

from bulkq.errors import LogError, Remedy
from bulkq.logs.diagnosis import Finding, diagnose
from bulkq.logs.fits import choice
from bulkq.logs.fits.service import ServiceKind, fit_service
from bulkq.logs.log import Log
from bulkq.model import held
from bulkq.model.arrivals import Arrivals
from bulkq.model.by_size import BySize
from bulkq.model.inputs import Time
from bulkq.model.laws import Law
from bulkq.units import format_duration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = ("auto", *get_args(choice.Kind))
_MOST_PHASES = 32


@dataclass(frozen=True)
class Fit:
    """The parts of a `Queue` that a log gives, and grounds to doubt them.

    Args:
        kind: The kind of `arrivals`.
        arrivals: With rates per second.
        service: None if the log has no service times.
        warnings: The message of each of the `findings`, then those about service.
        findings: What the log shows and the arrivals miss, causes before their symptoms.
        reason: Why this kind was chosen.
        log: The log that was fitted.

    >>> import bulkq as bq
    >>> from io import StringIO
    >>> fitted = bq.fit(bq.read_log(StringIO("time_s,took_s\\n0,1\\n3,1\\n4,1\\n"), service="took"))
    >>> bq.Queue(fitted.arrivals, fitted.service).load
    0.5
    """

    kind: choice.Kind
    arrivals: Arrivals
    service: Law | BySize | None
    warnings: tuple[str, ...]
    findings: tuple[Finding, ...]
    reason: str
    log: Log = field(repr=False, compare=False)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the log beside the model in six panels, on a new Matplotlib figure or on `figure`, and return it."""
        from bulkq.logs.diagnosis.plots import diagnosis_figure

        return diagnosis_figure(self.log, self.arrivals, self.kind, figure)


def fit(
    log: Log,
    kind: Literal["auto"] | choice.Kind = "auto",
    *,
    service: ServiceKind = "auto",
    phases: int | None = None,
    period: Time | None = None,
) -> Fit:
    """Fit arrivals, and a service law if there are service times, to a log. The result is the same each time.

    Args:
        log: From `read_log`.
        kind: The kind of arrivals. "auto" takes the plainest that is true to the log.
        service: The kind of service law. "auto" is "by-size" if times rise with the rows' sizes, else "empirical".
        phases: The order of a "markov" fit.
        period: The seconds after which a "schedule" repeats.

    >>> import bulkq as bq
    >>> from io import StringIO
    >>> fitted = bq.fit(bq.read_log(StringIO("time_s\\n0\\n3\\n4\\n")))
    >>> fitted.kind, fitted.arrivals.batch_rate
    ('poisson', 0.5)
    """
    if not isinstance(log, Log):
        raise LogError(f"fit takes a log, not a {type(log).__name__}", Remedy.READ_LOG)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise LogError(f"kind must be one of {', '.join(_KINDS)}, not {kind!r}")
    if len(log.times) < 2:
        raise LogError("a rate needs at least two distinct times", "check the time column")
    law, doubts = fit_service(log, service)
    chosen = _choose(log, kind, phases, period)
    findings = tuple(diagnose(log, chosen.arrivals))
    warnings = (*(finding.message for finding in findings), *doubts)
    reason = chosen.reason + chosen.on_ties
    return Fit(chosen.kind, chosen.arrivals, law, warnings, findings, reason, log)


def _choose(log: Log, kind: str, phases: int | None, period: Time | None) -> choice.Choice:
    if phases is not None and period is not None:
        raise LogError("phases is for the kind markov and period for the kind schedule", "give only one of them")
    for name, value, owner in (("phases", phases, "markov"), ("period", period, "schedule")):
        if value is not None and kind not in ("auto", owner):
            raise LogError(f"{name} is for the kind {owner}, not {kind}", "leave it out, or change the kind")
    if kind == "markov" or phases is not None:
        if phases is not None and held.real(phases) not in range(1, _MOST_PHASES + 1):
            raise LogError(f"phases must be a whole number from 1 to {_MOST_PHASES}, not {phases!r}")
        return choice.markov(log, phases and int(phases))
    if kind == "schedule" or period is not None:
        return choice.schedule(log, None if period is None else _checked_period(log, period))
    return {"auto": choice.auto, "poisson": choice.poisson, "slotted": choice.slotted}[kind](log)


def _checked_period(log: Log, period: Time) -> float:
    span = float(log.times[-1])
    seconds = held.real(period, times=True)
    if seconds is None or not span * 1e-12 < seconds < math.inf:
        raise LogError(f"period must be a number of seconds above 0, and not tiny beside the log, not {period!r}")
    if seconds > span:
        cause = f"the log spans {format_duration(span)}, less than the period of {format_duration(seconds)}"
        raise LogError(cause, "use a longer log, or leave the period out")
    return seconds
