"""The figures of a queue, from a numerical method, a simulation, or a replay of a log."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from bulkq.errors import BulkqError, LimitError, ModelError, UnsupportedError
from bulkq.limits import RTOL
from bulkq.logs.log import Log
from bulkq.model import checks
from bulkq.model.arrivals import Clients
from bulkq.model.inputs import Initial
from bulkq.model.queue import Queue
from bulkq.planning.metrics import Metric
from bulkq.planning.stock import MEASURES, Stock
from bulkq.questions import asking as questions
from bulkq.questions.routes import reasonable_cost
from bulkq.results.distribution import Distribution
from bulkq.simulation.answers import ladder_for
from bulkq.simulation.intervals import Estimate
from bulkq.simulation.observed import Observed
from bulkq.simulation.questions import replay, simulate
from bulkq.simulation.refined import refined_number
from bulkq.simulation.stages import Ladder, as_run, deciding
from bulkq.solvers.registry import FIELDS, Ask

T = TypeVar("T")
SIMULATION = "simulation"
_REFUSALS = (LimitError, UnsupportedError)
FIRST_LENGTH = 1_000_000  # Once the default of `customers`, by which checkpoints name their judge.


@dataclass(frozen=True)
class Judge:
    """`method` is one that the questions take, or "replay" of the `log`.

    The seed is fixed, so that every setting meets the same random numbers. With `customers`, a run has that length
    whatever its precision.
    """

    method: str = "auto"
    tol: float | None = None
    initial: Initial = 0
    log: Log | None = None
    customers: int | None = None
    seed: int = 0
    rtol: float = RTOL

    def __post_init__(self) -> None:
        method = {"simulate": SIMULATION, "exact": "auto"}.get(self.method, self.method)
        checks.settle(self, method=method, seed=checks.seed(self.seed), rtol=checks.fraction(self.rtol, "rtol"))
        if method == "replay" and self.log is None:
            raise ModelError("a replay needs a log", "pass log=read_log(...)")

    @property
    def exact(self) -> bool:
        """Whether it tries the exact methods."""
        return self.method not in (SIMULATION, "replay")

    @property
    def options(self) -> list[Any]:
        """All but the log that its figures depend on. Checkpoints hold them, so `rtol` is named only if it counts."""
        if self.method not in ("any", SIMULATION):
            return [self.method, self.tol, self.initial, self.customers or FIRST_LENGTH, self.seed]
        precision = [self.rtol] if self.customers is None or self.rtol != RTOL else []
        return [self.method, self.tol, self.initial, self.customers, self.seed, *precision]

    def paced(self, old: Queue, new: Queue) -> "Judge":
        """With the log's arrivals sped up as much as those of `new` are over those of `old`."""
        before, after = old.arrivals.batch_rate, new.arrivals.batch_rate
        if self.log is None or before == after:
            return self
        if isinstance(old.arrivals, Clients) or isinstance(new.arrivals, Clients):
            raise ModelError("a log cannot stand for Clients that change", "leave out the log")
        factor = after / (before or self.log.batch_rate)
        return replace(self, log=replace(self.log, times=self.log.times / factor))


class Sourced(NamedTuple):
    """A `figure`, which is an `Estimate` if it was simulated.

    `source` has the method that made it, with the largest error of a probability behind it. The load has none.
    """

    figure: float
    source: dict[str, float]


