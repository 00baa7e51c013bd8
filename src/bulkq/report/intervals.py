"""A simulated result in a report: each figure with its 95% confidence interval."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bulkq.report import formats, tables
from bulkq.report.layout import pairs, quantity
from bulkq.report.summary import Answer, Report
from bulkq.report.text import grid

_ENDS = ("low", "high")
_TITLES = {"steady": "Long run", "transient": "Over time", "replay": "Replay of the log"}


def with_intervals(answer: Answer, result: Any) -> Answer:
    """Give each figure `x` of a summary the neighbours `x_low` and `x_high`."""
    points = []
    for index, point in enumerate(answer.points):
        wider: dict[str, Any] = {}
        for name, entry in point.items():
            wider[name] = entry
            if name == answer.axis:
                continue
            value = getattr(result, name) if answer.axis is None else getattr(result, name)[index]
            if isinstance(entry, dict):
                wider[name] = {}
                for key, figure in entry.items():
                    wider[name][key] = figure
                    if key == "probability_zero":
                        wider[name] |= _named(key, value.interval("cdf", 0))
                    elif key == "mean":
                        wider[name] |= _named(key, value.interval("mean"))
                    elif key.startswith("p"):
                        wider[name] |= _named(key, value.interval("ppf", float(key[1:]) / 100))
            else:
                wider |= _named(name, value.interval())
        points.append(wider)
    return replace(answer, points=points)


def _named(name: str, interval: Sequence[float]) -> dict[str, float]:
    return {f"{name}_{end}": float(value) for end, value in zip(_ENDS, interval, strict=True)}


def render(report: Report, style: str, arrivals: str = "") -> str:
    """`arrivals` describes those that took the place of the model's."""
    description = report.description() | ({"arrivals": arrivals} if arrivals else {})
    if style == "json":
        return formats.json_text(json.loads(formats.render(report, style)) | {"description": description})
    if style == "csv":
        return formats.render(report, style)
    blocks = [pairs(description)]
    for answer in report.answers:
        settings = "".join(f", {name} {value}" for name, value in answer.settings.items())
        blocks.append(f"{_TITLES[answer.question]}{settings} (simulated; ± covers the 95% interval)")
        blocks += _grids(answer, report.in_seconds)
    return "\n\n".join(blocks + report.notes)


def _grids(answer: Answer, in_seconds: bool) -> list[str]:
    points: list[dict[str, Any]] = answer.points

    def rows(label: str, figures: Mapping[str, float], units: Mapping[str, str]) -> list[list[str]]:
        """A row of figures, and under it their margins. `units` names the field whose unit each has."""
        values = [quantity(unit, figures[key], in_seconds) for key, unit in units.items()]
        return [[label, *values], ["", *(_margin(figures, key, unit, in_seconds) for key, unit in units.items())]]

    def law_grid(corner: str, laws: Sequence[tuple[str, str, Mapping[str, float]]]) -> str:
        keys = [key for key in laws[0][2] if key == "std" or f"{key}_low" in laws[0][2]]
        lines = [[corner, *(tables.HEADINGS.get(key, key) for key in keys)]]
        for label, name, figures in laws:
            lines += rows(label, figures, {key: key if key == "probability_zero" else name for key in keys})
        return grid(lines)

    laws = [name for name, value in points[0].items() if isinstance(value, dict)]
    scalars = {name: name for name in points[0] if f"{name}_low" in points[0]}
    if answer.axis is None:
        labels, grids = [""], [law_grid("", [(name, name, points[0][name]) for name in laws])] if laws else []
    else:
        labels = [quantity(answer.axis, point[answer.axis], in_seconds) for point in points]
        grids = [
            f"  {tables.MEANINGS.get(name, name)}\n"
            + law_grid(answer.axis, [(label, name, point[name]) for label, point in zip(labels, points, strict=True)])
            for name in laws
        ]
    if scalars:
        lines = [line for label, point in zip(labels, points, strict=True) for line in rows(label, point, scalars)]
        grids.append(grid([[answer.axis or "", *scalars], *lines]))
    return grids


def _margin(figures: Mapping[str, float], key: str, unit: str, in_seconds: bool) -> str:
    if f"{key}_low" not in figures or not math.isfinite(value := figures[key]):
        return ""
    margin = max(value - figures[f"{key}_low"], figures[f"{key}_high"] - value)
    return "±" + quantity(unit, float(f"{margin:.2g}") if margin > 1e-8 * value else 0.0, in_seconds)
