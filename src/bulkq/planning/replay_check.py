"""Sets a model's long run beside a replay of the log that it came from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bulkq.errors import LimitError, UnsupportedError
from bulkq.logs.log import Log
from bulkq.logs.samples import stretches
from bulkq.model.features import ANY_CLIENTS, DEPLOYED, Scope
from bulkq.model.queue import Queue
from bulkq.results.kinds import Steady
from bulkq.results.tabular import with_interval
from bulkq.simulation.finished import finished_field
from bulkq.simulation.intervals import Estimate
from bulkq.simulation.outcome import Outcome
from bulkq.simulation.questions import replay, simulate
from bulkq.simulation.stages import as_run
from bulkq.units import format_duration

# The log must be able to stand in for the model's arrivals, with nothing else changed.
_SCOPE = Scope(DEPLOYED - ANY_CLIENTS)
_SEED = 0  # Fixed, so that an exact answer comes with the same check each time.
_SHARES = ("loss", "abandonment")
_FIELDS = ("wait", "sojourn", "number", *_SHARES)
MOST_CUSTOMERS = 30_000_000
_FEWEST_BATCHES = 10_000  # In a sample of a log. Shorter stretches would cut its bursts apart.
_MATERIAL = 1.2
_LONG = 300_000  # Customers.
_RUNS = 20
_SPREADS = 3.0


@dataclass(frozen=True)
class Pair:
    """One statistic by the `model` (NaN if it has none) and by the `replay`. A simulated one is an `Estimate`.

    It `differs` if the two are more than a fifth apart and chance does not explain it.
    """

    field: str
    statistic: str | None
    model: float
    replay: float
    differs: bool = False

    @property
    def name(self) -> str:
        return f"{self.field}.{self.statistic}" if self.statistic else self.field

    @property
    def ratio(self) -> float:
        """The model's figure over the replay's. It is NaN if either is only an upper limit."""
        if _unseen(self.model) or _unseen(self.replay):
            return math.nan
        return self.model / self.replay if self.replay else 1.0 if self.model == 0 else self.model * math.inf


@dataclass(frozen=True)
class ReplayCheck:
    """The `pairs` from a replay, its `outcome`, and `notes` on it."""

    pairs: list[Pair]
    outcome: Outcome
    notes: list[str]
    whole: bool  # The log was short enough to be replayed in full.
    keeps_ties: bool  # The replay has ties that the fit took for the clock's rounding, and spread.

    @property
    def agrees(self) -> bool | None:
        """None if nothing could be compared."""
        compared = [not pair.differs for pair in self.pairs if not math.isnan(pair.model)]
        return all(compared) if compared else None

    @property
    def warning(self) -> str | None:
        """The difference that matters most, in words."""
        if not (differing := [pair for pair in self.pairs if pair.differs]):
            return None
        worst = max(differing, key=lambda pair: (pair.field == "sojourn", abs(_excess(pair, self.outcome.queue))))
        hopeful = _excess(worst, self.outcome.queue) < 0
        write = format_duration if worst.field in ("wait", "sojourn") else "{:.4g}".format
        model, seen = (
            with_interval(x, write) if isinstance(x, Estimate) else write(x) for x in (worst.model, worst.replay)
        )
        by = "the simulated model" if isinstance(worst.model, Estimate) else "the model"
        others = f" ({len(differing) - 1} more figures differ)" if len(differing) > 2 else ""
        verdict = f"The model is too {'hopeful' if hopeful else 'gloomy'} for this traffic: trust the replay"
        if self.keeps_ties and hopeful:
            verdict = "The replay keeps the ties that the fit spread, which lengthens its waits: export finer times"
        return (
            f"the model and the replay of the log differ: {' '.join(filter(None, (worst.statistic, worst.field)))} is "
            f"{model} by {by} and {seen} in the replay{others}. {verdict}"
        )


def check_by_replay(
    log: Log,
    queue: Queue,
    result: Steady | Outcome | None = None,
    percentiles: Sequence[float] = (50, 90, 95, 99),
    fields: Sequence[str] | None = None,
) -> ReplayCheck:
    """Replay the log through `queue`, and compare with `result`, its steady state; None if it has none.

    It compares wait, sojourn, number, loss and abandonment, or those of them that are among `fields`. A simulated
    `result` is read as it has been run. If there can be no replay, a `LimitError` or an `UnsupportedError` says why.
    """
    if obstacle := _SCOPE.obstacle(queue):
        raise UnsupportedError(obstacle)
    if queue.schedule and not queue.schedule.period:
        result = None  # The long run of its last rate does not stand for the log.
    customers, notes = int(log.sizes.sum()), []
    if customers > MOST_CUSTOMERS:
        batches = len(log.times) * MOST_CUSTOMERS // customers
        if batches < _FEWEST_BATCHES:
            raise LimitError(f"the log's {customers:,} customers would take long. Use replay")
        rows = stretches(len(log.times) - 1, batches).ravel() + 1
        times = np.cumsum(log.times[rows] - log.times[rows - 1])
        log = Log(times - times[0], log.sizes[rows])
        notes.append(f"The replay is of evenly spread stretches: {log.sizes.sum() / customers:.0%} of the log")
    outcome = replay(log, queue, _SEED)
    statistics: list[str | None] = ["mean", *(f"p{level:.12g}" for level in percentiles)]
    names = [name for name in fields or () if name in _FIELDS] or _FIELDS
    wanted = {name: [None] if name in _SHARES else statistics for name in names if name in outcome.fields}
    with as_run():
        pairs = [
            Pair(name, statistic, _read(result, name, statistic), _read(outcome, name, statistic))
            for name in wanted
            for statistic in wanted[name]
        ]
    apart = [pair for pair in pairs if abs(_excess(pair, queue)) > math.log(_MATERIAL)]
    differing = _beyond_noise(apart, queue, outcome.customers)
    if apart and not differing:
        notes.append("Some figures are over a fifth apart, but a log of this length varies that much")
    pairs = [replace(pair, differs=pair in differing) for pair in pairs]
    keeps_ties = queue.arrivals.sizes.fixed == 1 and bool(log.sizes.mean() > 1.02)
    return ReplayCheck(pairs, outcome, notes, customers <= MOST_CUSTOMERS, keeps_ties)


def _read(result: Steady | Outcome | None, name: str, statistic: str | None) -> float:
    if result is None or name not in result.fields:
        return math.nan
    try:
        value = finished_field(result, name) if isinstance(result, Outcome) else getattr(result, name)
        if statistic is not None:
            value = value.mean() if statistic == "mean" else value.ppf(float(statistic[1:]) / 100)
        return value if isinstance(value, Estimate) else float(value)
    except (LimitError, UnsupportedError):
        return math.nan


def _unseen(figure: float) -> bool:
    return isinstance(figure, Estimate) and figure.at_most


def _size(figure: float, field: str, queue: Queue) -> float:
    """The log of what was seen, plus a trifle: a wait well under a service, or a few customers, matter to nobody."""
    trifles = {"number": 5.0, "wait": queue.law().mean / 4, **dict.fromkeys(_SHARES, 1e-4)}
    return math.log((0.0 if _unseen(figure) else figure) + trifles.get(field, 1e-9 * queue.law().mean))


def _excess(pair: Pair, queue: Queue) -> float:
    """Of the model over the replay."""
    return _size(pair.model, pair.field, queue) - _size(pair.replay, pair.field, queue)


def _overlap(pair: Pair) -> bool:
    lows, highs = zip(
        *(x.interval() if isinstance(x, Estimate) else (x, x) for x in (pair.model, pair.replay)), strict=True
    )
    return bool(max(lows) <= min(highs))


def _beyond_noise(pairs: list[Pair], queue: Queue, customers: int) -> list[Pair]:
    """Those whose replay lies outside the spread of the model's own runs of that length.

    A short replay's intervals are too narrow, as it has not met the rare long queues. A long one's will do.
    """
    outside = [pair for pair in pairs if not _overlap(pair)]
    if not pairs or customers > _LONG:
        return outside
    try:
        runs = [simulate(queue, customers, _SEED + 1 + run) for run in range(_RUNS)]
    except LimitError:
        return outside
    found = []
    for pair in pairs:
        with as_run():
            values = np.array([_size(_read(run, pair.field, pair.statistic), pair.field, queue) for run in runs])
        seen = _size(pair.replay, pair.field, queue)
        if abs(seen - values.mean()) > _SPREADS * values.std(ddof=1) and not values.min() <= seen <= values.max():
            found.append(pair)
    return found
