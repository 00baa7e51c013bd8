"""`size`: the cheapest setting that meets the targets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

from bulkq.errors import ModelError
from bulkq.limits import RTOL
from bulkq.logs.log import Log
from bulkq.model import checks
from bulkq.model.inputs import Initial, Time
from bulkq.model.queue import Queue, checked_queue
from bulkq.planning.batch_search import MAX, RATE, TIMEOUT, BatchSearch
from bulkq.planning.clearing import as_meant
from bulkq.planning.findings import described, failure, notes_on
from bulkq.planning.judging import SIMULATION, Judge
from bulkq.planning.metrics import Target, parse_metric, parse_metrics, parse_targets
from bulkq.planning.ranges import range_for, within
from bulkq.planning.reach import Reach, require_met_alone
from bulkq.planning.search import SEARCHABLE, cheapest, digits
from bulkq.planning.settings import ALIASES, SETTINGS, require_open, setting_name, spelled
from bulkq.planning.stock import MEASURES
from bulkq.planning.trials import Trial, Trials
from bulkq.results.durations import Duration
from bulkq.results.kinds import BusyPeriod, Steady, Transient
from bulkq.results.record import Figure
from bulkq.results.tabular import Row, Tabular
from bulkq.simulation.outcome import Outcome
from bulkq.solvers.registry import COUNT_TOLERANCE, Ask
from bulkq.units import parse_duration, parse_rate

Objective: TypeAlias = Literal["utilization", "load"]
Between: TypeAlias = Sequence[Time | str] | Mapping[str, Sequence[Time | str]]
COUNTED = ("buffer", "servers", "replicas", "arrivals.count", "base_stock", MAX)
_VARIED = (*COUNTED, "service.mean", "service.rate", RATE, "patience.mean", "batching", TIMEOUT)
_SHORT = {"service": "service.mean", "arrivals": RATE, "stock": "base_stock", "patience": "patience.mean"}
_RELATIVE = ("loss", "number", "waiting", "at_service_start")  # These keep their digits however small they are.
_CHARTED = 6  # Settings that make a chart.
_STOCK, _USE = parse_metrics(["fill_rate", "backorders", "on_hand"]), [parse_metric("utilization")]


@dataclass(frozen=True)
class Sizing(Tabular):
    """The setting that `size` found. Under a base stock, `fill_rate`, `backorders` and `on_hand` are attributes too.

    Args:
        value: The setting; a dict if several vary.
        queue: The queue that has it.
        result: That queue's answer to the first target's question.
        method: What judged it, with commas between several.
        targets: As they were written.
        chosen: The setting with its figures.
        neighbours: The settings beside it.
        trials: All that were tried.
        notes: Doubts, such as a cheaper setting that could not be solved.

    >>> import bulkq as bq
    >>> found = bq.size(bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1)), "buffer", "loss <= 0.01")
    >>> found.queue.buffer, round(found.chosen.figures["loss"], 4)
    (5, 0.0079)
    """

    value: float | dict[str, float]
    queue: Queue = field(repr=False)
    result: Steady | Transient | BusyPeriod | Outcome | Duration | Figure = field(repr=False)
    method: str
    targets: tuple[str, ...]
    chosen: Trial
    neighbours: tuple[Trial, ...]
    trials: tuple[Trial, ...] = field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def neighbour(self) -> Trial | None:
        """The setting beside this one that fails, if there is one."""
        return next((trial for trial in self.neighbours if not trial.passes), None)

    def _table_title(self) -> str:
        verb = "meets" if self.chosen.meets else "may meet"
        return f"{described(self.chosen.setting)} {verb} {' and '.join(self.targets)}, by {self.method}"

    def _table_rows(self, brief: bool) -> list[Row]:
        if not brief:
            return [trial.row for trial in self.trials]
        trials = (self.chosen, *self.neighbours)
        return [{**trial.cells, "meets": trial.meets, "reason": trial.shortcoming} for trial in trials]

    if TYPE_CHECKING:  # With `__getattr__` in sight, a checker would accept any name.
        fill_rate = order_fill_rate = backorders = on_hand = 0.0
    else:

        def __getattr__(self, name: str) -> float:
            if name in MEASURES and name in self.chosen.figures:
                return self.chosen.figures[name]
            raise AttributeError(f"a sizing has no attribute {name!r}")


def _stocked(targets: Sequence[Target]) -> bool:
    return any(target.metric.name in MEASURES and target.metric.level is None for target in targets)


def _tolerance(queue: Queue, targets: Sequence[Target], timed: bool) -> float | None:
    """One that is small beside the rarest chance in a target, if the usual one is not. Zero cannot be confirmed."""
    needs = []
    for target in targets:
        if (chance := target.chance) is None:
            continue
        metric = target.metric
        settled = metric.question == "steady" and not queue.schedule
        relative = settled and metric.name in _RELATIVE and metric.statistic != "cdf"
        if chance < (1e-100 if relative else 1e-11):
            cause = f"{target.text} asks for more certainty than can be computed"
            raise ModelError(cause, "allow a chance such as 1e-9")
        usual = (1e-5 if timed else Ask().duration_tol(queue)) if metric.timed else COUNT_TOLERANCE
        needs += [chance / 100] if not relative and chance / 100 < usual * (1 - 1e-9) else []
    return min(needs, default=None)


def varied(vary: Any, targets: Sequence[Target]) -> tuple[str, ...]:
    """The full names of the settings to vary."""
    words = vary.split(",") if isinstance(vary, str) else vary
    if not isinstance(words, Sequence) or not words:
        raise ModelError(f"vary names a setting such as 'buffer', not {vary!r}")
    full = [_SHORT.get(str(word).strip(), ALIASES.get(spelled(word), spelled(word))) for word in words]
    if unsought := [name for name in full if name in SETTINGS and name not in _VARIED]:
        raise ModelError(f"size cannot vary {unsought[0]}", "compare its values in a sweep")
    found = {setting_name(_SHORT.get(str(word).strip(), word), _VARIED) for word in words}
    names = tuple(sorted(found - {"batching"} | ({MAX, TIMEOUT} if "batching" in found else set())))
    if len(names) > 1 and names != (MAX, TIMEOUT):
        raise ModelError(f"only {MAX} and {TIMEOUT} can vary together", "size one setting, and sweep the others")
    if names == ("base_stock",) and not _stocked(targets):
        raise ModelError(f"a base stock needs a target on {', '.join(MEASURES)}, as in fill_rate >= 95%")
    if names != ("base_stock",) and _stocked(targets):
        raise ModelError("that target needs a base stock", "vary base_stock", "name one, as in fill_rate(20) >= 95%")
    return names


def _bounds(names: tuple[str, ...], between: Any) -> dict[str, tuple[float, float]]:
    if between is None:
        return {}
    if not isinstance(between, Mapping) and len(names) > 1:
        raise ModelError(f"with two settings, between names each: {{'{MAX}': (1, 64)}}")
    bounds = {}
    for key, pair in between.items() if isinstance(between, Mapping) else [(names[0], between)]:
        name = setting_name(_SHORT.get(key, key), names)
        if isinstance(pair, str) or not isinstance(pair, Sequence) or len(pair) != 2:
            raise ModelError(f"between takes the lowest and highest {name}, as in (1, 64), not {pair!r}")
        read = checks.whole if name in COUNTED else parse_rate if name.endswith("rate") else _time
        bounds[name] = low, high = read(pair[0], f"the lowest {name}"), read(pair[1], f"the highest {name}")
        if low > high:
            raise ModelError(f"between gives {name} from {low:g} to {high:g}", "put the lower first")
    return bounds


def _time(given: Any, field: str) -> float:
    return parse_duration(given, field) if isinstance(given, str) else checks.duration(given, field)


def size(
    queue: Queue,
    vary: str | Sequence[str],
    target: str | Sequence[str],
    *,
    objective: Objective | None = None,
    between: Between | None = None,
    initial: Initial = 0,
    method: str = "auto",
    tol: float | None = None,
    log: Log | None = None,
    customers: int | None = None,
    seed: int = 0,
    rtol: float = RTOL,
) -> Sizing:
    """The cheapest setting that meets every target; else a `TargetError`.

    Args:
        queue: It may be unstable to begin with.
        vary: "buffer", "base_stock", "servers" or "replicas" for the smallest, "service" for the slowest, or
            "arrivals.rate" or "clients" for the most. Or "patience", "batching.max", "batching.timeout", or
            "batching" for the last two.
        target: One or more, such as "loss <= 1e-6" or "sojourn.p99 <= 50ms".
        objective: For batching, the least "utilization" (the default) or the most "load".
        between: The lowest and highest value to try; with two settings, a dict of such pairs.
        initial: The number present at time 0, for targets that do not give their own.
        method: "auto" or the name of an exact method; "simulation"; "any", which simulates each figure that has no
            exact method at a reasonable cost; or "replay" of the `log`.
        tol: For the numerical method. By default it is tightened to suit the rarest chance in a target.
        log: With any method but "replay", a setting has to meet the targets in a replay of this log as well.
        customers: The length of each simulated long run. By default a run goes on until it decides its setting.
        seed: Every setting is simulated from this one.
        rtol: How near its figures the chosen setting is simulated, and how near a rate or a time is found. At the
            default, a setting that is clear of its limits gets a modest run at most.

    >>> import bulkq as bq
    >>> bq.size(bq.Queue(bq.Poisson(0.8), bq.Erlang(2, mean=1)), "buffer", "loss <= 1e-6").value
    41
    """
    return sized(queue, vary, target, Judge(method, tol, initial, log, customers, seed, rtol), objective, between)


def sized(
    queue: Queue,
    vary: str | Sequence[str],
    target: str | Sequence[str],
    judge: Judge,
    objective: Objective | None = None,
    between: Between | None = None,
    charted: bool = False,
) -> Sizing:
    """As `size`. If it is to be `charted`, a few more counts are tried around the chosen one."""
    targets = parse_targets(target)
    SEARCHABLE.require(checked_queue(queue), "the search for a setting", "try each with a sweep")
    if queue.servers == math.inf and vary in ("servers", "buffer") and _stocked(targets):
        vary = "base_stock"  # Those are the stock's parts in the queue that stands for it.
    names = varied(vary, targets)
    targets = [replace(target, metric=as_meant(target.metric, queue, names)) for target in targets]
    if judge.exact and judge.tol is None:
        judge = replace(judge, tol=_tolerance(queue, targets, TIMEOUT in names))
    batching, bounds = names[0] in (MAX, TIMEOUT), _bounds(names, between)
    if objective is not None and checks.choice(objective, "objective", get_args(Objective)) and not batching:
        raise ModelError(f"objective is for batching: {names[0]} is simply made as cheap as it can be")
    if objective == "load" or RATE in names:
        require_open(queue.arrivals)
    if judge.method != "replay" and names != ("base_stock",):  # A log ends, so the long run does not bind it.
        Reach(queue, (*names, *[RATE] * (objective == "load")), bounds).check(targets)
        if names == ("replicas",):
            require_met_alone(queue, targets, judge)
    trials = Trials(queue, targets, judge, extra=_STOCK if names == ("base_stock",) else _USE if batching else [])
    chosen, neighbours = _search(names, trials, objective or "utilization", bounds)
    answers = trials.answers(chosen.setting)
    result = answers.result(next((t.metric for t in targets if t.metric.question != "load"), _USE[0]))
    if charted and names[0] in ("buffer", "servers", "replicas", "arrivals.count"):
        _try_around(chosen, trials, bounds.get(names[0], (0, math.inf)))
    methods = [*chosen.methods, *[SIMULATION] * any(trial.rtol > 0 for trial in (chosen, *neighbours))]
    return Sizing(
        value=chosen.setting[names[0]] if len(chosen.setting) == 1 else dict(chosen.setting),
        queue=answers.queue,
        result=result,
        method=(", ".join(dict.fromkeys(methods)) or result.method) if judge.exact else judge.method,
        targets=tuple(target.text for target in targets),
        chosen=chosen,
        neighbours=tuple(neighbours),
        trials=tuple(trials.made.values()),
        notes=(*notes_on(chosen, neighbours, trials), *(getattr(result, "warnings", ()) if chosen.rtol else ())),
    )


def _search(
    names: tuple[str, ...], trials: Trials, objective: str, bounds: Mapping[str, tuple[float, float]]
) -> tuple[Trial, list[Trial]]:
    """The chosen setting and its neighbours. If a longer run overturns the choice, the search goes on without it."""
    while True:
        search = BatchSearch(trials, names, objective, bounds) if names[0] in (MAX, TIMEOUT) else None
        chosen, neighbours = (search.run(), []) if search else _along(names[0], trials, bounds.get(names[0]))
        if chosen is None:
            raise failure(names, trials)
        if (chosen := trials.refined(chosen.setting)).passes:
            return chosen, search.neighbours(chosen) if search else neighbours


def _along(name: str, trials: Trials, bounds: tuple[float, float] | None) -> tuple[Trial | None, list[Trial]]:
    span = range_for(name, trials)
    good, bad = cheapest(within(span, *bounds) if bounds else span, lambda value: trials({name: value}))
    if good is None or bad is None:
        return None if good is None else trials({name: good}), []
    # The last digit of an exact search would show no difference.
    if name not in COUNTED and abs(bad - good) < good / 100 and not trials({name: good}).rtol:
        further = trials({name: digits(3)(good * (1.01 if bad > good else 0.99))})
        bad = bad if further.passes or further.error else further.setting[name]
    return trials({name: good}), [trials({name: bad})]


def _try_around(chosen: Trial, trials: Trials, bounds: tuple[float, float]) -> None:
    """A search for a count may end after a trial or two, which would make no chart."""
    ((name, value),) = chosen.setting.items()
    low, high, step = max(bounds[0], 1), bounds[1], max(int(value) // 10, 1)
    with trials.roughly():
        for count in (value + away * step for away in (1, 2, -2, 3, -3, 4, 5)):
            if low <= count <= high and sum(bool(trial.figures) for trial in trials.made.values()) < _CHARTED:
                trials({name: count})
