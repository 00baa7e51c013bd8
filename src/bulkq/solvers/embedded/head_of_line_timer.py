"""The "oldest" timer on the chain at departures: the heads of groups in a cycle, and the group that a buffer blocks.

Sets up (E29) and (E31) of docs/theory/embedded.md, and has (E32).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bulkq.chains.stationary import REMEDY
from bulkq.limits import require
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.numerics.piecewise_legendre import Curve, added, fit, merged
from bulkq.numerics.poisson import poisson_reach
from bulkq.solvers.embedded.arrivals_in_service import Services
from bulkq.solvers.embedded.oldest_timer import OldestTimer, TimeLeft
from bulkq.solvers.embedded.semi_regenerative import RenewalCycle
from bulkq.solvers.embedded.service_quadrature import subtracted, survival_within
from bulkq.solvers.embedded.waiting.batch_growth import BatchGrowth
from bulkq.solvers.embedded.waiting.forced_ode import ForcedOde, gauss_rule
from bulkq.solvers.embedded.waiting.full_services import FullServices, groups_within
from bulkq.solvers.embedded.waiting.residual_service import service_reach
from bulkq.solvers.embedded.waiting.tagged_position import Tagged
from bulkq.solvers.embedded.waiting.time_to_server import TimeToServer, joining

Heads = Callable[[Tagged], Curve]  # The running total of all heads, or of those who are the first of their batch.
_RARE = 1e-16  # The chance of a batch so large, or of services so short, that it cannot matter.


def _first_cramped(queue: Queue) -> tuple[int, int]:
    """The fewest groups ahead with which the buffer can keep a group short, and the places that they leave it."""
    assert queue.buffer is not None
    rule = queue.rule
    largest = min(queue.arrivals.sizes.reach(_RARE), queue.buffer + 1) if queue.admits_whole else 1
    ahead = max(int(queue.buffer - (rule.min - 1 + largest)) // rule.max + 1, 0)
    return ahead, queue.buffer - ahead * rule.max


def blocks_several(queue: Queue) -> bool:
    """Whether the buffer can keep a group short through more than one service before its timer runs out."""
    ahead, room = _first_cramped(queue)
    return room > queue.rule.max and groups_within(queue.law(), queue.rule.timeout or 0.0, _RARE) > ahead + 1


class HeadOfLineTimer:
    """The timer matters to heads with fewer than `groups` ahead.

    If `blocked`, a group with `last` ahead may have too little of the buffer to reach `min` before a service ends.
    If batches `spill`, one that starts a service may also open a group behind it.
    """

    def __init__(self, services: Services, tol: float) -> None:
        queue, self.bmap, self.tol = services.queue, services.bmap, tol
        rule, self.law, self.spill = queue.rule, services.laws[-1], queue.arrivals.sizes.largest > 1
        self.last, room = (0, 0) if queue.buffer is None else _first_cramped(queue)
        held = service_reach(services.laws, tol / 16) if room > 0 else 0.0
        if self.bmap.whole and (room > rule.max or self.bmap.idle is not self.bmap.unbounded):
            held = math.inf  # Batches may be refused for longer than one service.
        self.timer = OldestTimer(self.bmap, tol, held)
        fitting = math.inf if queue.buffer is None else queue.buffer // rule.max + 1 + self.spill
        self.groups = int(min(groups_within(self.law, self.timer.span, tol / 16), fitting))
        # With single arrivals, a buffer below min − 1 holds its group back alike whether the server is busy or idle.
        self.blocked = room > 0 and self.last < self.groups and (self.last > 0 or room == rule.min - 1 or self.spill)
        self.levels = (self.groups + 1) * rule.max + 1
        self._heads = partial(TimeToServer, span=self.timer.span, tol=tol)

    def time_left(self, cycle: RenewalCycle) -> TimeLeft:
        """(E29). A head who finds the server idle, and no group ahead, meets no departure."""
        width = self.timer.width if self.blocked else 0
        heads = self._heads(cycle, Tagged.HEAD, groups=self.groups, width=width, scale=1.0)
        ages = heads.short_groups if self.blocked else heads.cdf  # ν is H of (E22), or comes from h_B.
        return self.timer.time_left(ages(idle=slice(1, None)), cycle.ends, grown=self.blocked)

    def _with_own(self, heads: Heads, tagged: Tagged) -> tuple[Curve, Curve]:
        """h and h° of (E31): the heads, and the `tagged` customers in the group who came in the batch of each."""
        every = heads(Tagged.HEAD)
        if not self.spill:
            return every, every
        if tagged == Tagged.FIRST:
            return every, heads(Tagged.FIRST_HEAD)
        sizes = np.tile(np.arange(self.bmap.largest_opening) + 1, self.bmap.phases)
        return every, every.mapped(lambda rows: rows * sizes)

    def forming(self, cycle: RenewalCycle, tagged: Tagged, scale: float) -> Curve:
        """w(t): (E31) for the groups that are free to grow, and (E32) for one that is blocked."""
        groups = max(self.last + self.spill, 1) if self.blocked else self.groups
        unblocked = slice(self.last if self.blocked else None)

        def heads(kind: Tagged) -> Curve:
            return self._heads(cycle, kind, groups=groups, width=0, scale=scale).cdf(busy=unblocked)

        total = self.timer.forming(*self._with_own(heads, tagged), tagged)
        return added(total, self._forming_blocked(cycle, tagged, scale)) if self.blocked else total

    def _blocked_heads(self, cycle: RenewalCycle, kind: Tagged, scale: float) -> Curve:
        """R_q of (E32), with the heads whose own batch started the service in progress."""
        heads = self._heads(cycle, kind, groups=self.last + 1 + self.spill, width=0, scale=scale)
        kinds = self.bmap.phases * self.bmap.largest_opening
        residual = heads.residual.mapped(lambda rows: rows[:, self.last * kinds :][:, :kinds])
        if not self.spill:
            return residual
        done = subtracted(1.0, survival_within(self.law, self.timer.span, self.tol / 16))
        return added(residual, done.mapped(lambda rows: rows * heads.found_idle[-kinds:]))

    def _forming_blocked(self, cycle: RenewalCycle, tagged: Tagged, scale: float) -> Curve:
        """(E32). `since` is u, the time since the first service ended."""
        phases, end, tol, width = self.bmap.phases, self.timer.span, self.tol, self.timer.width
        capped, idle = BatchGrowth.behind(self.bmap, self.last, width), self.timer.growth  # P_c(t) and exp(Tt)
        heads, own = self._with_own(partial(self._blocked_heads, cycle, scale=scale), tagged)
        residual = heads.mapped(self.timer.opened)  # R_q E
        grown = residual.weighted(capped.after, tol / 8)  # ψ
        own = grown if own is heads else own.mapped(self.timer.opened).weighted(capped.after, tol / 8)  # ψ°
        served = FullServices(self.law, end, tol, slot=None).sum(np.eye(self.last + 1)[:, -1:])  # B_b^{*q}
        density = residual.slope.cut(end)
        atoms = np.pad(residual.jumps[: len(density.breaks) - 1], ((0, 1), (0, 0)))  # Of a service that has just begun.
        ode = ForcedOde(capped.counting, density.mirrored(), atoms[::-1] if self.spill else None)
        spent = ode.curve(-end, 0.0, tol / (1 + self.bmap.theta * end)).mirrored()  # φ
        early, late = (joining(self.bmap, counting, tagged) for counting in (capped.counting, self.bmap.idle))  # Γ°
        ages = merged(spent.breaks, grown.breaks)
        # Each value grows a group, through its mixture of jumps, at every node of a quadrature.
        panels, jumps = len(ages) + len(served.breaks), poisson_reach(self.bmap.theta * end, 1e-17)
        each = 40 * panels * (jumps * (20 + phases**2 * width / 8) + 300 * phases**2 * width)
        require("a timeout with this buffer", REMEDY, operations=10 * panels * each)

        def at(wait: float) -> Floats:
            edges = merged([0.0, wait, end], served.breaks, wait - ages, end - ages, ages, wait + ages)
            since, weights = gauss_rule(edges[(edges >= 0) & (edges <= end)])
            weights = served(since)[:, 0] * weights
            total = np.zeros(phases * width)
            # Followers who came during the first service.
            if len(during := since[(chosen := (since < wait) & (weights > 0))]):
                states = spent(wait - during) - capped.later(end - wait, spent(end - during))
                total += weights[chosen] @ idle.after(during, capped.after(wait - during, early(states)))
            # Followers who came after it.
            if len(after := since[(chosen := (since > wait) & (weights > 0))]):
                states = weights[chosen] @ idle.after(after - wait, grown(end - after))
                total += idle.after(np.array([wait]), late(states[None]))[0]
            times, heads = own.masses(0.0, wait, wait - served.breaks)  # The head's own batch.
            return total + served(wait - times)[:, 0] @ idle.after(wait - times, heads) if len(times) else total

        shifted = [residual.breaks + time for time in served.breaks[:4]]
        hints = merged(served.breaks[:20], end - residual.breaks, *shifted)
        return fit(np.vectorize(at, signature="()->(n)"), np.array([0.0, end]), 4 * tol, hints, cost=each).cut(end)
