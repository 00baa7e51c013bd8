"""A report as a table, strict JSON or CSV."""

import csv
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from bulkq.report import beside, tables, words
from bulkq.report.comparison import comparison_rows, row_record
from bulkq.report.summary import Report, Summary
from bulkq.report.text import pairs, printable

# Control codes but tab and newline, marks that reorder a line, and the bytes of a name that is not Unicode.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def render(report: Report, style: str) -> str:
    if style == "json":
        return json_text(_record(report))
    return csv_text(_rows(report)) if style == "csv" else tables.report_text(report)


def _record(report: Report) -> dict[str, Any]:
    record: dict[str, Any] = {"format": 1}
    if report.sizing is not None:
        from bulkq.report.sizing import sizing_record

        record["size"] = sizing_record(report.sizing)
    record["description"] = report.description()
    if (check := report.comparison) is not None:
        record |= {"agrees": check.agrees, "seed": check.seed, "rows": [row_record(row) for row in check.rows]}
    else:
        record |= {"load": report.queue.load} | {answer.question: _document(answer) for answer in report.answers}
    if report.fit is not None:
        replay = {"replay": beside.replay_record(report.replay)} if report.replay else {}
        record |= {"fit": beside.fit_record(report.fit), **replay, "warnings": report.warnings}
    return record | {"notes": [*report.notes, *report.run_warnings]}


def _rows(report: Report) -> list[dict[str, Any]]:
    if (sizing := report.sizing) is not None:
        return [trial.row | {"method": sizing.method} for trial in (sizing.chosen, *sizing.neighbours)]
    if report.comparison is not None:
        return comparison_rows(report.comparison, report.replay)
    shared = dict.fromkeys(answer.axis for answer in report.answers if answer.axis) | {"load": report.queue.load}
    rows = []
    for answer in report.answers:
        how = _accuracy(answer) | {name: value for name, value in answer.settings.items() if name != "initial"}
        rows += [{"question": answer.question, **shared, **_flat(point), **how} for point in answer.points]
    if report.replay:
        record = beside.replay_record(report.replay)
        rows.append({"question": "replay", **shared, **_flat(record), "differs": " ".join(record["differs"])})
    return rows


def render_facts(facts: Mapping[str, Any], style: str) -> str:
    """One flat record."""
    if style == "json":
        return json_text({"format": 1, **facts})
    if style == "csv":
        return csv_text([facts])
    return pairs({name.replace("_", " "): _fact(value) for name, value in facts.items() if value is not None})


def _fact(value: Any) -> str:
    return printable(value) if isinstance(value, str) else words.figure(value)


def json_text(document: Mapping[str, Any]) -> str:
    return json.dumps(_strict(document), indent=2, allow_nan=False)


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().removesuffix("\n")


def _accuracy(answer: Summary) -> dict[str, Any]:
    return {"method": answer.method, "error": answer.error, "error_kind": answer.error_kind}


def _document(answer: Summary) -> dict[str, Any]:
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
