"""The record that a question returns."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from bulkq.errors import LimitError, UnsupportedError
from bulkq.model.queue import Queue
from bulkq.results.distribution import Distribution, Stack
from bulkq.results.tabular import Row, Tabular, places, statistics


class Result(Tabular):
    """The answer to one question about a queue. Each of its `fields` is computed on first use.

    `method` names the route taken. `error` is the largest absolute error of any probability of a count, and
    `error_kind` says whether that is a "bound" or an "estimate". An answer for several `times` (or arrival
    numbers `n`) has them as the first axis of each field, and `result[i]` is the answer at one.
    """

    def __init__(
        self,
        question: str,
        queue: Queue,
        method: str,
        error: float,
        error_kind: str,
        makers: Mapping[str, Callable[[], Any]],
        *,
        refusals: Mapping[str, str] | None = None,
        times: Any = None,
        n: Any = None,
    ) -> None:
        self.question, self.queue, self.method, self.times, self.n = (question, queue, method, times, n)
        self.error, self.error_kind = float(error), error_kind
        self.fields = tuple(makers)
        self._makers, self._refusals = makers, refusals or {}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._refusals:
            raise UnsupportedError(self._refusals[name])
        if name not in self._makers:
            raise AttributeError(f"a {self.question} result has no field {name!r}; it has {', '.join(self.fields)}")
        value = self._makers[name]()
        if isinstance(value, Distribution | Stack) and value.discrete and value.error > self.error:
            self.error, self.error_kind = value.error, value.error_kind
        return vars(self).setdefault(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.fields})

    def __len__(self) -> int:
        axis = self.n if self.times is None else self.times
        if not np.ndim(axis):
            raise TypeError("this result is for one moment, so it has no first axis: ask with a sequence")
        return len(axis)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: int) -> "Result":
        index = range(len(self))[index]

        def maker(name: str) -> Callable[[], Any]:
            return lambda: value.item() if isinstance(value := getattr(self, name)[index], np.generic) else value

        return Result(
            self.question,
            self.queue,
            self.method,
            self.error,
            self.error_kind,
            {name: maker(name) for name in self.fields},
            refusals=self._refusals,
            times=None if self.times is None else float(self.times[index]),
            n=None if self.n is None else int(self.n[index]),
        )

    def __iter__(self) -> Iterator["Result"]:
        return (self[index] for index in range(len(self)))

    def _table_title(self) -> str:
        return f"{self.question.replace('_', ' ').capitalize()}, by {self.method}"

    def _table_rows(self, brief: bool) -> list[Row]:
        """One for each field, at each time. A field that is out of reach has its `reason`."""
        label, axis = ("n", self.n) if self.times is None else ("time", self.times)
        if np.ndim(axis):
            shown = ("number",) if brief else self.fields
            return [row for place in places(len(self), brief) for row in self[place]._field_rows(shown, label)]
        return self._field_rows(self.fields, None if axis is None else label)

    def _field_rows(self, names: tuple[str, ...], label: str | None) -> list[Row]:
        rows, where = [], {} if label is None else {label: self.n if label == "n" else self.times}
        for name in names:
            try:
                rows.append(where | {"field": name} | statistics(getattr(self, name)))
            except (LimitError, UnsupportedError) as error:
                rows.append(where | {"field": name, "reason": str(error)})
        return rows

    def __repr__(self) -> str:
        return (
            f"<{self.question} result by {self.method}, error {self.error:.1e} ({self.error_kind}): "
            f"{', '.join(self.fields)}>"
        )


class Figure(float):
    """A number that is a whole answer, so it also has `method`, `error` and `error_kind`."""

    method: str
    error: float
    error_kind: str

    def __new__(cls, value: float, method: str = "", error: float = 0.0, error_kind: str = "estimate") -> "Figure":
        figure = super().__new__(cls, value)
        figure.method, figure.error, figure.error_kind = method, error, error_kind
        return figure
