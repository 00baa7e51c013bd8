"""Compiled kernels, loaded on first use."""

import functools
import threading
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

from bulkq import progress

F = TypeVar("F", bound=Callable[..., Any])
_lock = threading.RLock()
# Sums may be reordered and fused, which lets them vectorise. Infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


@functools.cache
def _numba() -> Any:
    import numba
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, happening: Any) -> None:
            if happening.data["dispatcher"].py_func.__module__.startswith("bulkq."):
                progress.report("compiling for this machine, on first use only")

        def on_end(self, happening: Any) -> None:
            pass

    event.register("numba:compile", Announcer())  # type: ignore[no-untyped-call]
    return numba


class _Kernel:
    """A function that Numba compiles, or loads from its cache, when it is first called."""

    def __init__(self, function: FunctionType) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self._compiled: Any = None

    def compiled(self) -> Any:
        with _lock:
            if self._compiled is None:
                source = self.function
                names = dict(source.__globals__)
                for name in source.__code__.co_names:
                    if isinstance(names.get(name), _Kernel):
                        names[name] = names[name].compiled()
                linked = FunctionType(source.__code__, names, source.__name__, source.__defaults__)
                try:
                    self._compiled = _numba().njit(cache=True, **_OPTIONS)(linked)
                except RuntimeError:  # No folder can hold a cache.
                    self._compiled = _numba().njit(**_OPTIONS)(linked)
        return self._compiled

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self.compiled())(*arguments)


def kernel(function: F) -> F:
    """Compile a function of arrays and numbers. It may call other kernels of its own module."""
    return cast(F, _Kernel(cast(FunctionType, function)))
