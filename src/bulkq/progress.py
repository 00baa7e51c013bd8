"""A channel on which long work says how far it has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

COMPILING = "compiling for this machine, on first use only"
Listener = Callable[[str, float | None], None]
_listener: ContextVar[Listener | None] = ContextVar("progress", default=None)


@contextmanager
def listen(callback: Listener) -> Iterator[None]:
    """Call `callback(label, fraction)` as work inside the block goes on; the fraction may be unknown."""
    token = _listener.set(callback)
    try:
        yield
    finally:
        _listener.reset(token)


def report(label: str, fraction: float | None = None) -> None:
    """Tell the listener, if there is one."""
    callback = _listener.get()
    if callback is not None:
        callback(label, fraction)
