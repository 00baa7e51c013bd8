"""Finds the methods, and puts the right ones to work on a question."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from difflib import get_close_matches
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bulkq.errors import BulkqError, LimitError, Message, ModelError, Remedy, UnsupportedError
from bulkq.lazy import Once
from bulkq.limits import require_error
from bulkq.model.checks import FrozenDict
from bulkq.model.features import F, Scope, has, unknown_part
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats, Ints
from bulkq.results.distribution import Computed
from bulkq.results.recipe import Recipe
from bulkq.results.record import COUNTS, Result
from bulkq.solvers import heavy_tails
from bulkq.solvers.reduction import as_given, reduced

R = TypeVar("R", bound=Result)
Makers = dict[str, Callable[[], Any]]
COUNT_TOLERANCE = 1e-10
# Each has a module `methods`, with a list `METHODS`.
_PACKAGES = (
    *("branching", "crommelin", "embedded", "erlang_loss", "geometric", "infinite_server", "next_fit", "papers"),
    *("markov", "markov.discrete", "markov.passage", "pollaczek_khinchine", "wiener_hopf"),
)
FIELDS = {
    "steady": (
        *("number", "waiting", "utilization", "throughput", "loss", "abandonment"),
        *("wait", "batch_wait", "sojourn", "served_batch", "at_service_start"),
    ),
    "transient": ("number", "waiting", "utilization", "throughput", "loss", "abandonment", "wait", "batch_wait"),
    "at_arrival": ("number", "waiting", "loss", "abandonment", "wait", "batch_wait"),
    "busy_period": ("duration", "batches", "customers"),
    "first_passage": ("time",),
    "settling_time": ("time",),
}


class Ask(NamedTuple):
    """The arguments of a question, checked. `axis` holds its times or arrival numbers, ascending and distinct."""

    tol: float | None = None
    axis: Floats = np.zeros(1)
    initial: Mapping[int, float] = FrozenDict({0: 1.0})
    tail: float | None = None
    elapsed: float = 0.0
    level: int = 0
    within: float = 0.01
    in_cycle: bool = False  # The times are those of the long-run cycle of a schedule.

    @property
    def count_tol(self) -> float:
        return self.tol or COUNT_TOLERANCE

    def duration_tol(self, queue: Queue) -> float:
        smooth = all(law.phase_type is not None for law in queue.laws) and not has(queue, F.OLDEST_TIMER)
        return self.tol or (1e-8 if smooth else 1e-5)

    def chain_tol(self, queue: Queue) -> float:
        """For the counts. Under the "oldest" timer they rest on the law of a duration."""
        return self.duration_tol(queue) if has(queue, F.OLDEST_TIMER) else self.count_tol


def first_obstacle(reasons: Mapping[str, object]) -> str | None:
    """The first of these reasons that holds."""
    return next((reason for reason, holds in reasons.items() if holds), None)


@dataclass(frozen=True)
class Solution:
    """A way to make each field, and the error in the probabilities of counts.

    A method that takes its moments from a truncated law gives the `depth` of the cut: the chance of the batch sizes
    and service times that it leaves out.
    """

    makers: Mapping[str, Callable[[], Any]]
    error: float
    depth: float = 0.0


@dataclass(frozen=True, eq=False)
class Method:
    """One route to the answer of one question.

    It takes the queues in its `scope`, unless `refuses` names something else in the way, such as a load out of its
    range. It gives every field, or `only` some, and `lacks` names what keeps a field from one queue. No work gets its
    error below `least_error`.
    `method="auto"` tries the lowest `rank` first, and never a method whose rank is None. A rank may be a function of
    the queue and the field. A `specialist` only speeds up another method, so `auto` does not quote its obstacle.
    """

    name: str
    question: str
    scope: Scope
    solve: Callable[[Queue, Ask], Solution]
    _: KW_ONLY
    only: tuple[str, ...] = ()
    rank: float | Callable[[Queue, str], float] | None = None
    refuses: Callable[[Queue, Ask], str | None] = lambda queue, ask: None
    lacks: Callable[[Queue], Mapping[str, str]] = lambda queue: {}
    least_error: Callable[[Queue], float] = lambda queue: 0.0
    specialist: bool = False

    @property
    def fields(self) -> tuple[str, ...]:
        return self.only or FIELDS[self.question]

    def obstacle(self, queue: Queue, ask: Ask) -> str | None:
        return self.scope.obstacle(queue) or self.refuses(queue, ask)

    def place(self, queue: Queue, name: str) -> float:
        return self.rank(queue, name) if callable(self.rank) else self.rank or 0.0


@cache
def methods(question: str) -> list[Method]:
    """The methods for a question, by name."""
    modules = [import_module(f"bulkq.solvers.{package}.methods") for package in _PACKAGES]
    offered = [method for module in modules for method in module.METHODS if method.question == question]
    return sorted(offered, key=lambda method: method.name)


def _named(question: str, name: str) -> list[Method]:
    known = methods(question)
    named = [method for method in known if (method.rank is not None if name == "auto" else method.name == name)]
    if not named:
        names = ["auto", "any", "simulation", *dict.fromkeys(method.name for method in known)]
        hint = "".join(f" (did you mean {near!r}?)" for near in get_close_matches(str(name), names, 1))
        raise ModelError(f"method {name!r} does not answer {question}{hint}", f"choose from {', '.join(names)}")
    return named


def obstacles(question: str, queue: Queue, ask: Ask, name: str = "auto") -> str | None:
    """Why no method of this name applies, in the words of those that are nearest to it. None if one does."""
    known = _named(question, name)
    try:
        single = reduced(question, queue)
    except LimitError as error:
        return error.cause
    found = {method: method.obstacle(single, ask) for method in known}
    if not all(found.values()):
        return None

    def fitness(method: Method) -> tuple[bool, bool, int]:
        return has(single, *method.scope.needs), not method.specialist, len(method.scope.needs)

    best = max(map(fitness, found))
    named = {why: f"{method.name}: {why}" for method, why in found.items() if fitness(method) == best}
    reasons = named.values() if len(named) > 1 and name == "auto" else map(str, named)
    return as_given("; ".join(reasons), queue, single)


def _ways_out(question: str, queue: Queue, ask: Ask) -> Iterator[str]:
    if question == "steady" and queue.schedule and not obstacles("transient", queue, ask):
        yield from ("give the schedule a period", Remedy.TRANSIENT)
    yield Remedy.SIMULATE


def candidates(question: str, queue: Queue, ask: Ask, name: str) -> list[Method]:
    """The methods to try on the `reduced` queue, in order. There is at least one, or the question is refused."""
    return _able(question, queue, reduced(question, queue), ask, name)


def _able(question: str, queue: Queue, single: Queue, ask: Ask, name: str) -> list[Method]:
    if able := [method for method in _named(question, name) if method.obstacle(single, ask) is None]:
        return sorted(able, key=lambda method: method.place(single, FIELDS[question][0]))
    why = obstacles(question, queue, ask, name)
    if name == "auto":
        cause, ways = f"no numerical method answers {question} here ({why})", tuple(_ways_out(question, queue, ask))
    else:
        cause, ways = f"method {name!r} does not apply, as {why}", (Remedy.AUTO, Remedy.SIMULATE)
    raise UnsupportedError(cause, "leave it out" if unknown_part(queue) else ways)


class _Attempts:
    """Solves by each method at most once, and moves on to the next when one meets a limit."""

    def __init__(self, queue: Queue, ask: Ask) -> None:
        self.queue, self.ask = queue, ask
        self._outcomes: dict[Method, Solution | BulkqError] = {}
        self.lock = threading.RLock()  # Fields share their working, so threads take turns at it.

    def _check(self, method: Method, error: float) -> None:
        require_error(f"method {method.name!r}", error, self.ask.chain_tol(self.queue))

    def solution(self, method: Method) -> Solution:
        if method not in self._outcomes:
            try:
                self._check(method, method.least_error(self.queue))
                solution = method.solve(self.queue, self.ask)
                self._check(method, solution.error)
                self._outcomes[method] = solution
            except (LimitError, UnsupportedError) as error:
                self._outcomes[method] = error
        if isinstance(outcome := self._outcomes[method], BulkqError):
            raise outcome
        return outcome

    def value(self, name: str, method: Method) -> Any:
        value = self.solution(method).makers[name]()
        if name in COUNTS:
            self._check(method, value.error)
        return value

    def vetted(self, name: str, method: Method, others: list[Method], order: int) -> float | None:
        """A moment that the method's cut spoils, from another method; None if the cut does it no harm."""
        needs = heavy_tails.needs(method.question, self.queue, name, order)
        if heavy_tails.diverges(needs):
            return math.inf
        if heavy_tails.survives(needs, self.solution(method).depth):
            return None
        for other in others:
            with self.lock, suppress(LimitError, UnsupportedError):
                if not self.solution(other).depth:
                    return float(self.value(name, other).moment(order))
        raise heavy_tails.refusal(order)


