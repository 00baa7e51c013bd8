"""The distributions of the wait and the sojourn at one server."""

import math
import threading
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bulkq.model.laws import Law
from bulkq.numerics.arrays import Floats
from bulkq.numerics.curves import SNAP, Curve, added, fit, merged
from bulkq.results.windowed import Window
from bulkq.solvers.cycles import moments
from bulkq.solvers.cycles.ahead import groups_within
from bulkq.solvers.cycles.embedded import Solver
from bulkq.solvers.cycles.filling import filling, started
from bulkq.solvers.cycles.tags import Tags, Who
from bulkq.solvers.cycles.turn import Turn, service_reach
from bulkq.solvers.cycles.weights import survival


@dataclass(frozen=True)
class Tails:
    """Up to `span`: the chance of a longer wait; that and of a service of each short size; and of an idle server then.

    `sizes` and `idle` are None where they do not matter. `shares` are the chances of the short sizes.
    """

    span: float
    wait: Curve
    sizes: Curve | None = None
    idle: Curve | None = None
    shares: Floats = field(default_factory=lambda: np.zeros(0))

    def window(self) -> Window:
        return Window(lambda times: self.wait(times)[:, 0], lambda times: -self.wait.slope(times)[:, 0], self.span)


def with_exponential_tail(tail: Curve, start: float, rate: float) -> Curve:
    """The same sf up to `start`, and from there on one that falls at this rate."""
    height = tail(np.array([start]))[0]
    breaks = merged(tail.breaks[tail.breaks < start], start + np.arange(120) * 1.5 / rate)

    def values(times: Floats) -> Floats:
        return np.where(
            times[:, None] < start, tail(times), height * np.exp(-rate * np.maximum(times - start, 0))[:, None]
        )

    return fit(values, breaks, math.inf)


class Service:
    """Adds a service of one law to a wait.

    One `part` of `tails` holds the chance of a longer wait and this law, and `share` is the chance of this law.
    """

    def __init__(self, law: Law, tails: Curve, part: int, share: float, span: float, tol: float) -> None:
        self.law, self.tails, self.part, self.share = law, tails, part, share
        if law.atoms is not None:
            self._done = Curve.stairs(law.atoms[0], np.cumsum(law.atoms[1]))
        else:
            self._done = survival([law], min(span, law.reach(1e-30)), tol / 8).mapped(np.negative)
            self._done.coefs[:, 0] += 1.0

    def sf(self, times: Floats) -> Floats:
        return self.share * self.law.sf(times * (1 + SNAP)) + self.tails.convolved(self.part, self._done, times)

    def density(self, times: Floats) -> Floats:
        density = -self.tails.slope.convolved(self.part, self._done, times)
        if self.law.atoms is None:
            atoms = Curve.stairs(self.tails.breaks, self.share - np.cumsum(self.tails.jumps[:, self.part]))
            density += self._done.slope.convolved(0, atoms, times)
        return density


class Waits:
    """The wait of `who`, worked out on windows that grow until the rest of the tail is known."""

    def __init__(self, solver: Solver, who: Who, tol: float) -> None:
        self.solver, self.who, self.queue = solver, who, solver.queue
        self.tol = tol / 50  # For each step of the work.
        self.law, self._tails, self._lock = self.queue.law(), None, threading.Lock()  # type: Law, Tails | None, threading.Lock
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

    @cached_property
    def _all_groups(self) -> float:
        """The groups that hold nearly everybody."""
        cycle, seats = self.solver.cycle, self.queue.rule.max
        if cycle.partial:
            return math.inf
        levels = cycle.starts.reach(self.tol * self.arrivals / seats / 100) + int(cycle.services.inflow.sizes[-1])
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
        return min(whole, self.law.mean * max(48, 4 * burst)) + min(
            self.queue.rule.timeout or math.inf, 20 * float(cycle.idle.sum()) * (self.queue.rule.min > 1)
        )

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
        decay, slot = cycle.starts.decay, cycle.services.inflow.slot
        rate = (
            None
            if decay is None
            else float(cycle.services.inflow.exponent(np.array([-decay]))[0])
            if -decay * cycle.services.inflow.sizes[-1] < 600
            else None
        )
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
        if self._sojourn is None or self._sojourn[0] is not tails:
            self._sojourn = tails, sojourn(tails, self.queue.laws, self.tol)
        return self._sojourn[1]

    def _settled(self, sizes: bool) -> Tails:
        """With all that short groups add."""
        tails = self.tails(sizes=sizes)
        while tails.span < math.inf and any(
            np.abs(curve(np.array([tails.span / 2]))).sum() > self.tol for curve in (tails.sizes, tails.idle) if curve
        ):
            tails = self.tails(2 * tails.span, sizes=sizes)
        return tails

    def wait_moment(self, order: int) -> float:
        moment = moments.turn_moment(self.solver, self.who, order) / self.arrivals
        if moment < math.inf and self.solver.cycle.idle.shape[1] > 1:
            idle = self._settled(False).idle
            assert idle is not None
            moment += float(idle.moment(order)[0])
        return moment

    def sojourn_moment(self, order: int) -> float:
        laws, total = self.queue.laws, 0.0
        for power in range(order + 1):
            full = laws[-1].moment(order - power)
            term = (self.wait_moment(power) if power else 1.0) * full
            if term < math.inf and (sizes := self._settled(True).sizes if len(laws) > 1 else None) is not None:
                shares = sizes.moment(power) if power else self._settled(True).shares
                term += float(shares @ [law.moment(order - power) - full for law in laws[: sizes.parts]])
            total += math.comb(order, power) * term
        return total


def sojourn(tails: Tails, laws: list[Law], tol: float) -> Window:
    """A customer's service depends on the size of the group, so each size has its own convolution."""
    terms, rest = [], tails.wait
    if (sizes := tails.sizes) is not None:
        rest = added(rest, sizes.mapped(lambda rows: -rows.sum(axis=1)))
        common = [(part, share) for part, share in enumerate(tails.shares.tolist()) if abs(share) > tol * 1e-3]
        terms = [Service(laws[part], sizes, part, share, tails.span, tol) for part, share in common]
    terms.append(Service(laws[-1], rest, 0, 1 - sum(term.share for term in terms), tails.span, tol))
    return Window(
        lambda times: sum((term.sf(times) for term in terms), 0 * times),
        lambda times: sum((term.density(times) for term in terms), 0 * times),
        tails.span,
    )
