"""`bulkq solve`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from bulkq.cli.file_flags import PICTURE
from bulkq.cli.groups import Flag
from bulkq.cli.model_flags import ModelFlags, given, has_unit
from bulkq.cli.new_report import add_replay, new_report
from bulkq.cli.output_flags import PageFlags
from bulkq.cli.question_flags import FigureFlags, MethodFlags, TimeFlags, even_times
from bulkq.cli.terminal import showing_progress
from bulkq.errors import ModelError
from bulkq.model import values
from bulkq.units import parse_duration

_PLOT_POINTS = 121
_WITHIN = 0.01


@dataclass(frozen=True)
class QuestionFlags:
    """The flags that ask more than how the queue stands at given times."""

    at_arrival: Annotated[str | None, Flag("N,...", "Also show what these batches find. The first is batch 0.")] = None
    elapsed: Annotated[str | None, Flag("TIME", "How long the service that batch 0 finds has run.")] = None
    busy_period: Annotated[bool, Flag(None, "Also show how long a busy spell lasts.")] = False
    until: Annotated[int | None, Flag("LEVEL", "Also show when the number present first reaches this.")] = None
    settling: Annotated[bool, Flag(None, "Also show when the queue nears its long run.")] = False
    within: Annotated[float | None, Flag("DISTANCE", f"How near, in total variation. Default {_WITHIN}.")] = None

    def __post_init__(self) -> None:
        if self.elapsed is not None and self.at_arrival is None:
            raise ModelError("--elapsed needs --at-arrival")
        if self.within is not None and not self.settling:
            raise ModelError("--within needs --settling")

    @property
    def questions(self) -> list[str]:
        asked = {
            "at_arrival": self.at_arrival is not None,
            "busy_period": self.busy_period,
            "first_passage": self.until is not None,
            "settling_time": self.settling,
        }
        return [question for question, wanted in asked.items() if wanted]


def solve(
    model: ModelFlags,
    *,
    when: TimeFlags,
    more: QuestionFlags,
    figures: FigureFlags,
    how: MethodFlags,
    plot: Annotated[Path | None, Flag("FILE", "Draw the backlog to a .png, .svg or .pdf file."), PICTURE] = None,
    output: PageFlags,
) -> None:
    """Solve a queue, in the long run and over time.

    The model comes from a model file, a log or flags. Flags override the file.
    What has no exact method is simulated, and has its 95% interval beside it.
    An answer from a log comes with a replay of that log beside it.

    \b
      bulkq solve --rate 0.3 --batch 3 --service 1 --at 5,80
      bulkq solve --rate 150/s --service 5ms --initial 50000 --until 0 --settling
      bulkq solve --rate 90/s --service fixed:30ms --replicas 4 --routing least-loaded
      bulkq solve --clients 20 --think exp:100ms --service 5ms --patience 50ms
      bulkq solve model.toml --buffer 200 --json
      bulkq solve orders.csv --service 6s --initial 500 --horizon 8h --plot backlog.png
    """
    times, start = when.times(), when.start
    asked = (["transient"] if times else []) + more.questions
    if when.initial is not None and not set(asked) - {"busy_period"}:
        needed = "add --horizon, --at, --at-arrival, --until or --settling"
        raise ModelError("--initial does not change this answer", needed)
    arrivals = [] if more.at_arrival is None else values.listed(more.at_arrival, "--at-arrival", values.whole)
    elapsed = None if more.elapsed is None else parse_duration(more.elapsed, "--elapsed")

    from bulkq.cli.answering import Answering
    from bulkq.cli.summaries import check_fields
    from bulkq.simulation.stages import as_run

    with showing_progress():
        methods = _methods(["steady", *asked], how)
        report = new_report(model, (asked or ["steady"]) if how.exact_only else [])
        report.in_seconds |= when.in_seconds or has_unit(more.elapsed)
        answering = Answering(report, figures, how, methods, brief=output.style == "table")
        results = answering.results
        no_long_run = answering.long_run(needed=not asked or (plot is not None and not times))
        if times:
            # One pass serves both: the table's times come first, the plot's finer grid after.
            grid = times + (even_times(max(times), _PLOT_POINTS) if plot else [])
            answering.fields("transient", grid, shown=times, initial=start)
        if arrivals:
            answering.fields("at_arrival", arrivals, shown=arrivals, initial=start, **given(elapsed=elapsed))
        if more.busy_period:
            answering.fields("busy_period")
        check_fields(figures.fields, list(results.values()), more.until is not None or more.settling, no_long_run)
        if more.until is not None:
            answering.passage(start, more.until)
        if more.settling:
            answering.time("settling_time", initial=start, within=_WITHIN if more.within is None else more.within)
        add_replay(report, results.get("steady"), percentiles=figures.percentiles, fields=figures.fields)
        output.write(report, results, start)
        if plot is not None:
            from bulkq.report.plots import backlog_figure, save_figure

            with as_run():
                figure = backlog_figure(
                    report.queue, results.get("steady"), results.get("transient"), report.in_seconds
                )
            save_figure(figure, plot)
    output.show(report)


def _methods(questions: list[str], how: MethodFlags) -> dict[str, str]:
    """The method for each question. An exact one that is named serves those that have it, and the default the rest."""
    from bulkq.solvers.registry import methods

    general = ("any", "auto", "simulation")
    offered = {question: [*general, *(known.name for known in methods(question))] for question in questions}
    names = dict.fromkeys(name for known in offered.values() for name in known)
    if how.chosen not in names:
        raise ModelError(f"--method {how.method} answers none of these questions", f"choose from {', '.join(names)}")
    default = "auto" if how.exact else "any"
    return {question: how.chosen if how.chosen in offered[question] else default for question in questions}
