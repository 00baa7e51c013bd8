"""`bulkq sweep`."""

import io
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import bulkq as bq
from bulkq.cli.cluster import cluster
from bulkq.cli.file_flags import Reads, Writes
from bulkq.cli.groups import Flag
from bulkq.cli.model_flags import ModelFlags, has_unit
from bulkq.cli.output_flags import OutputFlags
from bulkq.cli.size import SearchFlags, with_clients
from bulkq.cli.terminal import complain, show, showing_progress
from bulkq.cli.wording import words
from bulkq.context import holding
from bulkq.errors import ModelError
from bulkq.files import write_atomically
from bulkq.model import values

_RESHAPING = {"arrivals.batch", "arrivals.gap", "arrivals.count"}


def sweep(
    model: ModelFlags,
    *,
    grid: Annotated[
        list[str] | None,
        Flag("NAME=VALUES", "buffer=10,20,40, servers=1..8, or rate=100/s..900/s:9. Repeat it for a product."),
    ] = None,
    table: Annotated[Path | None, Flag("FILE", "A CSV or spreadsheet with one model a row."), Reads()] = None,
    metrics: Annotated[list[str] | None, Flag("NAMES", "Such as loss,sojourn.p99,number.mean.")] = None,
    search: SearchFlags,
    workers: Annotated[int | None, Flag("N", "Processes to use. Default: every core, if the sweep is long.")] = None,
    scheduler: Annotated[str | None, Flag("ADDRESS", "Run on this Dask scheduler, as in tcp://host:8786.")] = None,
    saved: Annotated[
        Path | None,
        Flag("FILE", "Write the rows to a .csv or .parquet file.", ("--output", "-o")),
        Writes((".csv", ".parquet")),
    ] = None,
    checkpoint: Annotated[
        Path | None,
        Flag("FILE", "Keep finished rows here, to resume. Default: beside --output."),
        Writes(default=lambda given: _beside(given["saved"])),
    ] = None,
    output: OutputFlags,
) -> None:
    """Evaluate a grid of settings, or a table of models.

    With --vary and --target, each point is sized first. A point that fails is a row with its reason.

    \b
      bulkq sweep --rate 0.8 --service 1 --grid buffer=10,20,40 --metrics loss,wait.p99
      bulkq sweep --service fixed:5ms --grid rate=100/s..190/s:4 --metrics sojourn.p99 --csv
      bulkq sweep --table parts.csv --servers inf --vary base-stock --target 'fill_rate >= 98%' -o stock.csv
    """
    if (table is None) == (not grid):
        raise ModelError("sweep needs either --grid, as in --grid buffer=10,20,40, or --table FILE")
    if not metrics and search.vary is None:
        raise ModelError("sweep needs --metrics, as in --metrics loss,sojourn.p99, or --vary with --target")
    scratch = checkpoint or _beside(saved)

    from bulkq.planning.points import read_points
    from bulkq.planning.sweeping import remedy_words
    from bulkq.report import rows
    from bulkq.report.sizing import intervals_beside

    with showing_progress(), cluster(scheduler) as client, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        points, queue, log = _base(model, read_points(table or _axes(grid or [])), metrics, search)
        options = search.searching() | search.judging(log)
        try:
            with holding(remedy_words, words()):
                frame = bq.sweep(queue, points, metrics or (), client, workers=workers, checkpoint=scratch, **options)
        except KeyboardInterrupt:
            if scratch:
                complain("note", f"finished rows are kept in {scratch}: run the same command to resume")
            raise
    complain("warning", *dict.fromkeys(str(warning.message) for warning in caught))
    if saved is None or output.style != "table":
        texts = [*(grid or ()), *(points.columns[name][0] for name in points.settings)]
        in_seconds = model.in_seconds or has_unit(*texts)
        shown = (
            intervals_beside(frame, frame.columns[: len(points.columns)], in_seconds)
            if output.style == "table"
            else frame
        )
        show(rows.render(shown, output.style, in_seconds), output.style)
    if saved is not None:
        if saved.suffix.lower() == ".csv":
            write_atomically(saved, rows.render(frame, "csv", False) + "\n")
        else:
            frame.write_parquet(content := io.BytesIO())
            write_atomically(saved, content.getvalue())
        if scratch and checkpoint is None:
            scratch.unlink()
        complain("note", f"wrote {frame.height:,} rows to {saved}")
    if failed := frame["reason"].count():
        complain("warning", f"{failed:,} of {frame.height:,} points failed: see the column reason")


def _beside(saved: Path | None) -> Path | None:
    return saved and saved.with_name(f"{saved.name}.partial")


def _base(model: ModelFlags, points: Any, metrics: Any, search: SearchFlags) -> tuple[Any, Any, Any]:
    """The points, the model that they change, and its log. What the points will set may be left out of the flags."""
    from bulkq.planning.metrics import parse_metrics, parse_targets
    from bulkq.planning.points import WAYS
    from bulkq.planning.settings import ALIASES, spelled

    settings = set(points.settings.values())
    if model.source is None:
        vary = spelled(search.vary)
        model = with_clients(model, {ALIASES.get(vary, vary), *(settings if model.think else ())})
        given = {
            "rate": model.rate or model.slot_probability or model.d0 or model.gap or model.clients,
            "service": model.service or model.service_by_size,
        }
        stand_ins: dict[str, Any] = {part: "1" for part in given if not given[part] and settings & WAYS[part]}
        queue = replace(model, **stand_ins).queue(batching="batching.max" in settings or "batch" in (search.vary or ""))
        return replace(points, needed=tuple(stand_ins)), queue, None
    asked = parse_metrics(metrics) if metrics else []
    asked += [target.metric for target in parse_targets(search.target)] if search.target else []
    report = search.report(model, asked, settings | {search.vary or ""})
    complain("note", *report.notes)
    # The log stands for the arrivals only while the points leave their shape alone.
    return points, report.queue, None if settings & _RESHAPING else report.log


def _axes(texts: list[str]) -> dict[str, list[Any]]:
    from bulkq.planning.points import MOST_POINTS, read_cell

    axes: dict[str, list[Any]] = {}
    for text in texts:
        name, equals, listing = (part.strip() for part in text.partition("="))
        if not equals or name in axes:
            raise ModelError(f"--grid takes each setting once, as NAME=VALUES such as buffer=10,20,40, not {text!r}")
        cells: list[Any] = listing.split(";" if ";" in listing else ",")
        if ".." in listing:
            ends, _, count = listing.partition(":")
            low, high = (read_cell(name, end) for end in ends.split("..", 1))
            whole = isinstance(low, int) and isinstance(high, int)
            if not (isinstance(low, int | float) and isinstance(high, int | float) and (count or whole)):
                raise ModelError(f"--grid {text}: a range is 1..8 for a count, or LOW..HIGH:POINTS for a rate or time")
            number = values.whole(count, "--grid") if count else high - low + 1
            if not 2 <= number <= MOST_POINTS:
                raise ModelError(f"--grid {text}: a range has from 2 to {MOST_POINTS:,} points")
            spread = (float(f"{low + (high - low) * step / (number - 1):.12g}") for step in range(int(number)))
            cells = list(dict.fromkeys(map(round, spread))) if whole else list(spread)
        else:
            read = [read_cell(name, cell) for cell in cells]
            cells = read if all(isinstance(value, int | float) for value in read) else [cell.strip() for cell in cells]
        axes[name] = cells
    return axes
