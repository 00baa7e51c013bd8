"""The rows of a sweep as a table, JSON or CSV."""

from typing import Any

from bulkq.errors import ModelError
from bulkq.planning.settings import setting_name
from bulkq.report import formats, words
from bulkq.report.sizing import figure_text, setting_text
from bulkq.report.text import grid


def render(frame: Any, style: str, in_seconds: bool) -> str:
    rows = frame.to_dicts()
    if style == "json":
        return formats.json_text({"format": 1, "rows": rows})
    if style == "csv":
        return formats.csv_text(rows)
    names = [name for name in frame.columns if name != "reason"]
    cells = [
        [_printable(name) for name in names],
        *([_cell(name, row[name], in_seconds) for name in names] for row in rows),
    ]
    reasons = ["", *(_printable(row["reason"] or "") for row in rows)]
    return "\n".join(f"{line}  {why}".rstrip() for line, why in zip(grid(cells).splitlines(), reasons, strict=True))


def _printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _cell(name: str, value: Any, in_seconds: bool) -> str:
    if not isinstance(value, float):
        return "-" if value is None else _printable(str(value))
    if name == "error":
        return f"{value:.0e}"
    try:
        return figure_text(name.removesuffix(" in replay"), value, in_seconds)
    except ModelError:
        try:
            return setting_text(setting_name(name), value, in_seconds)
        except ModelError:
            return words.figure(value)
