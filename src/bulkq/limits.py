"""Ceilings on the size of a computation, checked before the work starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bulkq.context import holding
from bulkq.errors import LimitError, ModelError, Remedies, Remedy

DEFAULTS = {"states": 5e7, "memory": 2e9, "operations": 2e11}
RTOL = 0.01  # How near a simulation brings each figure, unless it is told otherwise.
_UNITS = {"states": "states", "memory": "bytes", "operations": "operations"}
_VARIABLES = {name: f"BULKQ_MAX_{name.upper()}" for name in DEFAULTS}
# Reading the environment takes longer than work this small.
_trifle = 0 if any(variable in os.environ for variable in _VARIABLES.values()) else 1e5
_raised: ContextVar[dict[str, float] | None] = ContextVar("limits", default=None)
_spent: ContextVar[list[float] | None] = ContextVar("spent", default=None)


def _checked(name: str, value: float | str) -> float:
    try:
        if float(value) > 0:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{name} must be a positive number, not {value!r}")


def raised() -> dict[str, float]:
    """The ceilings that `allow` has set."""
    return _raised.get() or {}


def limit(name: str) -> float:
    """The ceiling in force: from `allow`, else the environment, else the default."""
    if name in (ceilings := raised()):
        return ceilings[name]
    given = os.environ.get(variable := _VARIABLES[name])
    return DEFAULTS[name] if given is None else _checked(variable, given)


@contextmanager
def allow(
    *, states: float | None = None, memory: float | None = None, operations: float | None = None
) -> Iterator[None]:
    """Set other limits on the size of a computation, inside a `with` block. A limit that is None stays as it is.

    Args:
        states: The most states that a chain or a law may hold.
        memory: The most bytes that its arrays may take.
        operations: The most arithmetic operations for one piece of work.

    >>> import bulkq as bq
    >>> with bq.allow(operations=1e12):
    ...     print(round(bq.steady(bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1))).number.mean(), 6))
    1.0
    """
    given = {"states": states, "memory": memory, "operations": operations}
    changes = {name: _checked(name, value) for name, value in given.items() if value is not None}
    with holding(_raised, raised() | changes):
        yield


def require(work: str, remedy: Remedies, **needs: float) -> None:
    """Refuse `work` if it needs more states, memory or operations than allowed."""
    for name, need in needs.items():
        if need <= _trifle and _raised.get() is None:
            continue
        if not need <= (ceiling := limit(name)):
            cause = f"{work} needs about {need:.2g} {_UNITS[name]}, over the limit of {ceiling:.2g}"
            raise LimitError(cause, remedy, Remedy[f"MORE_{name.upper()}"])


def require_error(what: str, error: float, tol: float, *remedies: str) -> None:
    """Refuse an answer whose error is above the tolerance."""
    if not error <= tol:
        cause = f"{what} reaches an error of {error:.1e} here, above the tolerance of {tol:.1e}"
        raise LimitError(cause, *remedies, Remedy.LARGER_TOL)


@contextmanager
def account() -> Iterator[None]:
    """Hold all that the block will `spend` to one limit on operations. An account within it is kept apart."""
    with holding(_spent, [0.0]):
        yield


def spend(work: str, remedy: Remedies, operations: float, **needs: float) -> None:
    """As `require`, for one of many pieces of work: it counts together with those before it in the open account."""
    spent = _spent.get() or [0.0]
    spent[0] += operations
    require(work, remedy, operations=spent[0], **needs)
