"""Assembles the distributions of the wait and the sojourn, and their moments.

Equations (E25), (E28) and (E34) of docs/theory/embedded.md.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import count

import numpy as np

from bulkq.chains.generator import ENDLESS
from bulkq.model.features import F, has
from bulkq.numerics.arrays import Floats
from bulkq.numerics.ledger import charge
from bulkq.numerics.piecewise_legendre import Curve, added
from bulkq.results.stages import Stages
from bulkq.solvers import heavy_tails
from bulkq.solvers.embedded import moments
from bulkq.solvers.embedded.moment_identities import Identities
from bulkq.solvers.embedded.service_quadrature import subtracted
from bulkq.solvers.embedded.truncation import Truncation
from bulkq.solvers.embedded.waiting.batch_formation import forming, started
from bulkq.solvers.embedded.waiting.full_services import groups_within
from bulkq.solvers.embedded.waiting.residual_service import service_reach
from bulkq.solvers.embedded.waiting.sojourn import (
    NOISE_FLOOR,
    WaitWindow,
    sojourn_moment,
    staged,
    with_exponential_tail,
    with_service,
)
from bulkq.solvers.embedded.waiting.tagged_position import Palm, Tagged
from bulkq.solvers.embedded.waiting.time_to_server import TimeToServer

_GROWTH = 4  # Of the span, from one window to the next.
# In units of one step's tolerance. They decide when to stop, and what is then measured is charged as error.
_ANCHOR, _MISFIT = 16, 12  # The highest sf from which an ended tail is continued, and the most that (E28) may miss by.


def _pending(window: WaitWindow, times: Floats) -> float:
    """The most that short groups still add at these times."""
    curves = [curve for curve in (window.sizes, window.idle) if curve is not None]
    return max((float(np.abs(curve(times)).sum(axis=1).max()) for curve in curves), default=0.0)


class WaitingTime:
    """The wait of the `tagged` customers, worked out on windows that grow until the rest of the tail is known."""

    def __init__(self, truncation: Truncation, tagged: Tagged, tol: float) -> None:
        self.truncation, self.tagged, self.tol = truncation, tagged, tol
        self.queue, self.law = truncation.queue, truncation.queue.law()
        self.wait = self._sized = staged(partial(self._solved, sizes=False), tol)
        if len(self.queue.laws) > 1 and self.queue.rule.max > 1:
            self._sized = staged(partial(self._solved, sizes=True), tol)
        self.sojourn = with_service(self._sized, self.queue.laws, tol)

    @cached_property
    def arrivals(self) -> float:
        """N of (E25): how many tagged customers are admitted in a cycle."""
        cycle = self.truncation.cycle
        bmap = cycle.services.bmap
        if self.tagged == Tagged.EVERY:
            return cycle.customers
        if self.queue.buffer is None:
            return cycle.length * bmap.theta * float(self.queue.arrivals.phase_law @ bmap.uk.sum(axis=(0, 2)))
        spent = [*((bmap.capped(self.queue.buffer), times) for times in cycle.times), (bmap.idle, cycle.idle)]
        palm = Palm(Tagged.FIRST, capacity=ENDLESS, groups=1)  # The whole line as one group.
        return sum(float(palm.map(counting, times.shape)(times[None]).sum()) for counting, times in spent)

    def _all_groups(self, tol: float) -> float:
        """The groups that hold nearly everybody."""
        cycle, capacity = self.truncation.cycle, self.queue.rule.max
        spare = tol * self.arrivals / capacity / 100
        if cycle.partial:
            beyond = 1 - np.cumsum(cycle.starts.values.sum(axis=1))
            # Long queues hold more of the customers than of the services.
            if not (enough := beyond * np.arange(1, len(beyond) + 1) <= spare * capacity).any():
                return math.inf
            return int(enough.argmax()) // capacity + 2
        levels = cycle.starts.reach(spare) + int(cycle.services.bmap.sizes[-1])
        return (levels if self.queue.buffer is None else min(levels, self.queue.buffer + capacity)) // capacity + 2

    def _first_span(self, tol: float) -> float:
        cycle, groups = self.truncation.cycle, self._all_groups(tol)
        whole = service_reach(cycle.services.laws, tol) + groups * self.law.mean
        burst = min(self.queue.arrivals.sizes.reach(1e-3), 1e6) / self.queue.rule.max
        fill = min(self.queue.rule.timeout or math.inf, 20 * float(cycle.idle.sum())) * (self.queue.rule.min > 1)
        return min(whole, self.law.mean * max(12 if cycle.partial else 48, 4 * burst)) + fill

    def _solved(self, index: int, tol: float, *, sizes: bool) -> WaitWindow:
        """(E25) on the window of this index. With `sizes`, also jointly with the size of the group, by (E26)."""
        queue, rule, span = self.queue, self.queue.rule, self._first_span(tol) * _GROWTH**index
        groups = int(min(self._all_groups(tol), groups_within(self.law, span, tol / 16) + 1))
        cycle = self.truncation.covering((groups + 1) * rule.max)
        charge(cycle.starts.error)
        slot = cycle.services.bmap.slot
        span = math.ceil(span / slot) * slot if slot else span
        width = rule.max if sizes else 0 if has(queue, F.OLDEST_TIMER) else cycle.idle.shape[1]
        scale = 1 / self.arrivals
        to_server = TimeToServer(cycle, self.tagged, span=span, groups=groups, width=width, scale=scale, tol=tol)
        short = to_server.short_groups() if width > 1 else None
        waiting = forming(to_server, short) if cycle.idle.shape[1] > 1 else None
        idle = None if waiting is None else waiting.mapped(lambda rows: rows.sum(axis=1))
        # P(W > t) = 1 − F(t) + w(t) 1, where F and w are already divided by N.
        parts = [Curve.stairs(np.zeros(1), np.ones(1)), to_server.cdf().mapped(np.negative), *([idle] if idle else [])]
        wait, by_size, shares = added(*parts), None, np.zeros(0)
        if sizes and short is not None:
            begun = started(to_server.bmap.idle, short, waiting).mapped(
                lambda rows: rows[:, queue.served_sizes.start :]
            )
            shares = begun(np.array([span]))[0]
            by_size = subtracted(shares, begun).cut(span)
        return self._finished(WaitWindow(span, wait, by_size, idle, shares), tol)

    def _finished(self, window: WaitWindow, tol: float) -> WaitWindow:
        """The same for all time, if nothing is left past the span, or the tail has become (E28). `rate` is κ(η)."""
        cycle, span, wait = self.truncation.cycle, window.span, window.wait
        bmap, tilt, slot = cycle.services.bmap, -(cycle.starts.decay or 0.0), cycle.services.bmap.slot
        rate = float(bmap.exponent(np.array([tilt]))[0]) if 0 < tilt * bmap.sizes[-1] < 600 else None
        times = np.linspace(0, 1, 200) ** 1.5 * span
        times = np.floor(times / slot + 1e-9) * slot if slot else times
        heights = wait(times)[:, 0]
        if heights[-1] <= NOISE_FLOOR * tol:  # What is left is within the error, whether or not it falls at this rate.
            anchors = np.flatnonzero((heights <= _ANCHOR * tol) & (heights > tol))
            wait = with_exponential_tail(wait, times[anchors[-1]], rate) if rate and len(anchors) else wait.cut(span)
            charge(np.abs(wait(times)[:, 0] - heights).max() + abs(heights[-1]))
            return replace(window, span=math.inf, wait=wait)
        late = times >= span / 2
        pending = _pending(window, times[late])
        if rate and span >= self._geometric_from(tilt, tol) and pending <= NOISE_FLOOR * tol:
            misfit = heights[late] - heights[-1] * np.exp(np.minimum(rate * (times[-1] - times[late]), 50))
            if np.abs(misfit).max() <= _MISFIT * tol:
                charge(np.abs(misfit).max() + pending)
                return replace(window, span=math.inf, wait=with_exponential_tail(wait, times[-1], rate))
        return window

    def _geometric_from(self, tilt: float, tol: float) -> float:
        """The time to serve the count from which the queue's own tail is geometric. `tilt` is its rate η."""
        law = self.truncation.cycle.starts
        totals = law.values.sum(axis=1)[::-1]
        laps = np.arange(len(totals)) // law.period * law.period
        geometric = np.resize(totals[: law.period], len(totals)) * np.exp(np.minimum(tilt * laps, 600))
        level = len(totals) - np.searchsorted(np.cumsum(np.abs(totals - geometric)), tol)
        return level / self.queue.rule.max * self.law.mean

    def _settled(self, windows: Stages[WaitWindow]) -> WaitWindow:
        """The first window with all that short groups add."""
        for index in count():
            window, _, final = windows[index]
            if final or _pending(window, np.array([window.span / 2])) <= self.tol / 50:
                break
        return window

    def wait_moment(self, order: int) -> float:
        """The first line of (E34): the moment of V, and what the forming of a group adds."""
        if self.queue.buffer == 0:
            return 0.0
        summed = partial(moments.summed_to_server, tagged=self.tagged, order=order)
        by_identity = partial(Identities.to_server, tagged=self.tagged, order=order)
        moment = moments.moment(self.truncation, "wait", order, summed, by_identity) / self.arrivals
        if moment < math.inf and self.truncation.cycle.idle.shape[1] > 1:
            moment += self._settled(self.wait).forming_moment(order)
        return moment

    def sojourn_moment(self, order: int, waited: Callable[[int], float]) -> float:
        """`waited` gives the moments of the wait."""
        if heavy_tails.diverges(moments.needs(self.truncation.cycle, "sojourn", order)):
            return math.inf
        window = None if self._sized is self.wait else self._settled(self._sized)
        return sojourn_moment(self.queue, self.truncation.cycle.served, window, order, waited)
