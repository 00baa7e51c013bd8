"""A report as a table, strict JSON or CSV."""

import csv
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from bulkq.report import beside, tables, words
from bulkq.report.layout import pairs
from bulkq.report.summary import Answer, Report

# Control codes but tab and newline, marks that reorder a line, and the bytes of a name that is not Unicode.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def render(report: Report, style: str) -> str:
    sized = {}
    if report.sizing is not None:
        from bulkq.report import sizing

        if style == "csv":
            return csv_text(sizing.flat_rows(report.sizing))
        sized = {"size": sizing.sizing_record(report.sizing)}
    if style == "json":
        return json_text(
            {
                "format": 1,
                **sized,
                "description": report.description(),
                "load": report.queue.load,
                **{answer.question: _document(answer) for answer in report.answers},
                **log_entries(report),
                "notes": report.notes,
            }
        )
    if style == "csv":
        axes = dict.fromkeys(answer.axis for answer in report.answers if answer.axis)
        return csv_text(
            [
                {"question": answer.question, **axes, "load": report.queue.load}
                | _flat(point)
                | _accuracy(answer)
                | {name: value for name, value in answer.settings.items() if name != "initial"}
                for answer in report.answers
                for point in answer.points
            ]
            + [{"question": "replay", **axes, "load": report.queue.load} | row for row in _replay_rows(report)]
        )
    return tables.report_text(report)


def log_entries(report: Report) -> dict[str, Any]:
    """What JSON gains when the model comes from a log."""
    if report.fit is None:
        return {}
    replay = {"replay": beside.replay_record(report.replay)} if report.replay and report.replay.pairs else {}
    return {"fit": beside.fit_record(report.fit), **replay, "warnings": report.warnings}


def _replay_rows(report: Report) -> list[dict[str, Any]]:
    record = log_entries(report).get("replay")
    return [_flat(record | {"differs": " ".join(record["differs"])})] if record else []


def render_facts(facts: Mapping[str, Any], style: str) -> str:
    """One flat record."""
    if style == "json":
        return json_text({"format": 1, **facts})
    if style == "csv":
        return csv_text([facts])
    return pairs({name.replace("_", " "): _fact(value) for name, value in facts.items() if value is not None})


def _fact(value: Any) -> str:
    if not isinstance(value, str):
        return words.figure(value)
    return value if value.isprintable() else repr(value)


def json_text(document: Mapping[str, Any]) -> str:
    return json.dumps(_strict(document), indent=2, allow_nan=False)


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().removesuffix("\n")


def _accuracy(answer: Answer) -> dict[str, Any]:
    return {"method": answer.method, "error": answer.error, "error_kind": answer.error_kind}


def _document(answer: Answer) -> dict[str, Any]:
    body: Mapping[str, Any] = answer.points[0] if answer.axis is None else {"points": answer.points}
    return {**_accuracy(answer), **answer.settings, **body}


def _flat(point: Mapping[str, Any]) -> dict[str, float]:
    flat = {}
    for name, value in point.items():
        if isinstance(value, dict):
            flat.update({f"{name}.{statistic}": entry for statistic, entry in value.items()})
        else:
            flat[name] = value
    return flat


def _strict(value: Any) -> Any:
    """JSON has no infinity; "Infinity" is the text that both float() and Number() read."""
    if isinstance(value, Mapping):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_strict(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value


def _inert(cell: Any) -> Any:
    """Keep text from acting as a spreadsheet formula or a terminal control code."""
    if not isinstance(cell, str):
        return None if isinstance(cell, float) and math.isnan(cell) else cell
    text = _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], cell)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
