"""Chooses and computes the series that a report draws. Work is counted and seeds are fixed, so all runs agree."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from bulkq import limits, progress
from bulkq.errors import BulkqError, LimitError, Message, Remedy, UnsupportedError
from bulkq.model.arrivals import Clients
from bulkq.model.laws import law_of
from bulkq.model.queue import EVERYONE, Queue
from bulkq.numerics.arrays import Floats
from bulkq.planning.metrics import Target, parse_targets
from bulkq.planning.replay_check import ReplayCheck
from bulkq.planning.settings import changed
from bulkq.planning.sizing import Sizing
from bulkq.planning.stock import Stock
from bulkq.planning.trials import Trial
from bulkq.questions.asking import steady, transient
from bulkq.results.distribution import Count
from bulkq.simulation.questions import simulate
from bulkq.simulation.stages import as_run

T = TypeVar("T")
RAREST = 1e-4  # A tail is followed down to this share.
_OPERATIONS = 3e10  # For each chart: a few seconds.
_TIMES, _TAIL_TIMES, _STOCKS = 61, 201, 80  # Points on a curve.
_LOADS = (0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.85, 0.9, 0.95)
_OVER_TIME, _AT_A_LOAD = 4e6, 200_000  # Customers to simulate: in all the runs together, and in one long run.


class Curves(NamedTuple):
    """Named `series` about one `field`, each with a value at every x. `limits` are the targets' on that field.

    A simulated value that is worth an interval is an `Estimate`.
    """

    field: str
    xs: list[float]
    series: dict[str, list[float]]
    source: str
    limits: list[float]


class Search(NamedTuple):
    """The `target` that decided a sizing, the `trials` that have its figure, and the one that was `chosen`."""

    target: Target
    trials: list[Trial]
    chosen: Trial


class Charted(NamedTuple):
    """What each chart draws, or a message that says why it cannot."""

    search: Search | Message | None
    backlog: Curves | Message
    tails: Curves | Message
    by_load: Curves | Message


@dataclass(frozen=True)
class Study:
    """What is known of a queue: the `results` by question, from `initial` customers, and any `replay` of its log."""

    queue: Queue
    results: Mapping[str, Any]
    initial: Any = 0
    sizing: Sizing | None = None
    replay: ReplayCheck | None = None

    def charted(self) -> Charted:
        progress.report("drawing the report")
        search = None if (sizing := self.sizing) is None else _attempt(lambda: _search(sizing))
        with as_run():  # So that the charts agree with the tables.
            by_load = _attempt(self._by_load, solves=len(_LOADS))
            return Charted(search, _attempt(self._backlog), _attempt(self._tails), by_load)

    @property
    def _targets(self) -> list[Target]:
        return parse_targets(self.sizing.targets) if self.sizing else []

    def _limits(self, *fields: str) -> list[float]:
        """Those on the long-run percentiles of these fields."""
        percentiles = (t for t in self._targets if t.metric.statistic == "ppf" and t.metric.time is None)
        return [target.limit for target in percentiles if target.metric.name in fields]

    def _window(self, number: Count | None) -> tuple[Any, float]:
        """The start and the horizon that were asked about, or else long enough to see the long-run `number`."""
        queue, initial = self.queue, self.initial
        asked = list(self.results["transient"].times) if "transient" in self.results else []
        for target in self._targets:
            metric = target.metric
            if metric.question in ("transient", "first_passage"):
                initial = initial if metric.initial is None else metric.initial
                asked.append(1.25 * (metric.time or (target.limit if metric.unit == "duration" else metric.point) or 0))
        if (passage := self.results.get("first_passage")) is not None and passage.mass > 0.99:
            asked.append(1.25 * passage.ppf(0.99))
        if horizon := max(asked, default=0):
            return initial, float(horizon)
        if queue.schedule:
            return initial, 2 * (queue.schedule.period or max(queue.schedule.rates))
        service, gap = queue.law().mean, queue.replicas / (queue.arrivals.batch_rate or math.inf)
        if isinstance(queue.arrivals, Clients):
            gap = law_of(queue.arrivals.think).mean
        spans = [(5 if queue.stable else 100) * service, 10 * (queue.rule.timeout or 0), 5 * gap]
        if number is not None and queue.servers < math.inf:
            spread = max(number.ppf(0.99), *queue.starting_counts(initial))
            # Near a load of 1, it is patience or the number of clients that bounds the line.
            least = 0.1 if queue.patience is not None or isinstance(queue.arrivals, Clients) else 1e-3
            spans.append(1.5 * spread * service / (queue.servers * queue.rule.max * max(abs(1 - queue.load), least)))
        return initial, max(spans)

    def _backlog(self) -> Curves:
        """The mean and percentiles of the number present over time, and its long-run mean if it has one."""
        queue, long_run = self.queue, self.results.get("steady")
        number = long_run.number if long_run is not None and "number" in long_run.fields else None
        initial, horizon = self._window(number)
        times = np.linspace(0, horizon, _TIMES)
        try:
            result: Any = transient(queue, times, initial)
            source = f"Exact, by the {result.number.method} method."
        except (UnsupportedError, LimitError) as error:
            each = queue.offered_rate * horizon + queue.replicas * max(queue.starting_counts(initial)) + 1
            runs = int(min(max(_OVER_TIME / each, 20), 4000))
            result = simulate(queue, seed=0, times=times, initial=initial, replications=runs)
            why = "would take long" if isinstance(error, LimitError) else "does not exist for this model"
            source = f"Simulated in {runs:,} runs, as an exact route over time {why}."
        series = {f"p{level}": result.number.ppf(level / 100).tolist() for level in (5, 25, 50, 75, 95)}
        series["mean"] = [_figure(law, "mean") for law in result.number]
        if number is not None:
            series["long-run mean"] = [_figure(number, "mean")] * _TIMES
        start = "the given start" if isinstance(initial, dict) else f"{initial:,} present" if initial else "empty"
        return Curves("number", times.tolist(), series, f"From {start}. {source}", [])

    def _tails(self) -> Curves:
        """The survival functions of sojourn and wait, and that of the first of them in the replay."""
        result = self.results.get("steady") or _long_run(self.queue)
        laws = {name: getattr(result, name) for name in ("sojourn", "wait") if name in result.fields}
        laws = {name: law for name, law in laws.items() if _seen(law).sf(0) > RAREST}
        if not laws:
            raise UnsupportedError("no method gives this model's waits, or nobody waits")
        field, end = next(iter(laws)), 1.05 * max(law.isf(RAREST) for law in laws.values())
        near = [limit for limit in self._limits(*laws) if limit < 3 * end]
        if self.replay and self.replay.whole:
            laws["replay"] = getattr(self.replay.outcome, field)
        times = np.linspace(0, end, _TAIL_TIMES)
        return Curves(field, times.tolist(), {name: _tail(law, times) for name, law in laws.items()}, "", near)

    def _by_load(self) -> Curves:
        """The median and p99 of latency at each load that can be solved, the queue's own among them."""
        queue = self.queue
        if queue.servers == math.inf:
            raise UnsupportedError("with unlimited servers nobody waits, whatever the load")
        if queue.rule.max == EVERYONE:
            raise UnsupportedError("servers that take all who wait have no limit to their load")
        if not queue.offered_rate:
            raise UnsupportedError("nobody arrives")
        _require_lasting(queue)
        own, found = self.results.get("steady"), {}
        field = "sojourn" if own is None or "sojourn" in own.fields else "wait"
        simulated = own is not None and field in own.fields and getattr(own, field).method == "simulation"
        for load, other in _at_other_loads(queue).items():
            with suppress(BulkqError):
                result = own if own is not None and other is queue else _long_run(other, field, simulated)
                found[load] = [_figure(getattr(result, field), "ppf", level) for level in (0.5, 0.99)]
        if len(found) < 3:
            raise UnsupportedError("too few loads could be solved with the work allowed for a chart", "use bulkq sweep")
        medians, tails = map(list, zip(*found.values(), strict=True))
        return Curves(field, list(found), {"median": medians, "p99": tails}, "", self._limits(field))


