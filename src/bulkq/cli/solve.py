"""`bulkq solve`."""

from pathlib import Path
from typing import Annotated, Any

import bulkq as bq
from bulkq.cli import values
from bulkq.cli.model_flags import ModelFlags, flag, has_unit
from bulkq.cli.output_flags import OutputFlags, check_target
from bulkq.cli.terminal import complain, showing_progress
from bulkq.errors import LimitError, ModelError, UnstableError, UnsupportedError
from bulkq.units import parse_duration

_TABLE_POINTS = 9
_PLOT_POINTS = 121
_MOST_POINTS = 100_000


def solve(
    model: ModelFlags,
    *,
    horizon: Annotated[str | None, flag("TIME", "Also follow the queue for this long.")] = None,
    points: Annotated[int | None, flag("N", f"Even times to show up to the horizon. Default {_TABLE_POINTS}.")] = None,
    at: Annotated[str | None, flag("TIMES", "Also show these times: 5s,1min,2h.")] = None,
    initial: Annotated[str | None, flag("N", "Number present at time 0, or weights 0=0.5,100=0.5. Default 0.")] = None,
    fields: Annotated[str | None, flag("NAMES", "Show only these: number,loss.")] = None,
    percentiles: Annotated[str, flag("LIST", "Default 50,90,95,99.")] = "50,90,95,99",
    method: Annotated[str, flag("NAME", "The numerical method. Default auto.")] = "auto",
    tol: Annotated[float | None, flag("ERROR", "Largest error in a probability.")] = None,
    plot: Annotated[Path | None, flag("FILE", "Draw the backlog to a .png, .svg or .pdf file.")] = None,
    output: OutputFlags,
) -> None:
    """Solve a queue, in the long run and over time.

    The model comes from a model file, a log or flags. Flags override the file.

    \b
      bulkq solve --rate 0.3 --batch 3 --service 1 --at 5,80
      bulkq solve model.toml --buffer 200 --json
      bulkq solve orders.csv --service 6s --initial 500 --horizon 8h --plot backlog.png
    """
    times = _times(horizon, points, at)
    if initial is not None and not times:
        raise ModelError("--initial does not change the long run: add --horizon or --at")
    start = 0 if initial is None else values.counts(initial, "--initial")
    levels = values.listed(percentiles, "--percentiles", _percentile)
    names = None if fields is None else [name.strip() for name in fields.split(",")]
    if plot is not None:
        check_target(plot, "--plot", (".png", ".svg", ".pdf"))
    options: dict[str, Any] = {"method": method} | ({} if tol is None else {"tol": tol})

    from bulkq.report import formats
    from bulkq.report.summary import Report, check_fields, summarise

    with showing_progress():
        queue = model.queue()
        in_seconds = model.in_seconds or has_unit(horizon, at)
        report = Report(queue, in_seconds)
        steady = transient = None
        try:
            steady = bq.steady(queue, **options)
            report.answers.append(summarise("steady", steady, levels, names))
        except (UnstableError, UnsupportedError, LimitError) as error:
            if not times:
                raise type(error)(_in_flags(error)) from None
            steady = None
            unstable = isinstance(error, UnstableError)
            reason = f"load is {queue.load:.6g}, so the backlog has no limit" if unstable else error
            report.notes.append(f"No long-run answer: {reason}")
        if times:
            # One pass serves both: the table's times come first, the plot's finer grid after.
            grid = times + (_even(max(times), _PLOT_POINTS) if plot else [])
            transient = bq.transient(queue, grid, initial=start, **options)
            report.answers.append(summarise("transient", transient, levels, names, ("time", times), initial=start))
        check_fields(names, [result for result in (steady, transient) if result is not None])
        if plot is not None:
            from bulkq.report.plots import backlog_figure, save_figure

            save_figure(backlog_figure(steady, transient, in_seconds), plot)
    print(formats.render(report, output.style))
    if output.style == "csv":  # CSV has no place for them.
        for note in report.notes:
            complain("note", note)


def _in_flags(error: Exception) -> str:
    return str(error).replace("transient()", "--horizon TIME")


def _times(horizon: str | None, points: int | None, at: str | None) -> list[float]:
    times = [] if at is None else values.listed(at, "--at", parse_duration)
    if horizon is None:
        if points is not None:
            raise ModelError("--points needs --horizon")
        return times
    count = _TABLE_POINTS if points is None else points
    if not 2 <= count <= _MOST_POINTS:
        raise ModelError(f"--points must be from 2 to {_MOST_POINTS:,}, not {count}")
    return sorted({*times, *_even(parse_duration(horizon, "--horizon"), count)})


def _even(end: float, count: int) -> list[float]:
    return [end * step / (count - 1) for step in range(count - 1)] + [end]


def _percentile(text: str, flag: str) -> float:
    level = values.number(text, flag)
    if not 0 < level < 100:
        raise ModelError(f"{flag} must be above 0 and below 100, not {text}")
    return level
