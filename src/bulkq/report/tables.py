"""Plain-text tables, laid out from whatever fields an answer holds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bulkq.report import beside, comparison
from bulkq.report.readings import COMPANIONS, Reading
from bulkq.report.summary import SIMULATION, Report, Summary
from bulkq.report.text import grid, pairs
from bulkq.report.words import quantity

_TITLES = {
    "steady": "Long run",
    "cycle": "Through the long-run cycle",
    "transient": "Over time",
    "at_arrival": "Just before batch n",
    "replay": "Replay of the log",
}
_MARGINS = "± covers the 95% interval"
_HEADINGS = {"probability_zero": "P(0)"}
_MEANINGS = {
    "number": "number in the system",
    "waiting": "number waiting, not in service",
    "wait": "wait of a customer who arrives then",
    "batch_wait": "wait of the first of a batch that arrives then",
}


class Table(NamedTuple):
    """The first of the `rows` is a header, which may be blank."""

    caption: str
    rows: list[list[str]]


class _Cell(NamedTuple):
    text: str = ""
    margin: str = ""  # Of a simulated figure.


def report_text(report: Report) -> str:
    blocks = [pairs(report.description())]
    if report.sizing is not None:
        from bulkq.report.sizing import sizing_text

        blocks.insert(0, sizing_text(report.sizing, report.in_seconds))
    blocks += [_answer(answer, report.in_seconds) for answer in report.answers]
    if report.comparison is not None:
        blocks += comparison.comparison_blocks(report.comparison, report.in_seconds)
    if report.replay is not None:
        caption, rows = beside.replay_rows(report.replay)
        blocks.append(f"{caption}\n{grid(rows)}")
    return "\n\n".join(blocks + report.notes)


def title(answer: Summary, in_seconds: bool) -> str:
    opening, settings = _TITLES.get(answer.question, answer.question.replace("_", " ").capitalize()), answer.settings
    if settings.get("level") == 0:
        opening, settings = "Time to clear", {name: value for name, value in settings.items() if name != "level"}
    return ", ".join([opening, *(_setting(name, value, in_seconds) for name, value in settings.items())])


def _setting(name: str, value: Any, in_seconds: bool) -> str:
    as_typed = name == "seed" or isinstance(value, Mapping)
    return f"{name.replace('_', ' ')} {value if as_typed else quantity(name, value, in_seconds)}"


def credits(answer: Summary) -> list[str]:
    """A line for each other method than the answer's, with the fields that it made."""
    others, lines = answer.other_methods, []
    for method in dict.fromkeys(others.values()):
        opening = f"Simulated ({_MARGINS})" if method == SIMULATION else f"By method {method}"
        lines.append(f"{opening}: {', '.join(name for name in others if others[name] == method)}")
    return lines


def accuracy(answer: Summary) -> str:
    if answer.method == SIMULATION:
        return f"(simulated; {_MARGINS})"
    return f"(method {answer.method}, error {answer.error_kind} {answer.error:.1e})"


def _answer(answer: Summary, in_seconds: bool) -> str:
    blocks = [
        (f"  {caption}\n" if caption else "") + grid([row for row in rows if any(row)])
        for caption, rows in answer_tables(answer, in_seconds)
    ]
    heading = "\n  ".join([f"{title(answer, in_seconds)} {accuracy(answer)}", *credits(answer)])
    return f"{heading}\n" + "\n\n".join(blocks)


def answer_tables(answer: Summary, in_seconds: bool) -> list[Table]:
    """Those of its distributions, and then one of its plain numbers."""
    first, axis = answer.points[0], answer.axis or ""
    laws = [name for name, value in first.items() if isinstance(value, dict)]
    scalars = [name for name in first if name not in laws and name != axis and not name.endswith(COMPANIONS)]
    labelled = [(quantity(axis, point[axis], in_seconds) if axis else "", point) for point in answer.points]
    tables = []
    if axis:
        for name in laws:
            rows = [(label, _statistics(name, point[name], in_seconds)) for label, point in labelled]
            tables.append(Table(_MEANINGS.get(name, name), _rows(axis, rows)))
    elif laws:
        tables.append(Table("", _rows("", [(name, _statistics(name, first[name], in_seconds)) for name in laws])))
    if scalars and axis:
        rows = [(label, {name: _cell(name, point, name, in_seconds) for name in scalars}) for label, point in labelled]
        tables.append(Table("", _rows(axis, rows)))
    elif scalars:
        texts = {name: Reading.under(name, first).text(name, in_seconds) for name in scalars}
        tables.append(Table("", [["", ""], *([name, text] for name, text in texts.items())]))
    return tables


def _rows(corner: str, labelled: Sequence[tuple[str, Mapping[str, _Cell]]]) -> list[list[str]]:
    """A header, then each row of figures over its margins, if it has any."""
    columns = list(dict.fromkeys(name for _, cells in labelled for name in cells))
    rows = [[corner, *(_HEADINGS.get(name, name) for name in columns)]]
    for label, cells in labelled:
        texts, margins = zip(*(cells.get(name, _Cell()) for name in columns), strict=True)
        rows += [[label, *texts], ["", *margins]] if any(margins) else [[label, *texts]]
    return rows


def _statistics(field: str, statistics: Mapping[str, Any], in_seconds: bool) -> dict[str, _Cell]:
    cells = {}
    for key, value in statistics.items():
        if key == "probability_zero":
            # Digits of a probability smaller than its error would be noise. A simulated one shows its own margin.
            noise = 0 < value < statistics["error"] and statistics["method"] != SIMULATION
            cells[key] = _Cell(f"<{2 * statistics['error']:.1e}") if noise else _cell(key, statistics, key, False)
        elif key == "mass" and value < 1:
            near_one = value >= 0.9999 and statistics["method"] != SIMULATION
            cells[key] = _Cell(f"{value:.12g}") if near_one else _cell(key, statistics, key, False)
        elif key not in ("mass", "error", "method") and not key.endswith(COMPANIONS):
            cells[key] = _cell(field, statistics, key, in_seconds)
    return cells


def _cell(field: str, figures: Mapping[str, float], key: str, in_seconds: bool) -> _Cell:
    """The figure under `key`, in the unit of `field`."""
    return _Cell(*Reading.under(key, figures).cells(field, in_seconds))
