"""The figures of a queue, from a numerical method, a simulation, or a replay of a log."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bulkq.errors import ModelError, UnsupportedError
from bulkq.logs.log import Log
from bulkq.model.inputs import Initial
from bulkq.model.queue import Queue
from bulkq.planning.metrics import Metric
from bulkq.planning.stock import MEASURES, Stock
from bulkq.questions import asking as questions
from bulkq.results.distribution import Distribution
from bulkq.simulation.questions import replay, simulate


@dataclass(frozen=True)
class Judge:
    """`method` is "simulation", "replay" (of the `log`), or else is passed to the numerical questions.

    The seed is fixed, so that every setting meets the same random numbers.
    """

    method: str = "auto"
    tol: float | None = None
    initial: Initial = 0
    log: Log | None = None
    customers: int = 1_000_000
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", {"simulate": "simulation", "exact": "auto"}.get(self.method, self.method))
        if self.method == "replay" and self.log is None:
            raise ModelError("a replay needs a log", "pass log=read_log(...)")

    @property
    def exact(self) -> bool:
        return self.method not in ("simulation", "replay")

    def paced(self, old: Queue, new: Queue) -> "Judge":
        """With the log's arrivals sped up as much as those of `new` are over those of `old`."""
        before, after = old.arrivals.batch_rate, new.arrivals.batch_rate
        if self.log is None or before == after:
            return self
        factor = after / (before or self.log.batch_rate)
        return replace(self, log=replace(self.log, times=self.log.times / factor))

    def takes(self, metric: Metric) -> bool:
        able = {"simulation": ("steady", "transient", "load"), "replay": ("steady", "load")}
        return self.exact or (metric.question in able[self.method] and metric.name not in MEASURES)


def merged(sources: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """Each method once, in order, with its largest error."""
    errors: dict[str, float] = {}
    for source in sources:
        errors |= {method: max(error, errors.get(method, 0.0)) for method, error in source.items()}
    return errors


class Answers:
    """A judge's answers about one queue. Each question is asked once, however many metrics need it."""

    def __init__(self, queue: Queue, judge: Judge) -> None:
        self.queue, self.judge = queue, judge
        self._known: dict[tuple[Any, ...], Any] = {}
        self._stock: Stock | None = None
        self._replay: Answers | None = None

    def result(self, metric: Metric) -> Any:
        """What the metric's question returns."""
        if not self.judge.takes(metric):
            raise UnsupportedError(f"a {self.judge.method} cannot measure {metric.text}", "use a numerical method")
        passage = metric.level if metric.question == "first_passage" else None
        if (key := (metric.question, metric.time, metric.initial, passage)) not in self._known:
            self._known[key] = self._ask(metric, self.judge.initial if metric.initial is None else metric.initial)
        return self._known[key]

    def _ask(self, metric: Metric, initial: Initial) -> Any:
        queue, judge, question = self.queue, self.judge, metric.question
        if question == "load":
            return queue
        if judge.method == "replay" and judge.log is not None:
            return replay(judge.log, queue, judge.seed)
        if judge.method == "simulation" and question == "transient":
            return simulate(queue, seed=judge.seed, times=metric.time, initial=initial)
        if judge.method == "simulation":
            return simulate(queue, judge.customers, judge.seed)
        if metric.name == "clear" and not initial:
            raise ModelError(f"{metric.text} needs a backlog", "add 'from 50000', or give initial")
        takes = {"transient": (metric.time, initial), "first_passage": (initial, metric.level or 0)}
        arguments = (initial,) if question == "settling_time" else takes.get(question, ())
        return getattr(questions, question)(queue, *arguments, method=judge.method, tol=judge.tol)

    def _field(self, metric: Metric) -> Any:
        result = self.result(metric)
        if metric.question in ("first_passage", "settling_time"):
            return result
        return getattr(result, "duration" if metric.name == "busy_period" else metric.name)

    def figure(self, metric: Metric, stock: float | None = None) -> float:
        """The value of a metric. A stock measure that names no base stock of its own is at this one."""
        if metric.name not in MEASURES:
            return metric.of(self._field(metric))
        if (level := stock if metric.level is None else metric.level) is None:
            raise ModelError(f"{metric.name} needs a base stock", "vary base_stock", f"write {metric.name}(20)")
        self._stock = self._stock or Stock(self.result(metric))
        return float(getattr(self._stock, metric.name)(int(level)))

    def replayed(self, metric: Metric) -> float | None:
        """The figure under the judge's log, if it has one that can measure it and is not already doing the judging."""
        if self.judge.log is None or self.judge.method == "replay":
            return None
        self._replay = self._replay or Answers(self.queue, replace(self.judge, method="replay"))
        return self._replay.figure(metric) if self._replay.judge.takes(metric) else None

    def source(self, metric: Metric) -> dict[str, float]:
        """The method that made the figure, with the largest error of a probability behind it. The load has none."""
        if metric.question == "load":
            return {}
        result = self.result(metric)
        value = result.number if metric.name in MEASURES else self._field(metric)
        if not isinstance(value, Distribution):
            return {result.method: result.error}
        # A duration's moments come from the counts, so its probabilities need not be worked out for their error.
        by_counts = metric.statistic in ("mean", "std", "var") and not value.discrete and value is not result
        return {value.method: float(result.error if by_counts else value.error)}

    def cautious(self, metric: Metric, upper: bool, stock: float | None = None) -> float:
        """The figure; from a simulation, the `upper` or lower end of its 95% interval."""
        if self.judge.method != "simulation" or metric.question == "load" or metric.statistic in ("std", "var"):
            return self.figure(metric, stock)
        which = [part for part in (metric.statistic, metric.point) if part is not None]
        return float(self._field(metric).interval(*which)[upper])
