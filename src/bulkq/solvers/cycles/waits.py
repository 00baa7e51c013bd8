"""The distributions of the wait and the sojourn at one server."""

import math
import threading
from dataclasses import replace
from functools import cached_property

import numpy as np

from bulkq.numerics.curves import Curve, added
from bulkq.results.windowed import Window
from bulkq.solvers.cycles import moments
from bulkq.solvers.cycles.ahead import groups_within
from bulkq.solvers.cycles.filling import filling, started
from bulkq.solvers.cycles.residual import service_reach
from bulkq.solvers.cycles.solver import Solver
from bulkq.solvers.cycles.tags import Tags, Who
from bulkq.solvers.cycles.tails import Tails, sojourn, with_exponential_tail
from bulkq.solvers.cycles.turn import Turn


class Waits:
    """The wait of `who`, worked out on windows that grow until the rest of the tail is known."""

    def __init__(self, solver: Solver, who: Who, tol: float) -> None:
        self.solver, self.who, self.queue = solver, who, solver.queue
        self.tol = tol / 50  # For each step of the work.
        self.law, self._lock = self.queue.law(), threading.Lock()
        self._tails: Tails | None = None
        self._sojourn: tuple[Tails, Window] | None = None

    @cached_property
    def arrivals(self) -> float:
        """How many of `who` there are for each service."""
        cycle = self.solver.cycle
        inflow = cycle.services.inflow
        if self.who == "every":
            return cycle.customers
        if self.queue.buffer is None:
            return cycle.length * inflow.speed * float(self.queue.arrivals.phase_law @ inflow.bring.sum(axis=(0, 2)))
        spent = [*((inflow.capped(self.queue.buffer), times) for times in cycle.times), (inflow.idle, cycle.idle)]
        return sum(
            float(Tags(ticks, times.shape, 2**60, "first", 1)(times[None]).sum())
            for ticks, times in spent
            if times.size
        )

    @property
    def _all_groups(self) -> float:
        """The groups that hold nearly everybody."""
        cycle, seats = self.solver.cycle, self.queue.rule.max
        spare = self.tol * self.arrivals / seats / 100
        if cycle.partial:
            beyond = 1 - np.cumsum(cycle.starts.values.sum(axis=1))
            # Long queues hold more of the customers than of the services.
            if not (enough := beyond * np.arange(1, len(beyond) + 1) <= spare * seats).any():
                return math.inf
            return int(enough.argmax()) // seats + 2
        levels = cycle.starts.reach(spare) + int(cycle.services.inflow.sizes[-1])
        return (levels if self.queue.buffer is None else min(levels, self.queue.buffer + seats)) // seats + 2

    @cached_property
    def scale(self) -> float:
        """A time of the order of a typical wait or service."""
        cycle = self.solver.cycle
        return max(cycle.length, self.law.mean)

    def _first_span(self) -> float:
        cycle, groups = self.solver.cycle, self._all_groups
        whole = service_reach(cycle.services, self.tol) + groups * self.law.mean
        burst = min(self.queue.arrivals.sizes.reach(1e-3), 1e6) / self.queue.rule.max
        fill = min(self.queue.rule.timeout or math.inf, 20 * float(cycle.idle.sum())) * (self.queue.rule.min > 1)
        return min(whole, self.law.mean * max(12 if cycle.partial else 48, 4 * burst)) + fill

    def _solved(self, span: float, sizes: bool) -> Tails:
        queue, rule = self.queue, self.queue.rule
        groups = int(min(self._all_groups, groups_within(self.law, span, self.tol / 16) + 1))
        cycle = self.solver.covering((groups + 1) * rule.max)
        slot = cycle.services.inflow.slot
        span = math.ceil(span / slot) * slot if slot else span
        width = rule.max if sizes else 0 if rule.timeout and rule.timer == "oldest" else cycle.idle.shape[1]
        turn = Turn(cycle, self.who, span, groups, width, 1 / self.arrivals, self.tol)
        short = turn.short() if width > 1 else None
        waiting = filling(turn, short) if cycle.idle.shape[1] > 1 else None
        idle = None if waiting is None else waiting.mapped(lambda rows: rows.sum(axis=1))
        parts = [Curve.stairs(np.zeros(1), np.ones(1)), turn.everyone().mapped(np.negative), *([idle] if idle else [])]
        wait, by_size, shares = added(*parts), None, np.zeros(0)
        if sizes and short is not None:
            by_size = started(turn, short, waiting).mapped(lambda rows: -rows[:, queue.served_sizes.start :])
            shares = -by_size(np.array([span]))[0]
            by_size.coefs[:, 0] += shares
            by_size = by_size.cut(span)
        return self._finished(Tails(span, wait, by_size, idle, shares))

    def _finished(self, tails: Tails) -> Tails:
        """The same for all time, if nothing is left past the span, or the tail has turned exponential."""
        cycle, span, wait = self.solver.cycle, tails.span, tails.wait
        inflow, tilt, slot = cycle.services.inflow, -(cycle.starts.decay or 0.0), cycle.services.inflow.slot
        rate = float(inflow.exponent(np.array([tilt]))[0]) if 0 < tilt * inflow.sizes[-1] < 600 else None
        times = np.linspace(0, 1, 200) ** 1.5 * span
        times = np.floor(times / slot + 1e-9) * slot if slot else times
        heights = wait(times)[:, 0]
        if heights[-1] <= 4 * self.tol:
            anchors = np.flatnonzero((heights <= 16 * self.tol) & (heights > self.tol))
            wait = with_exponential_tail(wait, times[anchors[-1]], rate) if rate and len(anchors) else wait.cut(span)
            return replace(tails, span=math.inf, wait=wait)
        late = times >= span / 2
        others = [curve for curve in (tails.sizes, tails.idle) if curve is not None]
        if (
            rate
            and span >= self._geometric_from
            and all(np.abs(curve(times[late])).sum(axis=1).max() <= 4 * self.tol for curve in others)
        ):
            misfit = heights[late] - heights[-1] * np.exp(np.minimum(rate * (times[-1] - times[late]), 50))
            if np.abs(misfit).max() <= 12 * self.tol:
                return replace(tails, span=math.inf, wait=with_exponential_tail(wait, times[-1], rate))
        return tails

    @cached_property
    def _geometric_from(self) -> float:
        """The time to serve the count from which the queue's own tail is geometric."""
        law = self.solver.cycle.starts
        assert law.decay is not None
        totals = law.values.sum(axis=1)[::-1]
        laps = np.arange(len(totals)) // law.period * law.period
        misfit = np.abs(
            totals - np.resize(totals[: law.period], len(totals)) * np.exp(np.minimum(-law.decay * laps, 600))
        )
        return (len(totals) - np.searchsorted(np.cumsum(misfit), self.tol)) / self.queue.rule.max * self.law.mean

    def tails(self, time: float = 0.0, *, sizes: bool = False) -> Tails:
        """Valid at least up to this time."""
        sizes = sizes and len(self.queue.laws) > 1 and self.queue.rule.max > 1
        with self._lock:
            if self._tails is None or (sizes and self._tails.sizes is None):
                self._tails = self._solved(self._first_span(), sizes)
            while self._tails.span < time:
                self._tails = self._solved(4 * self._tails.span, self._tails.sizes is not None)
            return self._tails

    def wait(self, time: float) -> Window:
        return self.tails(time).window()

    def sojourn(self, time: float) -> Window:
        tails = self.tails(time, sizes=True)
        known = self._sojourn  # Read once, since another thread may replace it.
        if known is None or known[0] is not tails:
            self._sojourn = known = tails, sojourn(tails, self.queue.laws, self.tol)
        return known[1]

    def _settled(self, sizes: bool) -> Tails:
        """With all that short groups add."""
        tails = self.tails(sizes=sizes)
        while tails.span < math.inf and any(
            np.abs(curve(np.array([tails.span / 2]))).sum() > self.tol for curve in (tails.sizes, tails.idle) if curve
        ):
            tails = self.tails(2 * tails.span, sizes=sizes)
        return tails

    def wait_moment(self, order: int) -> float:
        if order == 1 and self.who == "every" and self.solver.cycle.partial and len(self.queue.arrivals.hidden) == 1:
            return moments.count_moment(self.solver.cycle, "waiting", 1) / self.queue.arrivals.customer_rate
        moment = moments.turn_moment(self.solver, self.who, order) / self.arrivals
        if moment < math.inf and self.solver.cycle.idle.shape[1] > 1:
            idle = self._settled(False).idle
            assert idle is not None
            moment += float(idle.moment(order)[0])
        return moment

    def sojourn_moment(self, order: int) -> float:
        if not moments.exists(self.queue, order):
            return math.inf
        laws, total = self.queue.laws, 0.0
        for power in range(order + 1):
            full = laws[-1].moment(order - power)
            term = (self.wait_moment(power) if power else 1.0) * full
            if term < math.inf and (sizes := self._settled(True).sizes if len(laws) > 1 else None) is not None:
                shares = sizes.moment(power) if power else self._settled(True).shares
                term += float(shares @ [law.moment(order - power) - full for law in laws[: sizes.parts]])
            total += math.comb(order, power) * term
        return total
