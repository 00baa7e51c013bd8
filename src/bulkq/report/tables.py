"""Plain-text tables, laid out from whatever fields an answer holds."""

from collections.abc import Mapping, Sequence
from typing import Any

from bulkq.report import beside, words
from bulkq.report.layout import pairs, quantity
from bulkq.report.summary import Answer, Report
from bulkq.report.text import grid

_TITLES = {
    "steady": "Long run",
    "cycle": "Through the long-run cycle",
    "transient": "Over time",
    "at_arrival": "Just before batch n",
}
_ENDS = ("_low", "_high")  # Of the interval of a simulated figure.
HEADINGS = {"probability_zero": "P(0)"}
MEANINGS = {
    "number": "number in the system",
    "waiting": "number waiting, not in service",
    "wait": "wait of a customer who arrives then",
    "batch_wait": "wait of the first of a batch that arrives then",
}


def report_text(report: Report) -> str:
    blocks = [pairs(report.description())]
    if report.sizing is not None:
        from bulkq.report.sizing import sizing_text

        blocks.insert(0, sizing_text(report.sizing, report.in_seconds))
    blocks += [_answer(answer, report.in_seconds) for answer in report.answers]
    if report.replay is not None and report.replay.pairs:
        blocks.append(beside.replay_text(report.replay, with_loss=report.queue.buffer is not None))
    return "\n\n".join(blocks + report.notes)


def title(answer: Answer, in_seconds: bool) -> str:
    settings = "".join(
        f", {name} {quantity(name, value, in_seconds) if isinstance(value, float) else value}"
        for name, value in answer.settings.items()
    )
    return _TITLES.get(answer.question, answer.question.replace("_", " ").capitalize()) + settings


def _answer(answer: Answer, in_seconds: bool) -> str:
    heading = f"{title(answer, in_seconds)} (method {answer.method}, error {answer.error_kind} {answer.error:.1e})"
    blocks = [
        (f"  {caption}\n" if caption else "") + grid([row for row in rows if any(row)])
        for caption, rows in answer_rows(answer, in_seconds)
    ]
    others = answer.other_methods
    credits = "".join(
        f"\n  By method {method}: {', '.join(name for name in others if others[name] == method)}"
        for method in dict.fromkeys(others.values())
    )
    return heading + credits + "\n" + "\n\n".join(blocks)


def answer_rows(answer: Answer, in_seconds: bool) -> list[tuple[str, list[list[str]]]]:
    """Each table of an answer: its caption, and its rows under a header that may be blank."""
    points: list[dict[str, Any]] = answer.points
    laws = [name for name, value in points[0].items() if isinstance(value, dict)]
    scalars = [name for name in points[0] if name not in laws and name != answer.axis and not name.endswith(_ENDS)]
    if answer.axis is None:
        (point,) = points
        blocks = [("", _table("", [(name, _cells(name, point[name], in_seconds)) for name in laws]))] if laws else []
        plain = [[name, quantity(name, point[name], in_seconds)] for name in scalars]
        return blocks + ([("", [["", ""], *plain])] if scalars else [])
    axis = answer.axis
    labelled = [(quantity(axis, point[axis], in_seconds), point) for point in points]
    blocks = [
        (
            MEANINGS.get(name, name),
            _table(axis, [(label, _cells(name, point[name], in_seconds)) for label, point in labelled]),
        )
        for name in laws
    ]
    rows = [(label, {name: quantity(name, p[name], in_seconds) for name in scalars}) for label, p in labelled]
    return blocks + ([("", _table(axis, rows))] if scalars else [])


def _table(corner: str, rows: Sequence[tuple[str, Mapping[str, str]]]) -> list[list[str]]:
    columns = list(dict.fromkeys(name for _, row in rows for name in row))
    header = [corner, *(HEADINGS.get(name, name) for name in columns)]
    return [header, *([label, *(row.get(name, "") for name in columns)] for label, row in rows)]


def _cells(name: str, statistics: Mapping[str, float], in_seconds: bool) -> dict[str, str]:
    cells = {}
    for key, value in statistics.items():
        if key == "probability_zero":
            # Digits of a probability smaller than its error would be noise.
            noise = 0 < value < statistics["error"]
            cells[key] = f"<{2 * statistics['error']:.1e}" if noise else quantity(key, value, False)
        elif key == "mass" and value < 1:
            cells[key] = words.figure(value) if value < 0.9999 else f"{value:.12g}"
        elif key not in ("mass", "error", "method") and not key.endswith(_ENDS):
            cells[key] = quantity(name, value, in_seconds)
    return cells
