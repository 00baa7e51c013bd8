"""`bulkq check`."""

from dataclasses import asdict
from itertools import groupby
from typing import Annotated, Any

import typer

from bulkq.cli import values
from bulkq.cli.model_flags import ModelFlags, flag, has_unit
from bulkq.cli.output_flags import OutputFlags
from bulkq.cli.solve import _times
from bulkq.cli.terminal import complain, showing_progress
from bulkq.errors import ModelError, UnstableError, UnsupportedError

_VERDICTS = {True: "yes", False: "NO", None: ""}


def check(
    model: ModelFlags,
    *,
    at: Annotated[str | None, flag("TIMES", "Compare at these times, not in the long run: 5s,1min.")] = None,
    initial: Annotated[str | None, flag("N", "Number present at time 0, or weights 0=0.5,100=0.5. Default 0.")] = None,
    customers: Annotated[str | None, flag("N", "How many to simulate in the long run. Default 1e6.")] = None,
    replications: Annotated[str | None, flag("N", "Simulated runs over time. Default 10000.")] = None,
    seed: Annotated[int | None, flag("N", "Repeat a run. Default: a new one, which is printed.")] = None,
    output: OutputFlags,
) -> None:
    """Compare every method that applies, and the simulator.

    The exit status is 1 if they disagree.

    \b
      bulkq check --rate 0.3 --batch 3 --service 1
      bulkq check model.toml --initial 20 --at 5,60 --json
    """
    from bulkq.planning.check import check as compare

    times = _times(None, None, at)
    if times and customers is not None:
        raise ModelError("--customers is the length of one long run: with --at, give --replications")
    if not times and (initial is not None or replications is not None):
        raise ModelError("--initial and --replications do not change the long run: add --at")
    given = {"customers": customers, "replications": replications}
    length = {name: values.whole(text, f"--{name}") for name, text in given.items() if text is not None}
    start = 0 if initial is None else values.counts(initial, "--initial")
    with showing_progress():
        queue = model.queue()
        try:
            comparison = compare(queue, times or None, start, seed, **length)
        except UnstableError as error:
            raise UnstableError(str(error).replace("transient()", "--at TIMES")) from None
    print(_rendered(comparison, queue, output.style, model.in_seconds or has_unit(None, at)))
    for warning in comparison.warnings:
        complain("warning", warning.replace("raise customers", "raise --customers"))
    if comparison.agrees is None:
        raise UnsupportedError("nothing was checked, since no field has two answers: use solve or simulate")
    if not comparison.agrees:
        raise typer.Exit(1)


def _rendered(comparison: Any, queue: Any, style: str, in_seconds: bool) -> str:
    from bulkq.report import formats, tables, words

    records, description = [asdict(row) for row in comparison.rows], words.describe(queue, in_seconds)
    if style == "csv":
        return formats.csv_text([record | {"seed": comparison.seed} for record in records])
    if style == "json":
        head = {"format": 1, "description": description, "agrees": comparison.agrees, "seed": comparison.seed}
        return formats.json_text(head | {"rows": records, "notes": list(comparison.warnings)})
    blocks = [tables.pairs(description)]
    for time, rows in groupby((row for row in comparison.rows if row.field), lambda row: row.time):
        title = "Long run" if time is None else f"At time {words.duration(time, in_seconds)}"
        blocks.append(f"{title}\n{_table(list(rows), in_seconds)}")
    if refused := {f"  {row.method}": row.reason for row in comparison.rows if not row.field}:
        blocks.append("Refused\n" + tables.pairs(refused))
    if verdicts := [row.agrees for row in comparison.rows if row.agrees is not None]:
        count = f"{verdicts.count(False)} of {len(verdicts)} comparisons DISAGREE"
        seed = "" if comparison.seed is None else f" (seed {comparison.seed})"
        blocks.append(f"{'All comparisons agree' if comparison.agrees else count}{seed}.")
    return "\n\n".join(blocks)


def _table(rows: list[Any], in_seconds: bool) -> str:
    from bulkq.report.tables import _quantity, grid

    cells, reasons = [["", "mean", "median", "p99", "difference", "allowed", "agrees"]], [""]
    for name, group in groupby(rows, lambda row: row.field):
        cells.append([name, *[""] * 6])
        reasons.append("")
        for row in group:
            figures = [_quantity(name, value, in_seconds) for value in (row.mean, row.median, row.p99)]
            gaps = [f"{value:.1e}" if row.against else "" for value in (row.difference, row.allowed)]
            cells.append([f"  {row.method}", *figures, *gaps, _VERDICTS[row.agrees]])
            reasons.append(f"  ({row.reason})" if row.reason else "")
    return "\n".join(line + reason for line, reason in zip(grid(cells).splitlines(), reasons, strict=True))
