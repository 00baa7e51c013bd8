"""`bulkq check`."""

from contextlib import suppress
from typing import TYPE_CHECKING

import typer

import bulkq as bq
from bulkq.cli.model_flags import ModelFlags
from bulkq.cli.new_report import add_replay, new_report
from bulkq.cli.output_flags import OutputFlags
from bulkq.cli.question_flags import AtFlags, RunFlags
from bulkq.cli.terminal import showing_progress
from bulkq.errors import LimitError, UnstableError, UnsupportedError

if TYPE_CHECKING:
    from bulkq.results.kinds import Steady
    from bulkq.simulation.outcome import Outcome


def check(model: ModelFlags, *, when: AtFlags, run: RunFlags, output: OutputFlags) -> None:
    """Compare every method that applies, and the simulator.

    They are compared in the long run, or else at the times of --at. The exit status is 1 if they disagree,
    and 2 if there is nothing to compare.

    \b
      bulkq check --rate 0.3 --batch 3 --service 1
      bulkq check model.toml --initial 20 --at 5,60 --json
    """
    from bulkq.planning.check import check as compare

    options = run.options(when)
    with showing_progress():
        report = new_report(model, [])
        report.in_seconds |= when.in_seconds
        comparison = report.comparison = compare(report.queue, **options)
        report.run_warnings = comparison.warnings
        steady: Steady | Outcome | None = None if when.at else comparison.run
        if report.fit is not None:
            with suppress(LimitError, UnstableError, UnsupportedError):
                steady = bq.steady(report.queue)
        add_replay(report, steady)
    replayed = report.replay is not None and report.replay.agrees is not None
    by_replay = comparison.agrees is None and replayed and not when.at
    if by_replay:
        report.notes.append("Only one method takes the best fit to this log, so it is checked by the replay alone")
    output.show(report)
    if comparison.agrees is None and not by_replay:
        methods = " and ".join(dict.fromkeys(row.method for row in comparison.rows if row.field))
        if not methods:
            raise UnsupportedError("nothing was checked, since every method refuses this model for the reason given")
        cause = f"nothing was checked, since only {methods} answers this model"
        raise UnsupportedError(cause, "check a model without the part that the others refuse")
    if comparison.agrees is False:
        raise typer.Exit(1)
