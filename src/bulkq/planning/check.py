"""Puts one question to every method and to the simulator, and compares the answers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bulkq.errors import BulkqError, LimitError, Message, Remedy, UnsupportedError
from bulkq.model.inputs import Initial
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.questions import asking as questions
from bulkq.results.distribution import Distribution
from bulkq.simulation.finished import finished_field
from bulkq.simulation.intervals import Estimate
from bulkq.simulation.outcome import Outcome
from bulkq.simulation.questions import simulate
from bulkq.solvers import registry

_SIMULATION = "simulation"
_FALSE_ALARMS = 1e-4  # Shared among all the comparisons with the simulator.
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.9, 0.99])
_FINE_LEVELS = np.concatenate([np.linspace(0.01, 0.99, 15), [0.999, 0.9999]])
_ROUNDING = 1e-12
_EVERY_COUNT = 2000  # Up to here, two numerical laws are compared at every count.
_CLUMP = 200  # Rare events come in clumps, so a long run may miss about this many and show no spread.
_REFUSALS = (LimitError, UnsupportedError)


@dataclass
class CheckRow:
    """One method's figures for one field, or its `reason` for giving none. A plain number stands under `mean`.

    The simulator's are estimates. `difference` from the method it is set `against` is the one that takes the
    largest share of what is `allowed`.
    """

    time: float | None
    field: str | None
    method: str
    mean: float = math.nan
    median: float = math.nan
    p99: float = math.nan
    against: str | None = None
    difference: float = math.nan
    allowed: float = math.nan
    agrees: bool | None = None
    reason: str | None = None


@dataclass
class Comparison:
    """Every row of a check, and the simulator's `run` unless it refused."""

    rows: list[CheckRow]
    run: Outcome | None = None

    @property
    def seed(self) -> int | None:
        return self.run.seed if self.run else None

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.run.warnings if self.run else ()

    @property
    def agrees(self) -> bool | None:
        """None if no field had two answers."""
        verdicts = [row.agrees for row in self.rows if row.agrees is not None]
        return all(verdicts) if verdicts else None


@dataclass(frozen=True)
class _Entry:
    row: CheckRow
    value: Any
    error: float


def check(
    queue: Queue, times: list[float] | None = None, initial: Initial = 0, seed: int | None = None, **length: int
) -> Comparison:
    """Compare in the long run, or at `times`. `length` is the simulator's `customers` or `replications`."""
    question = "steady" if times is None else "transient"
    when: dict[str, Any] = {} if times is None else {"times": times, "initial": initial}
    # The first to give a field is its reference, so those that `auto` would use go first.
    methods = sorted(registry.methods(question), key=lambda method: method.rank is None)
    results: dict[str, Any] = {}
    refused = []
    for name in [*dict.fromkeys(method.name for method in methods), _SIMULATION]:
        try:
            if name == _SIMULATION:
                results[name] = simulate(queue, seed=seed, **when, **length)
            elif why := registry.obstacles(question, queue, registry.Ask(), name):
                refused.append(CheckRow(None, None, name, reason=why))
            else:
                results[name] = getattr(questions, question)(queue, method=name, **when)
        except _REFUSALS as error:
            refused.append(CheckRow(None, None, name, reason=_reason(error)))

    moments: list[tuple[int | None, float | None]] = [(None, None)] if times is None else list(enumerate(times))
    groups = [list(_entries(results, name, *moment)) for moment in moments for name in registry.FIELDS[question]]
    run = results.get(_SIMULATION)
    comparison = Comparison([entry.row for group in groups for entry in group] + refused, run)
    unseen = _CLUMP / max(run.customers, 1) if run is not None and times is None else 0.0
    confidence = 1 - _FALSE_ALARMS / (len(groups) * (len(_LEVELS) + 1))  # Bonferroni's bound.
    for group in groups:
        answered = [entry for entry in group if entry.value is not None]
        for entry in answered[1:]:
            try:
                _judge(entry, answered[0], queue, confidence, unseen)
            except _REFUSALS as error:
                entry.row.reason = _reason(error)
    return comparison


