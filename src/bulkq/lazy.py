"""Work that is done once, when first needed. `functools.cache` takes longer to set up than a small solve can spare."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


class Once(Generic[T]):
    """A function that keeps what it returns for each set of arguments."""

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function
        self._known: dict[tuple[Hashable, ...], T] = {}

    def __call__(self, *arguments: Hashable) -> T:
        if arguments not in self._known:
            self._known[arguments] = self._function(*arguments)
        return self._known[arguments]
