"""A law that is worked out in stages, each reaching farther than the last.

A stage depends on its number alone, and so does not depend on what was read before. The first one fixes the error.
"""

import threading
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from bulkq.errors import LimitError
from bulkq.lazy import cached_property

T = TypeVar("T", covariant=True)
_RESERVE = 0.03  # The share of the tolerance that is set aside for the stages after the first.


class Stage(NamedTuple, Generic[T]):
    """What one stage found, and the error that it measured. A `final` one holds however far out it is read."""

    value: T
    error: float
    final: bool = False


def with_reserve(first: float, tol: float) -> float:
    """The error of a whole law, from that of its first stage. Later stages are held to it."""
    return min(2 * first + _RESERVE * tol, tol)


class Stages(Generic[T]):
    """`work(index, allowed)` does one stage, whose error may be at most `allowed`."""

    def __init__(self, work: Callable[[int, float], Stage[T]], tol: float) -> None:
        self._work, self._tol = work, tol
        self._done: dict[int, Stage[T]] = {}
        self._lock = threading.RLock()

    @cached_property
    def error(self) -> float:
        try:
            first = self[0]
        except LimitError:  # It has only moments. Under higher limits, its probabilities are held to the tolerance.
            return self._tol
        return first.error if first.final else with_reserve(first.error, self._tol)

    def __getitem__(self, index: int) -> Stage[T]:
        with self._lock:
            if index not in self._done:
                allowed = self.error if index else self._tol
                stage = self._work(index, allowed)
                if not stage.error <= allowed:
                    raise LimitError(
                        f"this distribution reaches an error of {stage.error:.1e} here, above the {allowed:.1e} that "
                        "its tolerance allows: pass a larger tol"
                    )
                self._done[index] = stage
            return self._done[index]
