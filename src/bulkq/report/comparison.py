"""A check of every method against the others, as text and as rows."""

from itertools import groupby
from typing import TYPE_CHECKING, Any

from bulkq.report import words
from bulkq.report.readings import Reading
from bulkq.report.text import grid, pairs

if TYPE_CHECKING:
    from bulkq.planning.check import CheckRow, Comparison
    from bulkq.planning.replay_check import ReplayCheck

_FIGURES = ("mean", "median", "p99")
_HEADER = ("", *_FIGURES, "difference", "allowed", "agrees")
_VERDICTS = {True: "yes", False: "NO", None: ""}
_COLUMNS = {None: "mean", "mean": "mean", "p50": "median", "p99": "p99"}  # For each statistic of a replay.


def comparison_blocks(comparison: "Comparison", in_seconds: bool) -> list[str]:
    blocks = []
    for time, rows in groupby((row for row in comparison.rows if row.field), lambda row: row.time):
        title = "Long run" if time is None else f"At time {words.duration(time, in_seconds)}"
        blocks.append(f"{title}\n{_table(list(rows), in_seconds)}")
    if refused := {f"  {row.method}": row.reason or "" for row in comparison.rows if not row.field}:
        blocks.append("Refused\n" + pairs(refused))
    if verdicts := [row.agrees for row in comparison.rows if row.agrees is not None]:
        count = f"{verdicts.count(False)} of {len(verdicts)} comparisons DISAGREE"
        seed = "" if comparison.seed is None else f" (seed {comparison.seed})"
        blocks.append(f"{'All comparisons agree' if comparison.agrees else count}{seed}.")
    return blocks


def _table(rows: list["CheckRow"], in_seconds: bool) -> str:
    cells, reasons = [list(_HEADER)], {}
    for name, group in groupby(rows, lambda row: str(row.field)):
        cells.append([name, *[""] * (len(_HEADER) - 1)])
        for row in group:
            figures = [Reading.of(getattr(row, column)).phrase(name, in_seconds) for column in _FIGURES]
            gaps = [f"{value:.1e}" if row.against else "" for value in (row.difference, row.allowed)]
            reasons[len(cells)] = f"({row.reason})" if row.reason else ""
            cells.append([f"  {row.method}", *figures, *gaps, _VERDICTS[row.agrees]])
    return grid(cells, reasons)


def row_record(row: "CheckRow") -> dict[str, Any]:
    """As plain data. The intervals of a simulated row come last."""
    record = dict(vars(row))
    for column in _FIGURES:
        record |= Reading.of(record[column]).entries(column)
    return record


def comparison_rows(comparison: "Comparison", replay: "ReplayCheck | None") -> list[dict[str, Any]]:
    """Its rows, and then the replay in the same columns."""
    rows = [vars(row) | {"seed": comparison.seed} | row_record(row) for row in comparison.rows]
    if replay is not None:
        seed = replay.outcome.seed
        for name, group in groupby(replay.pairs, lambda pair: pair.field):
            compared = list(group)
            figures = {_COLUMNS[pair.statistic]: pair.replay for pair in compared if pair.statistic in _COLUMNS}
            agrees = None if replay.agrees is None else not any(pair.differs for pair in compared)
            rows.append({"field": name, "method": "replay", **figures, "agrees": agrees, "seed": seed})
    return rows