def merged(sources: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """Each method once, in order, with its largest error."""
    errors: dict[str, float] = {}
    for source in sources:
        errors |= {method: max(error, errors.get(method, 0.0)) for method, error in source.items()}
    return errors


def with_ends(figures: Mapping[str, float]) -> dict[str, Any]:
    """As plain data. A simulated figure is followed by the ends of its interval, and by a mark if it is a limit."""
    plain: dict[str, Any] = {}
    for name, figure in figures.items():
        plain[name] = float(figure) if isinstance(figure, Estimate) else figure
        if isinstance(figure, Estimate):
            plain[f"{name}_low"], plain[f"{name}_high"] = map(float, figure.interval())
            plain |= {f"{name}_at_most": True} if figure.at_most else {}
    return plain


def _base_stock(metric: Metric, stock: float | None) -> int:
    """The one that a stock measure names, or else this one."""
    if (level := stock if metric.level is None else metric.level) is None:
        raise ModelError(f"{metric.name} needs a base stock", "vary base_stock", f"write {metric.name}(20)")
    return int(level)


def _replayable(metric: Metric) -> bool:
    return metric.question in ("steady", "load") and metric.name not in MEASURES


class _Asker:
    """What one method says of a queue. Each question is asked once, however many metrics need it."""

    def __init__(self, queue: Queue, judge: Judge, method: str) -> None:
        self.queue, self.judge, self.method = queue, judge, method
        self._known: dict[tuple[Any, ...], Any] = {}
        self._stock: Stock | None = None

    def result(self, metric: Metric) -> Any:
        """What the metric's question returns."""
        if self.method == "replay" and not _replayable(metric):
            raise UnsupportedError(f"a replay cannot measure {metric.text}", "use another method")
        if (asked := metric.asked) not in self._known:
            try:
                self._known[asked] = self._ask(metric)
            except _REFUSALS as refusal:
                self._known[asked] = refusal
        if isinstance(result := self._known[asked], BulkqError):
            raise result
        return result

    def _initial(self, metric: Metric) -> Initial:
        return self.judge.initial if metric.initial is None else metric.initial

    def _ask(self, metric: Metric) -> Any:
        queue, judge, question, initial = self.queue, self.judge, metric.question, self._initial(metric)
        if question == "load":
            return queue
        if self.method == "replay" and judge.log is not None:
            return replay(judge.log, queue, judge.seed)
        if metric.name == "clear" and not initial:
            raise ModelError(f"{metric.text} needs a backlog", "add 'from 50000', or give initial")
        level = metric.level or 0
        if metric.drained:  # It is no higher than the start, or the passage would be a rise.
            level = min(int(queue.servers) * queue.rule.max, *queue.starting_counts(initial))
        takes = {"transient": (metric.time, initial), "first_passage": (initial, level)}
        arguments = (initial,) if question == "settling_time" else takes.get(question, ())
        ask = getattr(questions, question)
        return ask(queue, *arguments, method=self.method, tol=judge.tol, rtol=judge.rtol, seed=judge.seed)

    def _field(self, metric: Metric) -> Any:
        result = self.result(metric)
        if metric.question in ("first_passage", "settling_time"):
            return result
        name = "number" if metric.name in MEASURES else "duration" if metric.name == "busy_period" else metric.name
        return getattr(result, name)

    def figure(self, metric: Metric, stock: float | None = None, limit: float | None = None) -> float:
        if metric.name not in MEASURES:
            return float(metric.of(self._field(metric)))
        level = _base_stock(metric, stock)
        self._stock = self._stock or Stock(self.result(metric))
        return float(getattr(self._stock, metric.name)(level))

    def error(self, metric: Metric) -> dict[str, float]:
        if metric.question == "load":
            return {}
        result, value = self.result(metric), self._field(metric)
        if not isinstance(value, Distribution):
            return {result.method: result.error}
        # A duration's moments come from the counts, so its probabilities need not be worked out for their error.
        by_counts = metric.statistic in ("mean", "std", "var") and not value.discrete and value is not result
        return {value.method: float(result.error if by_counts else value.error)}


class _Simulator(_Asker):
    """Its figures are estimates. Given a `limit`, a run ends as soon as the figure is clear of it."""

    def __init__(self, queue: Queue, judge: Judge) -> None:
        super().__init__(queue, judge, SIMULATION)
        self._limits: dict[Metric, float | None] = {}
        self._orders: Ladder | None = None

    def _ask(self, metric: Metric) -> Any:
        queue, judge = self.queue, self.judge
        if judge.customers is not None and metric.question == "transient":
            return simulate(queue, seed=judge.seed, times=metric.time, initial=self._initial(metric))
        if judge.customers is not None and metric.question == "steady":
            return simulate(queue, judge.customers, judge.seed)
        return super()._ask(metric)

    def figure(self, metric: Metric, stock: float | None = None, limit: float | None = None) -> float:
        if metric.question == "load":
            return self.queue.load
        if metric.statistic is None and metric.name not in MEASURES:
            # A result keeps a plain number as it was first read, so another precision needs another result.
            if self._limits.get(metric, limit) != limit:
                self._known.pop(metric.asked, None)
            self._limits[metric] = limit
        with nullcontext() if limit is None else deciding(limit):
            if metric.name in MEASURES:
                return self._stock_measure(metric, _base_stock(metric, stock))
            value = self._field(metric)
            figure = (
                value._estimate(metric.statistic or "", metric.point)
                if isinstance(value, Observed)
                else metric.of(value)
            )
        chance = metric.unit == "share" and isinstance(figure, Estimate)
        return figure.never_zero() if chance else figure  # type: ignore[attr-defined]

    def _stock_measure(self, metric: Metric, level: int) -> Estimate:
        def read(outcome: Any) -> Estimate:
            return Stock(outcome).estimate(metric.name, level)

        if self.judge.customers is not None:
            return read(self.result(metric)).never_zero()
        self.queue.require_stable()
        self._orders = self._orders or ladder_for("steady", self.queue, Ask(), self.judge.rtol, self.judge.seed)
        return refined_number(self._orders, read, rare=True)

    def error(self, metric: Metric) -> dict[str, float]:
        if metric.question == "load":
            return {}
        value = self._field(metric)
        if not isinstance(value, Distribution) and metric.question != "settling_time":
            value = self.result(metric).number
        with as_run():
            return {SIMULATION: float(value.error)}


class Answers:
    """A judge's answers about one queue. A stock measure that names no base stock of its own is at `stock`."""

    def __init__(self, queue: Queue, judge: Judge) -> None:
        self.queue, self.judge = queue, judge
        self._simulator, self._replay = _Simulator(queue, judge), _Asker(queue, judge, "replay")
        first = "auto" if judge.method == "any" else judge.method
        self._first = {SIMULATION: self._simulator, "replay": self._replay}.get(first) or _Asker(queue, judge, first)
        self._simulated: set[tuple[Any, ...]] = set()

    def _from_best(self, metric: Metric, get: Callable[[_Asker], T]) -> T:
        """The order under "any" is that of the questions, but figure by figure: a mean may be cheap if a law is not."""
        if self.judge.method != "any":
            return get(self._first)
        with suppress(*_REFUSALS), reasonable_cost(self.judge.tol):
            return get(self._first)
        self._simulated.add(metric.asked)
        try:
            return get(self._simulator)
        except _REFUSALS:
            with suppress(*_REFUSALS):
                return get(_Asker(self.queue, self.judge, "auto"))
            raise

    def figure(self, metric: Metric, stock: float | None = None) -> float:
        return self._from_best(metric, lambda source: source.figure(metric, stock))

    def read(self, metric: Metric, stock: float | None = None, limit: float | None = None) -> Sourced:
        """The figure and its source. With a `limit`, a simulated figure need only show on which side of it it lies."""
        return self._from_best(
            metric, lambda source: Sourced(source.figure(metric, stock, limit), source.error(metric))
        )

    def replayed(self, metric: Metric) -> float | None:
        """The figure under the judge's log, if it has one that can measure it and is not already doing the judging."""
        if self.judge.log is None or self.judge.method == "replay" or not _replayable(metric):
            return None
        return self._replay.figure(metric)

    def result(self, metric: Metric) -> Any:
        """What the metric's question returns. Under "any", one with an answer for every field."""
        result = self._from_best(metric, lambda source: source.result(metric))
        if self.judge.method != "any" or result.method == SIMULATION:
            return result
        usual = FIELDS[metric.question] if hasattr(result, "fields") else ()
        lacking = any(name not in result.fields for name in usual if name != "abandonment")
        if lacking or metric.asked in self._simulated:
            return _Asker(self.queue, self.judge, "any").result(metric)
        return result
