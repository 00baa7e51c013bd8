"""A log's fit and its replay, beside the model's answer."""

import math
from itertools import groupby
from typing import TYPE_CHECKING, Any

from bulkq.report.readings import Reading
from bulkq.report.words import figure

if TYPE_CHECKING:  # A model without a log should not wait for the fitters and the simulator to load.
    from bulkq.logs.fitting import Fit
    from bulkq.planning.replay_check import ReplayCheck


def fit_record(fitted: "Fit") -> dict[str, Any]:
    findings = [{"cause": finding.cause, "message": finding.message} for finding in fitted.findings]
    return {"kind": fitted.kind, "reason": fitted.reason, "findings": findings}


def replay_record(check: "ReplayCheck") -> dict[str, Any]:
    """The replay's figures, laid out as those of a simulation are, and how they stand to the model's."""
    record: dict[str, Any] = {"method": "simulation", "error": check.outcome.error, "error_kind": "estimate"}
    record |= {"customers": check.outcome.customers, "seed": check.outcome.seed, "agrees": check.agrees}
    record["differs"] = [pair.name for pair in check.pairs if pair.differs]
    for pair in check.pairs:
        place, name = (record.setdefault(pair.field, {}), pair.statistic) if pair.statistic else (record, pair.field)
        place |= Reading.of(pair.replay).entries(name)
    return record


def replay_rows(check: "ReplayCheck") -> tuple[str, list[list[str]]]:
    """A title, and for each field the model's figures over the replay's, and their ratio."""
    statistics = list(dict.fromkeys(pair.statistic for pair in check.pairs if pair.statistic)) or ["mean"]
    rows, width = [["", *statistics]], max(8, *(len(pair.field) for pair in check.pairs))
    for name, group in groupby(check.pairs, lambda pair: pair.field):
        pairs = list(group)
        if name == "loss" and check.outcome.queue.buffer is None and len(check.pairs) > 1:
            continue
        lines = _lines("replay", name, [pair.replay for pair in pairs])
        if not all(math.isnan(pair.model) for pair in pairs):
            ratios = ["ratio", *(("* " if pair.differs else "") + _ratio(pair.ratio) for pair in pairs)]
            lines = [*_lines("model", name, [pair.model for pair in pairs]), *lines, ratios]
        for place, (label, *cells) in enumerate(lines):
            opening = label and f"{'' if place else name:<{width}} {label}"
            rows.append([opening, *cells, *[""] * (len(statistics) - len(cells))])
    model = "simulated model" if any(Reading.of(pair.model).simulated for pair in check.pairs) else "model"
    title = "Replay of the log" if check.agrees is None else f"The {model} beside a replay of the log"
    marks = "; * marks a material difference" if check.agrees is False else ""
    return f"{title} ({figure(check.outcome.customers)} customers; ± covers the 95% interval{marks})", rows


def _lines(label: str, field: str, figures: list[float]) -> list[list[str]]:
    """The figures, over their margins if they have any."""
    texts, margins = zip(*(Reading.of(each).cells(field, True) for each in figures), strict=True)
    return [[label, *texts], ["", *margins]] if any(margins) else [[label, *texts]]


def _ratio(ratio: float) -> str:
    if not math.isfinite(ratio):
        return "-"
    return f"{ratio:.2f}" if ratio >= 0.1 else f"{ratio:.2g}"
