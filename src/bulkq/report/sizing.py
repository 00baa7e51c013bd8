"""A sizing in words, as a table, and as plain data."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from bulkq.errors import ModelError
from bulkq.planning.judging import SIMULATION, with_ends
from bulkq.planning.metrics import parse_metric, parse_targets
from bulkq.planning.settings import ALIASES, SETTINGS, spelled
from bulkq.planning.sizing import Sizing
from bulkq.planning.trials import REPLAYED, Trial
from bulkq.report import words
from bulkq.report.readings import Reading
from bulkq.report.text import grid
from bulkq.results.record import Result

_DURATIONS = ("service.mean", "batching.timeout", "patience", "patience.mean", "arrivals.gap", "arrivals.think")
_FIELD_IN = {"duration": "time", "rate": "throughput"}  # A field that has each unit.
_PHRASES = {
    "buffer": "a buffer of {}",
    "servers": "{} servers",
    "replicas": "{} replicas",
    "arrivals.count": "{} clients",
    "patience.mean": "a patience of {}",
    "base_stock": "a base stock of {}",
    "service.mean": "a mean service time of {}",
    "service.rate": "a service rate of {}",
    "batching.max": "batches of up to {}",
    "batching.timeout": "a timeout of {}",
    "arrivals.rate": "an arrival rate of {}",
}


def value_text(name: str, value: float, in_seconds: bool) -> str:
    """The value of a setting or of a metric, in its unit if it has one, and with its interval if it was simulated."""
    return _text(name, Reading.of(value), in_seconds)


def _text(name: str, reading: Reading, in_seconds: bool) -> str:
    unit = _unit(name)
    if reading.simulated:
        return reading.text(_FIELD_IN.get(unit or "", ""), in_seconds)
    if unit == "rate":
        return words.rate(reading.value, in_seconds)
    return words.duration(reading.value, in_seconds and unit == "duration" and reading.value != 0)


def intervals_beside(frame: Any, labels: Collection[str], in_seconds: bool) -> Any:
    """The frame of a sweep for a reader: each simulated figure and the columns of its interval become one text.

    The columns in `labels` are the user's own.
    """
    import polars as pl

    rows = [{name: cell for name, cell in row.items() if cell is not None} for row in frame.to_dicts()]
    for name in [name for name in frame.columns if f"{name}_low" in frame.columns and name not in labels]:
        texts = [_text(name, Reading.under(name, row), in_seconds) if name in row else None for row in rows]
        frame = frame.with_columns(pl.Series(name, texts, pl.String))
        frame = frame.drop(f"{name}_low", f"{name}_high", f"{name}_at_most", strict=False)
    return frame


def _unit(name: str) -> str | None:
    if (setting := ALIASES.get(spelled(name), spelled(name))) in SETTINGS:
        return "rate" if setting.endswith("rate") else "duration" if setting in _DURATIONS else None
    with suppress(ModelError):  # A label in a sweep is neither.
        return parse_metric(name.removesuffix(REPLAYED)).unit
    return None


def _phrase(setting: Mapping[str, Any], in_seconds: bool) -> str:
    special = {("batching.timeout", 0): "no timeout", ("servers", 1): "1 server", ("replicas", 1): "1 replica"}
    special["arrivals.count", 1] = "1 client"
    parts = [
        special.get((name, value)) or _PHRASES[name].format(value_text(name, value, in_seconds))
        for name, value in setting.items()
    ]
    return words.listing(parts)


def _judged_by(sizing: Sizing) -> str:
    if sizing.method == "replay":
        return "a replay of the log"
    methods = sizing.method.split(", ")
    exact = ", ".join(method for method in methods if method != SIMULATION)
    others = "".join(f", with {name} by the {method} method" for name, method in _other_methods(sizing).items())
    judges = [f"the {exact} method{others}"] if exact else []
    judges += ["simulation, with 95% intervals"] if SIMULATION in methods else []
    return " and by ".join(judges) + (", and confirmed by a replay of the log" if sizing.chosen.replayed else "")


def _other_methods(sizing: Sizing) -> dict[str, str]:
    """The fields in the targets that another method than the result's made."""
    result, metrics = sizing.result, [target.metric for target in parse_targets(sizing.targets)]
    if not isinstance(result, Result) or SIMULATION in sizing.method:
        return {}
    names = [metric.name for metric in metrics if metric.question == result.question and metric.name in result.fields]
    methods = {name: getattr(getattr(result, name), "method", None) for name in names}
    return {name: method for name, method in methods.items() if method and method != sizing.method}


def decision(sizing: Sizing, in_seconds: bool) -> list[str]:
    """In two sentences."""
    targets, choice = " and ".join(sizing.targets), _phrase(sizing.chosen.setting, in_seconds)
    advice = f"To meet {targets}, choose {choice}."
    if sizing.chosen.unproven:
        advice = f"Simulation cannot confirm {targets}. It saw no miss with {choice}, which may not be enough."
    return [advice, f"Judged by {_judged_by(sizing)}."]


def verdict(trial: Trial, chosen: bool = False) -> str:
    if trial.meets:
        return "chosen" if chosen else "meets it, but is no better"
    return str(trial.shortcoming)


def sizing_rows(sizing: Sizing, in_seconds: bool) -> list[list[str]]:
    """A header, then the chosen setting and its neighbours."""
    rows = [trial.cells for trial in (sizing.chosen, *sizing.neighbours)]
    names = list(rows[0])
    cells = ([value_text(name, row[name], in_seconds) if name in row else "-" for name in names] for row in rows)
    return [names, *cells]


def sizing_text(sizing: Sizing, in_seconds: bool) -> str:
    trials = (sizing.chosen, *sizing.neighbours)
    verdicts = {place: verdict(trial, trial is sizing.chosen) for place, trial in enumerate(trials, 1)}
    table = grid([["", *row] for row in sizing_rows(sizing, in_seconds)], verdicts)  # No labels: all to the right.
    return "\n".join([" ".join(decision(sizing, in_seconds)), *(line[2:] for line in table.splitlines())])


def _trial_record(trial: Trial) -> dict[str, Any]:
    record = {name: getattr(trial, name) for name in ("setting", "meets", "figures", "replayed", "fails", "reason")}
    doubts = {"close": trial.close, "unproven": list(trial.unproven)} if trial.rtol else {}
    return record | {"figures": with_ends(trial.figures), "method": ", ".join(trial.methods) or None} | doubts


def sizing_record(sizing: Sizing) -> dict[str, Any]:
    return {
        "value": sizing.value,
        "targets": list(sizing.targets),
        "method": sizing.method,
        "chosen": _trial_record(sizing.chosen),
        "neighbours": [_trial_record(trial) for trial in sizing.neighbours],
    }
