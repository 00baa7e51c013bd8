"""A report as one HTML page that needs nothing else."""

import base64
import hashlib
from collections.abc import Callable, Sequence
from html import escape
from importlib.resources import files
from typing import Any

from bulkq import __version__
from bulkq.planning.curves import Charted
from bulkq.planning.sizing import Sizing
from bulkq.planning.trials import Trial
from bulkq.report import beside, tables
from bulkq.report.chart import Chart, chart_html
from bulkq.report.curve_charts import backlog_chart, load_chart, tail_chart
from bulkq.report.headline import kendall, sentences
from bulkq.report.search_chart import search_chart
from bulkq.report.sizing import sizing_rows
from bulkq.report.summary import SIMULATION, Report
from bulkq.results.tabular import html_table


def _section(title: str, *parts: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{''.join(parts)}</section>"


def _table(rows: Sequence[Sequence[str]]) -> str:
    return f'<div class="wide" tabindex="0">{html_table(rows)}</div>'


def _list(items: Sequence[str], tone: str = "") -> str:
    entries = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f'<ul class="{tone}">{entries}</ul>' if items else ""


def _chart(title: str, draw: Callable[[Any, Report], Chart], data: Any, report: Report) -> str:
    if isinstance(data, str):
        return _section(title, f'<p class="quiet">Not shown: {escape(data)}.</p>')
    chart = draw(data, report)
    return _section(chart.title, chart_html(chart))


def _model(report: Report) -> str:
    facts = [(name, escape(text)) for name, text in report.description().items() if name != "fit"]
    facts.append(("Kendall", kendall(report.queue, raised="<sup>[{}]</sup>")))
    return _section("The model", "<dl>", *(f"<dt>{escape(name)}</dt><dd>{text}</dd>" for name, text in facts), "</dl>")


def _heading(neighbour: Trial) -> str:
    if neighbour.passes:
        return "no better"
    return "too close to call" if neighbour.close else "not judged" if neighbour.unsolved else "fails"


def _decision(sizing: Sizing, seconds: bool) -> str:
    """A column for each setting, which fits a narrow screen."""
    rows = [list(column) for column in zip(*sizing_rows(sizing, seconds), strict=True)]
    header = ["", "chosen", *map(_heading, sizing.neighbours)]
    reasons = [trial.reason for trial in sizing.neighbours if trial.reason]
    return _table([header, *rows]) + _list(reasons)


def _fit(report: Report) -> str:
    if report.fit is None:
        return ""
    log = report.fit.log
    parts = [
        f"<p>{int(log.sizes.sum()):,} customers, fitted as <b>{report.fit.kind}</b>: {escape(report.fit.reason)}.</p>"
    ]
    parts += [_list(report.warnings, "warn") or "<p>No test of the fit raised a warning.</p>", _list(log.notes)]
    if report.replay:
        title, rows = beside.replay_rows(report.replay)
        parts += [f"<h3>{escape(title)}</h3>", _table(rows)]
    return _section("The fit, beside a replay of the log", *parts)


def _figures(report: Report) -> str:
    parts = []
    for answer in report.answers:
        label = f" {tables.accuracy(answer)}" * (answer.method == SIMULATION)
        parts.append(f"<h3>{escape(tables.title(answer, report.in_seconds) + label)}</h3>")
        parts += [f'<p class="quiet">{escape(line)}</p>' for line in tables.credits(answer)]
        for caption, rows in tables.answer_tables(answer, report.in_seconds):
            parts += [f'<p class="quiet">{escape(caption)}</p>' if caption else "", _table(rows)]
    return _section("The figures", *parts) if parts else ""


def _methods(report: Report) -> str:
    rows = [["", "method", "error"]]
    for answer in report.answers:
        rows.append([answer.question.replace("_", " "), answer.method, f"{answer.error:.1e} ({answer.error_kind})"])
        points, others = answer.points, answer.other_methods
        for name in (name for name in points[0] if name in others or name in ("wait", "sojourn")):
            errors = [point[name]["error"] for point in points if isinstance(point[name], dict)]
            rows.append([f"its {name}", others.get(name, ""), f"{max(errors):.1e}" if errors else ""])
    meaning = (
        '<p class="quiet">The error is the most by which any probability may be off, given the model. It says nothing '
        "of how well the model fits the real system. For a simulation it is the reach of the 95% interval.</p>"
    )
    notes = _list([*report.notes, *report.run_warnings])
    return _section("Methods and errors", _table(rows) if report.answers else "", meaning, notes)


def page(report: Report, charted: Charted) -> str:
    sizing, seconds = report.sizing, report.in_seconds
    style, script = (files("bulkq.report").joinpath(f"page.{kind}").read_text("utf-8") for kind in ("css", "js"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    lead, *rest = sentences(report)
    body = [f"<h1>{escape(lead)}</h1>", f'<p class="lead">{escape(" ".join(rest))}</p>' if rest else ""]
    if report.warnings:
        body.append(_list(report.replay_warnings or ["the fit to the log has warnings: see below"], "warn"))
    if sizing is not None:
        body += [_decision(sizing, seconds), _chart("The search", search_chart, charted.search, report)]
    body += [
        _model(report),
        _chart("Backlog over time", backlog_chart, charted.backlog, report),
        _chart("Latency", tail_chart, charted.tails, report),
        _chart("Latency against load", load_chart, charted.by_load, report),
        _fit(report),
        _figures(report),
        _methods(report),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{digest}'\"><title>{escape(lead)}</title><style>{style}</style></head><body><main>\n"
        + "\n".join(filter(None, body))
        + f"\n<footer>Made by bulkq {__version__}.</footer></main><script>{script}</script></body></html>\n"
    )
