"""The start of a command's report: its queue and, if that comes from a log, the fit and its check by replay."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import bulkq as bq
from bulkq.cli.model_flags import ModelFlags, given
from bulkq.cli.terminal import complain
from bulkq.errors import LimitError, Message, Remedy, UnsupportedError

if TYPE_CHECKING:
    from bulkq.logs import Fit
    from bulkq.report.summary import Report
    from bulkq.results.kinds import Steady
    from bulkq.simulation.outcome import Outcome


def first_fit(model: ModelFlags) -> "Fit":
    """The fit that the flags ask for, with its warnings unspoken."""
    options = model.options("kind", "phases") | given(service=model.service_kind, period=model.fit_period)
    return bq.fit(model.log, **options)


def new_report(
    model: ModelFlags, exactly: Sequence[str], fitted: "Fit | None" = None, probe: Mapping[str, Any] | None = None
) -> "Report":
    """A report on the queue of the flags, with no answers yet.

    From a log it takes the best fit, and prints its warnings. That must have a method for each question that is to be
    answered `exactly`, once the settings in `probe` have been changed.
    """
    from bulkq.report.summary import Report

    batching = "batching.max" in (probe or ())
    if not model.from_log:
        return Report(model.queue(batching=batching), model.in_seconds)
    from bulkq.cli.fitted_queue import freed_of_slots, require_exact
    from bulkq.planning.settings import changed

    def probed(fit: "Fit") -> "bq.Queue":
        queue, changes = model.queue(fit.arrivals, fit.service, batching), dict(probe or {})
        if batching and not queue.rule.split:
            changes["batching.max"] = max(changes["batching.max"], queue.rule.max)
        return changed(queue, changes)

    fit, notes = freed_of_slots(fitted or first_fit(model), probed)
    require_exact(fit, probed, exactly)
    queue, sizes = probed(fit), fit.log.row_sizes
    complain("warning", *fit.warnings)
    if queue.service is fit.service and not queue.batches and sizes is not None and sizes.max() > 1:
        notes.append("Customers are served singly, each for a row's time. If rows are served whole, give --max-batch")
    return Report(model.queue(fit.arrivals, fit.service, batching), model.in_seconds, notes=notes, fit=fit)


def last_rate(report: "Report") -> dict[str, Any]:
    """If the schedule does not repeat, a note that the long run is not of all of it, and a setting that says so."""
    if (schedule := report.queue.schedule) is None or schedule.period:
        return {}
    cause = "The schedule does not repeat, so the long run is that of its last rate alone"
    report.notes.append(Message(cause, Remedy.TRANSIENT, "repeat it with --period"))
    return {"last_rate": schedule.long_run_rate}


def add_replay(report: "Report", result: "Steady | Outcome | None", **options: Any) -> None:
    """Set the replay of the report's log beside `result`, the long run, or note why there is none."""
    if report.log is not None:
        from bulkq.planning.replay_check import check_by_replay

        try:
            report.replay = check_by_replay(report.log, report.queue, result, **options)
            report.notes += report.replay.notes
        except (LimitError, UnsupportedError) as error:
            report.notes.append(error.message.after("No replay: "))
    elif report.fit is not None:
        report.notes.append("No replay: flags change the arrivals, so they are no longer the log's")
