"""Puts a question to the exact methods, to the simulator, or to whichever of them can answer each field."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from operator import getitem, itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

from bulkq import limits
from bulkq.errors import LimitError, Remedy, UnsupportedError
from bulkq.model import checks
from bulkq.model.inputs import Seed
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Ints
from bulkq.questions.backed import backed
from bulkq.results.distribution import Computed, Distribution, Stack
from bulkq.results.recipe import Recipe
from bulkq.solvers import registry
from bulkq.solvers.registry import FIELDS, Ask, R

if TYPE_CHECKING:
    from bulkq.simulation.stages import Ladder

_REASONABLE = 2e10  # Operations, about ten seconds' worth. Past that, "any" would rather simulate.


class Route(NamedTuple):
    """How a question is to be answered. `rtol` and `seed` are for a simulation."""

    method: str
    rtol: float
    seed: int


def checked_route(method: str, rtol: float, seed: Seed) -> Route:
    return Route(method, checks.fraction(rtol, "rtol"), checks.seed(seed))


def reasonable_cost(tol: float | None = None) -> AbstractContextManager[None]:
    """The limit on exact work under "any". One who gives a `tol`, or a limit of their own, wants all that it allows."""
    usual = tol is None and limits.limit("operations") == limits.DEFAULTS["operations"]
    return limits.allow(operations=_REASONABLE) if usual else nullcontext()


class _Sources:
    """The fields of one question, each from the first source that has it within the limits.

    Under "any" those are the exact methods at a reasonable cost, the simulator, and the exact methods at any cost.
    """

    def __init__(self, exact: Callable[[], Any], question: str, queue: Queue, ask: Ask, route: Route) -> None:
        self._question, self._queue, self._ask, self._route = question, queue, ask, route
        self._solve, self._solved = exact, dict[bool, Any]()
        self._ladder: Ladder | None = None

    def ladder(self) -> "Ladder":
        from bulkq.simulation.answers import ladder_for  # An exact answer does not pay for loading the simulator.

        self._ladder = self._ladder or ladder_for(self._question, self._queue, self._ask, *self._route[1:])
        return self._ladder

    def warnings(self) -> tuple[str, ...]:
        return self._ladder.latest.warnings if self._ladder else ()

    def either(self, exact: Callable[[Any], Any], simulated: Callable[["Ladder"], Any]) -> Any:
        """What `exact` reads from an exact result, or `simulated` from the ladder."""

        def solved(cheaply: bool) -> Any:
            with reasonable_cost(self._ask.tol or self._ask.tail) if cheaply else nullcontext():
                if cheaply not in self._solved:
                    self._solved[cheaply] = self._solve()
                return exact(self._solved[cheaply])

        if self._route.method == "simulation":
            return simulated(self.ladder())
        with suppress(LimitError, UnsupportedError):
            return solved(cheaply=True)
        try:
            return simulated(self.ladder())
        except (LimitError, UnsupportedError):
            with suppress(LimitError, UnsupportedError):
                return solved(cheaply=False)
            raise


def _itself(value: Any) -> Any:
    return value


def _proved(value: Any) -> Any:
    """A distribution does most of its work for its `error`, so that is where it would meet a limit."""
    if isinstance(value, Distribution):
        _ = value.error
    return value


def answer(
    kind: type[R], queue: Queue, ask: Ask, route: Route, order: Ints | None = None, axis: dict[str, Any] | None = None
) -> R:
    """The result of this `kind`. The other arguments are those of `registry.answer`."""
    if route.method not in ("any", "simulation"):
        try:
            return registry.answer(kind, queue, ask, route.method, order, axis)
        except LimitError as refusal:
            raise LimitError(refusal.message, Remedy.SIMULATE) from None
    question, recipe = kind.question, Recipe(answer, kind, queue, ask, route, order, axis)
    sources = _Sources(partial(registry.answer, kind, queue, ask, "auto", order, axis), question, queue, ask, route)
    method, error = sources.either(lambda result: (result.method, result._error), lambda ladder: ("simulation", 0.0))

    def simulated(name: str, ladder: "Ladder") -> Any:
        from bulkq.simulation.answers import field

        value = field(ladder, name, order, axis or {})
        if isinstance(value, Computed):
            value._sign("simulation", partial(Recipe, getattr, recipe, name))
        return value

    def first_able(name: str, pick: Callable[[Any], Any], remake: Callable[[], Recipe]) -> Any:
        """What `pick` takes from a field: the whole, or one member."""

        def either(exact: Callable[[Any], Any], rough: Callable[[Any], Any]) -> Any:
            return sources.either(
                lambda result: exact(pick(getattr(result, name))), lambda ladder: rough(pick(simulated(name, ladder)))
            )

        value = either(_proved, _itself)
        if isinstance(value, Distribution) and value.method != "simulation" and (value._lazy or value._vet):
            value = backed(value, either)
            value._sign(value.method, remake)
        return value

    def make(name: str) -> Any:
        if method == "simulation":
            return simulated(name, sources.ladder())
        value = first_able(name, _itself, remake := partial(Recipe, getattr, recipe, name))
        if not isinstance(value, Stack) or value.method == "simulation":
            return value

        def member(index: int) -> Any:  # Each is worked out only if it is read, so each may meet a limit of its own.
            return first_able(name, itemgetter(index), partial(Recipe, getitem, remake(), index))

        stack = Stack(member, value.axis, value.label)
        stack._sign(value.method, remake)
        return stack

    makers = {name: partial(make, name) for name in FIELDS[question]}
    result = kind(question, queue, method, error, makers, recipe=recipe, **(axis or {}))
    result._doubts = sources.warnings
    return result