def _first(options: list[Method], attempt: Callable[[Method], Any]) -> Any:
    """What the first method that stays within the limits gives; failing all, the complaint of the best."""
    complaints = []
    for method in options:
        try:
            return attempt(method)
        except (LimitError, UnsupportedError) as error:
            complaints.append(error)
    raise complaints[0]


def answer(
    kind: type[R], queue: Queue, ask: Ask, method: str, order: Ints | None = None, axis: Mapping[str, Any] | None = None
) -> R:
    """Solve the question of this `kind` of result by the best method. A field that it lacks comes from the next.

    `axis` names the points as they were asked for, and `order` gives their places among those of `ask`.
    """
    question = kind.question
    single = reduced(question, queue)
    if single is not queue and question in ("steady", "settling_time"):
        single.require_stable()  # Its load is the queue's, but for rounding.
    able, attempts = _able(question, queue, single, ask, method), _Attempts(single, ask)
    try:
        lead, solution = _first(able, lambda option: (option, attempts.solution(option)))
    except LimitError as error:
        if has(queue, F.ROUND_ROBIN) and has(single, F.MARKOV_ARRIVALS):  # Its remedies speak of phases.
            raise LimitError(error.message.after(f"with a phase for each of {queue.replicas} replicas, ")) from None
        raise
    lacking = [(option, option.lacks(single)) for option in able]
    recipe = Recipe(answer, kind, queue, ask, method, order, axis)

    def make(name: str) -> Any:
        options = [option for option, lacks in lacking if name in option.fields and name not in lacks]
        options.sort(key=lambda option: option.place(single, name))
        with attempts.lock:
            maker, value = _first(options, lambda option: (option, attempts.value(name, option)))
            value = value if order is None else value.take(order)
            if name == "throughput":
                return value * queue.replicas
            if isinstance(value, Computed):
                if attempts.solution(maker).depth and heavy_tails.present(queue):
                    value._vet = Once(partial(attempts.vetted, name, maker, options))
                value._sign(maker.name, partial(Recipe, getattr, recipe, name))
            return value

    offered = set().union(*[set(option.fields).difference(lacks) for option, lacks in lacking])
    makers: Makers = {name: partial(make, name) for name in FIELDS[question] if name in offered}
    refusals = {}
    if queue.patience is None and "abandonment" in FIELDS[question]:
        makers["abandonment"] = float if axis is None else partial(np.zeros, len(*axis.values()))
    for name in set(FIELDS[question]) - set(makers):
        why = next((lacks[name] for _, lacks in lacking if name in lacks), f"method {lead.name!r} lacks it")
        refusals[name] = Message(
            f"{name} has no numerical method here ({as_given(why, queue, single)})", Remedy.SIMULATE
        )
    return kind(question, queue, lead.name, solution.error, makers, refusals=refusals, recipe=recipe, **(axis or {}))
