"""The record that a question returns."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Self, SupportsIndex

import numpy as np

from bulkq.errors import LimitError, UnsupportedError
from bulkq.lazy import cached_property
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.results.distribution import Answer, Computed
from bulkq.results.recipe import Recipe
from bulkq.results.tabular import Row, places, statistics

COUNTS = ("number", "waiting", "served_batch", "at_service_start", "batches", "customers")


def _member(whole: "Result", name: str, index: int) -> Any:
    value = getattr(whole, name)[index]
    return value.item() if isinstance(value, np.generic) else value


def _is_remade(value: object) -> bool:
    """Whether it is pickled as its question, and so is solved again in the process that loads it."""
    return isinstance(value, Computed) and value._recipe is not None


def _remade_field(recipe: Recipe, name: str) -> Any:
    return getattr(recipe(), name)


class Result(Answer):
    """The answer to one question about a queue. Each of its `fields` is computed on first use.

    An answer for several `times` (or arrival numbers `n`) has them as the first axis of each field, and `result[i]`
    is the answer at one. A subclass declares the fields of its question, as those in `kinds.py` do.
    """

    question: str
    """The name of the question, such as "steady"."""
    queue: Queue
    """The queue that was asked about."""
    fields: tuple[str, ...]
    """The fields that have an answer for this queue. Reading another raises an `UnsupportedError`."""
    _doubts: Callable[[], tuple[str, ...]] = tuple
    _single: "type[Result] | None" = None  # The class of `result[i]`, if it is not this one.
    _whole: "Result | None" = None  # The answer for several times, if this is one of them.

    def __init__(
        self,
        question: str,
        queue: Queue,
        method: str,
        error: float,
        makers: Mapping[str, Callable[[], Any]],
        *,
        refusals: Mapping[str, str] | None = None,
        recipe: Recipe | None = None,
        times: Floats | None = None,
        n: Floats | None = None,
    ) -> None:
        """`error` is that of the work behind all the fields. With no `recipe`, the `makers` must pickle."""
        self.question, self.queue, self.method = question, queue, method
        # With no patience the abandonment is 0. It can be read, but is not worth a row.
        self.fields = tuple(name for name in makers if name != "abandonment" or queue.patience is not None)
        self.times: float | Floats | None = times
        self.n: int | Floats | None = n
        self._error, self._makers, self._refusals, self._recipe = float(error), makers, refusals or {}, recipe

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        """The largest absolute error of any probability of a count."""
        if self._whole is not None:
            return self._whole.error
        errors = [self._error]
        for name in COUNTS:
            with suppress(LimitError, UnsupportedError):
                errors += [getattr(self, name).error] if name in self.fields else []
        return float(max(errors))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What may make the intervals of its simulated figures too narrow."""
        return self._doubts()

    if not TYPE_CHECKING:  # A checker that saw it would accept any misspelt field.

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_"):
                raise AttributeError(name)
            if name in self._refusals:
                raise UnsupportedError(self._refusals[name])
            if name not in self._makers:
                raise AttributeError(f"a {self.question} result has no field {name!r}; it has {', '.join(self.fields)}")
            return vars(self).setdefault(name, self._makers[name]())

    def __getstate__(self) -> dict[str, Any]:
        """Finished fields travel as they are, the counts among them. The others are made again on first use."""
        state: dict[str, Any] = {"error": self.error}
        state |= {name: value for name, value in vars(self).copy().items() if not _is_remade(value)}
        state["_doubts"] = partial(tuple, self.warnings)
        if self._recipe is not None:
            state["_makers"] = {name: partial(_remade_field, self._recipe, name) for name in self._makers}
        return state

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.fields})

    @property
    def _axis(self) -> float | Floats | None:
        return self.n if self.times is None else self.times

    def __len__(self) -> int:
        if not isinstance(self._axis, np.ndarray):
            raise TypeError("this result is for one moment, so it has no first axis: ask with a sequence")
        return len(self._axis)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: SupportsIndex) -> Self:
        index = range(len(self))[index]
        one: Any = object.__new__(self._single or type(self))
        vars(one).update({name: value for name, value in vars(self).copy().items() if name not in self._makers})
        one._makers = {name: partial(_member, self, name, index) for name in self._makers}
        one._whole, one._recipe = self, None
        one.times = float(self.times[index]) if isinstance(self.times, np.ndarray) else None
        one.n = int(self.n[index]) if isinstance(self.n, np.ndarray) else None
        return one

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def _table_title(self) -> str:
        return f"{self.question.replace('_', ' ').capitalize()}, by {self.method}"

    def _table_rows(self, brief: bool) -> list[Row]:
        """One for each field, at each time. A field that is out of reach has its `reason`."""
        if not isinstance(self._axis, np.ndarray):
            return self._field_rows(self.fields)
        shown = ("number",) if brief else self.fields
        return [row for place in places(len(self), brief) for row in self[place]._field_rows(shown)]

    def _field_rows(self, names: tuple[str, ...]) -> list[Row]:
        where: Row = {} if self._axis is None else {"n" if self.times is None else "time": self._axis}
        rows = []
        for name in names:
            try:
                rows.append(where | {"field": name} | statistics(getattr(self, name)))
            except (LimitError, UnsupportedError) as error:
                rows.append(where | {"field": name, "reason": str(error)})
        return rows

    def __repr__(self) -> str:
        error = f"error {self.error:.1e} ({self.error_kind})"
        return f"<{self.question} result by {self.method}, {error}: {', '.join(self.fields)}>"


class Figure(float):
    """A number that is a whole answer, so it also has `method`, `error` and `error_kind`."""

    method: str
    """The name of the method that made it."""
    error: float
    """Its absolute error, in its own units."""
    error_kind: str
    """Whether `error` is a "bound" or an "estimate"."""

    def __new__(cls, value: float, method: str = "", error: float = 0.0, error_kind: str = "estimate") -> "Figure":
        figure = super().__new__(cls, value)
        figure.method, figure.error, figure.error_kind = method, error, error_kind
        return figure
