"""The wait of a request, and its sojourn. Equations (Q10) to (Q12) of docs/theory/next-fit.md."""

import math
from functools import cached_property

import numpy as np

from bulkq.model.features import F, has
from bulkq.numerics.arrays import Floats, tail_sums
from bulkq.numerics.ledger import charge
from bulkq.numerics.piecewise_legendre import Curve, added
from bulkq.numerics.poisson import poisson_reach
from bulkq.solvers.embedded.oldest_timer import OldestTimer
from bulkq.solvers.embedded.service_quadrature import subtracted
from bulkq.solvers.embedded.waiting.batch_formation import filling, started
from bulkq.solvers.embedded.waiting.forced_ode import ForcedOde
from bulkq.solvers.embedded.waiting.residual_service import service_reach
from bulkq.solvers.embedded.waiting.sojourn import WaitWindow, staged, with_service
from bulkq.solvers.embedded.waiting.tagged_position import Tagged
from bulkq.solvers.next_fit.cycle import Cycle
from bulkq.solvers.next_fit.workload import Workload


class RequestWait:
    """One window holds all of the wait that is above the tolerance."""

    def __init__(self, cycle: Cycle, tol: float) -> None:
        self.cycle, self.group, self.queue = cycle, cycle.group, cycle.queue
        self.wait = staged(self._solved, tol)
        self.sojourn = with_service(self.wait, self.queue.laws, tol)

    def _span(self, tol: float) -> float:
        """A time that V exceeds with a chance of about `tol`. Work of n / θ sees n jumps at least half the time."""
        beyond = tail_sums(self.cycle.found[:, -1]) / self.cycle.requests
        jumps = max(int(np.count_nonzero(beyond > tol / 2)), 1)
        return jumps / self.group.bmap.theta + service_reach(self.queue.laws, tol)

    def _heads(self, span: float, tol: float) -> Curve:
        """h(t) of (Q7) over all requests. Each head has followers, so it is found to `tol` of all heads."""
        cycle, group = self.cycle, self.group
        groups = cycle.services.sum()
        found_idle = (cycle.idle * (group.size == 0)) @ group.joins[:, group.openings] * group.bmap.theta
        found_busy = Workload(group, span, tol).heads(cycle.starts / groups)
        heads = added(found_busy, Curve.stairs(np.zeros(1), found_idle / groups))
        return heads.mapped(lambda rows: rows * (groups / cycle.requests))

    def _to_server(self, heads: Curve, tol: float) -> Curve:
        """F(t) of (Q10): the requests with V ≤ t, by the state in which they leave their group."""
        group, theta = self.group, self.group.bmap.theta
        opened = np.eye(group.count)[group.openings]
        inject = opened.reshape(len(opened), group.bmap.phases, group.width) * theta
        ode = ForcedOde(group.bmap.unbounded, subtracted(heads.last, heads).mirrored(), inject=inject)
        later = ode.curve(-heads.end, 0.0, tol, lambda states: states.reshape(len(states), -1) @ group.joins).mirrored()
        found_idle = (self.cycle.idle * (group.size > 0)) @ group.joins * theta / self.cycle.requests
        return added(heads.mapped(lambda rows: rows @ opened), subtracted(later(np.zeros(1)) + found_idle, later))

    @cached_property
    def _closed(self) -> Floats:
        """exp(T̂t) for large t: from each state, the size at which the group closes."""
        group = self.group
        closing = np.zeros((group.count, group.count + group.width))
        closing[group.closers, group.count + group.size[group.closers]] = group.closes.sum(axis=1)
        return np.asarray(np.linalg.solve(np.eye(group.count) - group.grows, closing))

    def _grown(self, to_server: Curve, tol: float) -> Curve:
        """H(t) of (Q11): the same requests by their group at the time V, in the layout of `OpenGroup.growing`."""
        group, growing = self.group, self.group.growing
        closed_by = group.bmap.time_to_bring(group.width, tol / 16)

        def grown(times: Floats, rows: Floats) -> Floats:
            out, early = rows @ self._closed, np.flatnonzero(times < closed_by)
            for some in np.array_split(early, len(early) // 2000 + 1) if len(early) else ():
                jumps = poisson_reach(times[some].max() * growing.theta, tol / 1e4)
                weights = growing.jump_counts(times[some], np.ones(len(some)), np.arange(len(some)), jumps)
                states = np.pad(rows[some], ((0, 0), (0, group.width))).reshape(len(some), -1, group.width)
                out[some] = growing.mix(states, weights[:, None]).reshape(len(some), -1)
            return np.asarray(out)

        return to_server.weighted(grown, tol / 8)

    def _forming(self, heads: Curve, groups: Curve | None, tol: float) -> Curve:
        """w(t) of (E23) or (E31), with each request counted once. `groups` is H."""
        cycle, bmap = self.cycle, self.group.bmap
        if has(self.queue, F.OLDEST_TIMER):
            heads = cycle.for_timer(heads)
            return OldestTimer(bmap, tol).forming(heads, heads, Tagged.FIRST)
        assert cycle.period is not None and groups is not None
        ends = cycle.releases[cycle.short].reshape(bmap.phases, -1) / cycle.requests
        short = groups.mapped(lambda rows: rows[:, cycle.short])
        waiting = filling(cycle.period, short, ends, Tagged.FIRST, math.inf, tol)
        charge(np.abs(waiting.last).sum())
        return waiting.cut(waiting.end)

    def _solved(self, index: int, tol: float) -> WaitWindow:
        """(E25), and under `BySize` (E26)."""
        queue, group = self.queue, self.group
        charge(self.cycle.error)
        heads = self._heads(self._span(tol / 4), tol)
        to_server, by_size, forms = self._to_server(heads, tol), len(queue.laws) > 1, queue.rule.min > 1
        free = to_server.mapped(lambda rows: rows.sum(axis=1))
        charge(abs(free.last[0] - 1))
        groups = self._grown(to_server, tol) if by_size or (forms and not has(queue, F.OLDEST_TIMER)) else None
        waiting = self._forming(heads, groups, tol) if forms else None
        idle = waiting and waiting.mapped(lambda rows: rows.sum(axis=1))
        wait = added(subtracted(free.last, free), *([idle] if idle else []))
        if not by_size or groups is None:
            return WaitWindow(math.inf, wait, idle=idle)
        # No group waits beside an idle server once it has closed.
        waiting = waiting and waiting.mapped(lambda rows: np.pad(rows, ((0, 0), (0, group.bmap.idle_levels))))
        begun = started(group.growing, groups, waiting).mapped(lambda rows: rows[:, queue.served_sizes.start : -1])
        return WaitWindow(math.inf, wait, subtracted(begun.last, begun), idle, begun.last)

    def wait_moment(self, order: int) -> float:
        """(Q12), and what the forming of a group adds."""
        cycle, group = self.cycle, self.group
        steps = (np.arange(len(cycle.found)) - np.arange(order)[:, None]) / group.bmap.theta
        powers = np.cumprod(np.vstack((np.ones(len(cycle.found)), steps)), axis=0) @ cycle.found  # ∫ v^i θ f(v) dv
        closing = powers[:, :-1] * group.closes.sum(axis=1)
        closing[0] = cycle.services[group.closing]
        laws, total = [self.queue.laws[law] for law in group.law[group.closing]], powers[order, -1]
        for power in range(order):
            total += math.comb(order, power) * closing[power] @ [law.moment(order - power) for law in laws]
        forming = self.wait[0].value.forming_moment(order) if self.queue.rule.min > 1 else 0.0
        return float(total / cycle.requests + forming)