def _reason(error: BulkqError) -> Message:
    """Without the advice to try what a check tries anyway."""
    return error.message.worded({Remedy.AUTO: "", Remedy.SIMULATE: ""})


def _entries(results: dict[str, Any], name: str, index: int | None, time: float | None) -> Iterator[_Entry]:
    for method, result in results.items():
        if name not in result.fields:
            continue
        row, value, error = CheckRow(time, name, method), None, math.nan
        try:
            value = getattr(result, name)
            # A simulated field is compared as it was observed, and shown with intervals and upper limits.
            shown = finished_field(result, name) if method == _SIMULATION else value
            value, shown = (value, shown) if index is None else (value[index], shown[index])
            if isinstance(value, Distribution):
                row.median, row.p99, row.mean = (_figure(x) for x in (shown.ppf(0.5), shown.ppf(0.99), shown.mean()))
                error = value.error
            else:
                row.mean, error = _figure(shown), result.error
        except _REFUSALS as refusal:
            row.reason, value = _reason(refusal), None
        yield _Entry(row, value, error)


def _figure(figure: Any) -> float:
    return figure if isinstance(figure, Estimate) else float(figure)


def _points(law: Distribution, levels: Floats) -> Floats:
    points = np.append(0.0, law.ppf(levels))
    points = np.unique(points[np.isfinite(points)])
    # A percentile often sits on a jump, where rounding alone would decide the side.
    return points if law.discrete else points * (1 + math.pi / 3000)


def _judge(entry: _Entry, reference: _Entry, queue: Queue, confidence: float, unseen: float) -> None:
    row, simulated = entry.row, entry.row.method == _SIMULATION
    if simulated and row.field == "throughput" and row.time is not None:
        row.reason = "averaged over a window, so not compared"
        return
    asked: tuple[Any, ...] = ()
    scale, rate = 1.0, row.field == "throughput"
    if isinstance(law := reference.value, Distribution):
        points = _points(law, _LEVELS if simulated else _FINE_LEVELS)
        if law.discrete and not simulated:
            points = np.union1d(points, np.arange(min(points[-1], _EVERY_COUNT)))
        expected, found, asked = law.cdf(points), entry.value.cdf(points), ("cdf", points)
    else:
        expected, found = np.array([reference.row.mean]), np.array([float(entry.value)])
    if rate:  # An error in probability counts for as much as can be served.
        capacity = queue.replicas * queue.servers * queue.rule.max / queue.law().mean
        scale = max(reference.row.mean, capacity if math.isfinite(capacity) else queue.offered_rate)
    own: Any = entry.error * scale
    if simulated:
        low, high = entry.value.interval(*asked, confidence=confidence)
        own = np.where(expected < found, found - low, high - found)
        own = np.maximum(own, unseen * (reference.row.mean if rate else 1.0))
    differences = np.abs(found - expected)
    allowed = np.broadcast_to(own + (reference.error + _ROUNDING) * scale, differences.shape)
    worst = int(np.argmax(differences / np.maximum(allowed, 1e-300)))
    row.against, row.difference, row.allowed = reference.row.method, float(differences[worst]), float(allowed[worst])
    row.agrees = row.difference <= row.allowed
    if row.agrees and not simulated and isinstance(law, Distribution) and not _same_mean(entry, reference, queue):
        row.agrees, row.reason = False, "the means differ"


def _same_mean(entry: _Entry, reference: _Entry, queue: Queue) -> bool:
    """Means have their own formulas and no stated error, so they get a wide margin."""
    margin = max(1e-6, 100 * (entry.error + reference.error))
    unit = 1.0 if reference.value.discrete else queue.law().mean
    return math.isclose(entry.row.mean, reference.row.mean, rel_tol=margin, abs_tol=margin * unit)
