"""Plain-text tables, laid out from whatever fields an answer holds."""

from collections.abc import Mapping, Sequence
from typing import Any

from bulkq.report import words
from bulkq.report.summary import Answer, Report

_TITLES = {"steady": "Long run", "transient": "Over time"}
_HEADINGS = {"probability_zero": "P(0)"}
_MEANINGS = {"number": "number in the system", "waiting": "number waiting, not in service"}


def report_text(report: Report) -> str:
    blocks = [pairs(words.describe(report.queue, report.in_seconds))]
    blocks += [_answer(answer, report.in_seconds) for answer in report.answers]
    return "\n\n".join(blocks + report.notes)


def pairs(facts: Mapping[str, str]) -> str:
    width = max(map(len, facts))
    return "\n".join(f"{name:<{width}}  {text}" for name, text in facts.items())


def grid(rows: Sequence[Sequence[str]]) -> str:
    """Align rows: labels in the first column to the left, figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def _answer(answer: Answer, in_seconds: bool) -> str:
    settings = "".join(f", {name} {value}" for name, value in answer.settings.items())
    title = (
        f"{_TITLES.get(answer.question, answer.question.replace('_', ' ').capitalize())}{settings}"
        f" (method {answer.method}, error {answer.error_kind} {answer.error:.1e})"
    )
    points: list[dict[str, Any]] = answer.points
    laws = [name for name, value in points[0].items() if isinstance(value, dict)]
    scalars = [name for name in points[0] if name not in laws and name != answer.axis]
    if answer.axis is None:
        (point,) = points
        blocks = [_table("", [(name, point[name]) for name in laws])] if laws else []
        if scalars:
            blocks.append(grid([[name, words.figure(point[name])] for name in scalars]))
        return title + "\n" + "\n\n".join(blocks)

    axis = answer.axis
    labelled = [(words.duration(p[axis], in_seconds and axis == "time"), p) for p in points]
    blocks = [
        f"  {_MEANINGS.get(name, name)}\n" + _table(axis, [(label, point[name]) for label, point in labelled])
        for name in laws
    ]
    if scalars:
        rows = [(label, {name: point[name] for name in scalars}) for label, point in labelled]
        blocks.append(_table(axis, rows))
    return title + "\n" + "\n\n".join(blocks)


def _table(corner: str, rows: Sequence[tuple[str, Mapping[str, float]]]) -> str:
    columns = [name for name in rows[0][1] if name != "error"]
    return grid(
        [[corner, *(_HEADINGS.get(name, name) for name in columns)]]
        + [[label, *(_cell(row, name) for name in columns)] for label, row in rows]
    )


def _cell(row: Mapping[str, float], name: str) -> str:
    # Digits of a probability smaller than its error would be noise.
    if name == "probability_zero" and 0 < row[name] < row["error"]:
        return f"<{2 * row['error']:.1e}"
    return words.figure(row[name])