def _require_lasting(queue: Queue) -> None:
    if queue.schedule and not queue.schedule.period:
        raise UnsupportedError("the schedule does not repeat, so no long run stands for it")


def _long_run(queue: Queue, field: str = "sojourn", simulated: bool = False) -> Any:
    """Exact, unless it is to be `simulated` or no method gives the `field`."""
    _require_lasting(queue)
    if not simulated:
        with suppress(UnsupportedError):
            if field in (result := steady(queue)).fields:
                return result
    return simulate(queue, _AT_A_LOAD, 0)


def _at_other_loads(queue: Queue) -> dict[float, Queue]:
    """The queue itself and others like it, by rising load. A closed loop has more or fewer clients."""
    others = []
    for load in _LOADS:
        with suppress(BulkqError):
            if isinstance(clients := queue.arrivals, Clients):  # It stays stable, so it is followed past a load of 1.
                count = math.ceil(2 * load * clients.count / min(queue.load, 1.0))
                others.append(replace(queue, arrivals=replace(clients, count=count)))
            else:
                others.append(changed(queue, {"load": load}))
    by_load = {float(f"{other.load:.12g}"): other for other in (*others, queue)}
    return {load: by_load[load] for load in sorted(by_load)}


def _seen(law: Any) -> Any:
    """The run behind a simulated law, in which what was never seen has a chance of 0."""
    return law._glance() if law.method == "simulation" else law


def _figure(law: Any, statistic: str, *point: float) -> float:
    """An `Estimate`, if the law is simulated."""
    if law.method == "simulation":
        figure = law._glance()._estimate(statistic, *point)
        return cast(float, figure if statistic == "ppf" else figure.never_zero())
    return float(getattr(law, statistic)(*point))


def _tail(law: Any, times: Floats) -> list[float]:
    return [_figure(law, "sf", time) for time in times] if law.method == "simulation" else list(law.sf(times))


def _attempt(make: Callable[[], T], solves: int = 1) -> T | Message:
    """The data of one chart, whose `solves` have equal shares of its operations."""
    try:
        with limits.allow(operations=min(limits.limit("operations"), _OPERATIONS / solves)):
            return make()
    except BulkqError as error:
        return error.message.worded(dict.fromkeys(Remedy, ""))  # A chart has no method, tolerance or limit to set.


def _search(sizing: Sizing) -> Search:
    target, *_ = (sizing.neighbour or sizing.chosen).missed or parse_targets(sizing.targets)
    trials = _stocks(sizing, target) if "base_stock" in sizing.chosen.setting else sizing.trials
    measured = [trial for trial in trials if math.isfinite(trial.figures.get(target.metric.text, math.nan))]
    return Search(target, measured, sizing.chosen)


def _stocks(sizing: Sizing, target: Target) -> list[Trial]:
    """Stocks up to well past the one chosen. They cost nothing more to solve."""
    chosen = int(sizing.chosen.setting["base_stock"])
    stock, top, trials = Stock(sizing.result), chosen * 3 // 2 + 3, []
    for level in range(0, top, top // _STOCKS + 1):
        figures = {name: getattr(stock, name)(level) for name in sizing.chosen.figures if hasattr(stock, name)}
        if target.metric.text in figures and level != chosen:
            margin = target.margin(figures[target.metric.text])
            trials.append(Trial({"base_stock": level}, figures, fails=("the target",), margin=margin))
    return [*trials, sizing.chosen]
