"""A simulation that goes on for as long as a figure needs: "Stopping" in docs/theory/simulation.md.

Its stages are fixed by the seed, and a figure comes from the first stage that is good enough for it. So no figure
depends on which others were read before it.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from itertools import count, islice
from typing import NamedTuple, TypeVar

from bulkq.context import holding
from bulkq.errors import LimitError, UnsupportedError
from bulkq.limits import RTOL, limit
from bulkq.results.record import Result
from bulkq.simulation.intervals import Estimate

T = TypeVar("T")
_MODEST = 1e7  # Events, about a second's worth, that are spent even on a figure whose tolerance is out of reach.
_SHARE = 1e-3  # The most events for one run at the usual tolerance, as a share of the limit on operations.
_STALLED, _PATIENT = 8, 0.2  # A run that has grown so many times to no avail ends at this share of the most.
_SURE = 0.999  # The confidence at which a figure is clear of a limit. It is high, since each stage is another look.


class Stage(NamedTuple):
    """All that a simulation has seen after so many `events`. It is `sound` if that is enough to trust its intervals."""

    outcome: Result
    events: float
    sound: bool = True


class _Aim(NamedTuple):
    limit: float | None = None
    brief: bool = False
    latest: bool = False


_aim = ContextVar("aim", default=_Aim())  # noqa: B039 - it is immutable.


def deciding(limit: float) -> AbstractContextManager[None]:
    """In this block, a figure is also good enough once it is clearly above or below the `limit`."""
    return holding(_aim, _aim.get()._replace(limit=limit))


def briefly() -> AbstractContextManager[None]:
    """In this block, no figure gets more than a modest run."""
    return holding(_aim, _aim.get()._replace(brief=True))


def as_run() -> AbstractContextManager[None]:
    """In this block, all figures come from the longest run that has been made, and none makes it longer."""
    return holding(_aim, _aim.get()._replace(latest=True))


def shortfall(figure: Estimate, rtol: float, grain: float = 0.0) -> float:
    """About how many times as long a run the figure needs, by (S13). An arm of one `grain` is always short enough."""
    bar = _aim.get().limit
    if figure.at_most:  # The limit falls with the length of the run, not with its root.
        return figure.interval(_SURE)[1] / bar if bar else float("inf")
    if figure.error <= grain and bar is None:
        return 0.0
    # A target such as "99.9% within a second" is about the chance of a miss.
    allowed = rtol * (figure if bar is None else min(figure, figure.most - figure))
    factor = _ratio(figure.error, allowed)
    if bar is not None:
        low, high = figure.interval(_SURE)
        factor = min(
            factor, _ratio(high - figure, bar - figure) if figure <= bar else _ratio(figure - low, figure - bar)
        )
    return factor * factor


def _ratio(arm: float, allowed: float) -> float:
    return 0.0 if arm == 0 else arm / allowed if 0 < allowed < float("inf") else float("inf")


class Ladder:
    """The stages of one simulation, each made when it is first needed."""

    def __init__(self, begin: Callable[[], Iterator[Stage]], rtol: float) -> None:
        self.rtol, self._begin, self._lock = rtol, begin, threading.RLock()
        self._coming: Iterator[Stage] | None = begin()
        self._made = [next(self._coming)]

    @property
    def latest(self) -> Result:
        return self._made[-1].outcome

    def _stage(self, index: int) -> Stage | None:
        """None if the stages end before this one."""
        with self._lock:
            if index == len(self._made):
                # An interrupted run cannot be resumed, so the next attempt makes it again.
                coming, self._coming = self._coming or islice(self._begin(), index, None), None
                try:
                    self._made += islice(coming, 1)
                except LimitError:
                    coming = iter(())
                self._coming = coming
        return self._made[index] if index < len(self._made) else None

    def climb(self, read: Callable[[Result], T], need: Callable[[T], float]) -> T:
        """What is `read` at the first stage where its `need` for a longer run is met, or is out of reach."""
        aim = _aim.get()
        if aim.latest:
            return read(self.latest)
        modest = _MODEST * min(RTOL / self.rtol, 1.0)
        most = modest if aim.brief else _SHARE * limit("operations") * min(max((RTOL / self.rtol) ** 2, 1.0), 25.0)
        gained, least = 0.0, float("inf")  # The events at which the need last fell by a quarter, and what it fell to.
        for index in count():
            if (stage := self._stage(index)) is None:
                break
            spent = stage.events >= min(modest, most)
            try:
                factor = need(found := read(stage.outcome))
            except UnsupportedError:  # A longer run may yet see what this one has not.
                if spent:
                    raise
                continue
            except LimitError:  # A stage may leave its work until it is read.
                if not index:
                    raise
                return read(self._made[index - 1].outcome)
            if spent and factor < 0.75 * least:
                gained, least = stage.events, factor
            # A percentile whose level is that of a step in the cdf lies on either side of the gap, in any run.
            stalled = stage.events > max(_STALLED * gained, _PATIENT * most)
            if (stage.sound or spent) if factor <= 1 else (spent and (stalled or stage.events * factor > most)):
                return found
        return read(self.latest)
