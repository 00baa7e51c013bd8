"""What the "oldest" timer does to a group, given the time to the server of the group's head.

Equations (E29) to (E31) of docs/theory/embedded.md. Given the phase that the head's batch leaves behind, later
arrivals are independent of that time. So its law says all there is to know.
"""

import math
from collections.abc import Callable

import numpy as np

from bulkq.errors import LimitError, Remedy
from bulkq.numerics.anderson import fixed_point
from bulkq.numerics.arrays import Floats
from bulkq.numerics.ledger import ledger
from bulkq.numerics.piecewise_legendre import Curve, doubling, fit, merged
from bulkq.solvers.embedded.bmap import Bmap
from bulkq.solvers.embedded.waiting.batch_growth import BatchGrowth
from bulkq.solvers.embedded.waiting.forced_ode import ForcedOde
from bulkq.solvers.embedded.waiting.tagged_position import Tagged
from bulkq.solvers.embedded.waiting.time_to_server import joining

TimeLeft = tuple[Floats, Floats]  # Times on the timer, and their chances as `[time, idle state]`.
# The "oldest" timer shares out the tolerance. These are empirical margins, not bounds.
TIMER_STEP, _TIMER_MOVE = 1 / 64, 1 / 32  # For each step of one evaluation of (E29), and for the last move of (E30).
_MOVES_TO_GO = 4  # The distance to the fixed point, in units of the last move.


def settle(improved: Callable[[Floats], Floats], point: Floats, tol: float) -> float:
    """Iterate (E30) from this point until it stops moving. Gives the error."""
    spent = list[float]()

    def step(point: Floats) -> Floats:
        with ledger() as charges:
            point = improved(point)
        spent[:] = charges
        return point

    if (moved := fixed_point(step, point, tol * _TIMER_MOVE)) > tol * _TIMER_MOVE:
        raise LimitError('the "oldest" timer did not settle', Remedy.LARGER_TOL, Remedy.SIMULATE)
    return sum(spent) + tol * TIMER_STEP + _MOVES_TO_GO * moved  # One step's tolerance covers what it leaves out.


class OldestTimer:
    """No group is short beyond the age `span`, so it stands for τ. A group may be `held` from growing for so long.

    Heads are rows of `[phase, size - 1]`, by the size with which their batch opens the group. Groups are rows of
    `[phase, size]`, for sizes below the `width`.
    """

    def __init__(self, bmap: Bmap, tol: float, held: float = 0.0) -> None:
        rule, phases = bmap.queue.rule, bmap.phases
        self.bmap, self.tol, self.width = bmap, tol, bmap.idle_levels
        self.timeout = self.span = rule.timeout or 0.0
        if self.width == rule.min:  # At some age a group has all but surely reached min.
            self.span = min(self.span, bmap.time_to_bring(rule.min, tol / 16) + held)
        self.growth = BatchGrowth(bmap, bmap.idle, self.width)  # exp(Tt)
        sizes = np.eye(bmap.largest_opening, self.width, 1)
        self._opening = np.kron(np.eye(phases), sizes)  # E

    def opened(self, heads: Floats) -> Floats:
        """h E: the groups that these heads open."""
        return heads @ self._opening

    def _pieces(self, ages: Curve) -> tuple[Floats, Floats]:
        """Ages below the span and their masses, fine enough to count the jumps before and after each."""
        theta = self.bmap.theta
        near = merged(np.arange(math.sqrt(theta * self.span) + 1) ** 2 / theta, doubling(1 / theta, self.span))
        return ages.masses(0.0, self.span, merged(near, self.timeout - near))

    def time_left(self, ages: Curve, ends: Floats, *, grown: bool = False) -> TimeLeft:
        """(E29): the times τ − v left on the timer at a departure, and their chances ν(dv) / π in each idle state.

        `ages` is h_B, or if `grown` the running total of ν itself. `ends` is π°.
        """
        times, masses = self._pieces(ages)
        masses = masses if grown else self.growth.after(times, self.opened(masses))
        ends = ends.ravel()
        resolved = ends > self.tol * 1e-3  # A state too rare to resolve is too rare to matter.
        return self.timeout - times, masses * resolved / np.maximum(ends, masses.sum(axis=0)).clip(1e-300)

    def forming(self, heads: Curve, own: Curve, tagged: Tagged) -> Curve:
        """w(t) of (E31): those whose group still waits beside an idle server at their age t.

        `heads` is h, and `own` is h°, which counts the `tagged` customers who came in each head's batch.
        """
        alike, heads = own is heads, heads.cut(self.span)
        own = heads if alike else own.cut(self.span)
        # The integral over u in (E31) is (E18), run backwards from the timeout.
        inject = self._opening.reshape(len(self._opening), self.bmap.phases, self.width)
        ode = ForcedOde(self.bmap.idle, heads.mirrored(), inject=inject)
        followers = ode.curve(-self.span, 0.0, self.tol, joining(self.bmap, self.bmap.idle, tagged)).mirrored()

        def waiting(times: Floats) -> Floats:
            return self.growth.after(times, followers(times) + self.opened(own(times)))

        return fit(waiting, merged(followers.breaks, own.breaks), self.tol)
