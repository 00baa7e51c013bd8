"""The chain at releases, which are the moments when the work runs out, and the amounts between two of them.

Equation (Q4) of docs/theory/next-fit.md.
"""

from functools import cached_property

import numpy as np

from bulkq import progress
from bulkq.errors import UnsupportedError
from bulkq.limits import account
from bulkq.model.checks import reachable
from bulkq.model.features import F, has
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.numerics.ledger import ledger
from bulkq.numerics.piecewise_legendre import Curve
from bulkq.solvers.embedded.idle_period import IdlePeriod
from bulkq.solvers.embedded.oldest_timer import TIMER_STEP, OldestTimer, TimeLeft, settle
from bulkq.solvers.next_fit.open_group import OpenGroup
from bulkq.solvers.next_fit.workload import Workload, in_jumps

_MOST_SQUARINGS = 64
_MIXED = 1e-9  # Once the rows of a power differ by no more, those of its square agree to rounding.


def _long_run(chain: Floats, start: Floats) -> Floats:
    """The long run of a chain from this start. Squaring subtracts nothing, and allows states that never recur."""
    power, met = (chain + np.eye(len(chain))) / 2, reachable(chain, start > 0)
    for _ in range(_MOST_SQUARINGS):
        mixed = np.ptp(power[met], axis=0).sum() <= _MIXED
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
        if mixed:
            return np.asarray(start @ power)
    cause = "these requests lock into one of several patterns of groups, so the long run depends on the first of them"
    raise UnsupportedError(cause, "give batching a timeout, or lower its min")


class Cycle:
    """Mean amounts from one release to the next.

    `starts` is β, the starts with no work ahead. By state, `releases` is π and `idle` is y_I. `found` is θ f_n of
    (Q8). The `short` states are those in which the server would stay idle.
    """

    @account()
    def __init__(self, queue: Queue, tol: float) -> None:
        self.queue, self.group = queue, (group := OpenGroup(queue))
        self.period = IdlePeriod(group.bmap) if queue.rule.min else None
        self.short = np.flatnonzero(group.size < queue.rule.min)
        self._solve(None)
        timer_error = self._follow_timer(tol) if has(queue, F.OLDEST_TIMER) else 0.0
        self.found = in_jumps(group, self.starts)
        totals = self.found.sum(axis=0)
        # All starts of each kind, whatever work they find ahead.
        self.services = (self.starts + np.append(np.zeros(group.count), totals[:-1])) * group.leaves.sum(axis=1)
        self.busy = self.services * np.array([law.mean for law in queue.laws])[group.law]
        self.length = float(self.busy.sum() + self.idle.sum())
        self.requests = float(totals[-1] + self.idle @ group.bmap.uk.sum(axis=(0, 2))[group.phase] * group.bmap.theta)
        # All who come are served. Both errors act as a change of load.
        unserved = abs(self.services @ group.served / (queue.arrivals.customer_rate * self.length) - 1)
        self.error = timer_error + float(group.error + unserved) * (1 + 1 / (1 - queue.load))

    def _solve(self, left: TimeLeft | None) -> None:
        """(Q4), with this law of the time left on the timer at a release."""
        group, short = self.group, self.short
        leads, time = np.eye(group.count, len(group.served)), np.zeros((group.count, group.count))
        if self.period is not None:
            outcome = self.period.outcome(left)
            fitting = outcome.starts[:, :, : group.width]
            fitting = np.pad(fitting, ((0, 0), (0, 0), (0, group.width - fitting.shape[2])))
            time[np.ix_(short, short)] = outcome.time
            leads[short, : group.count] = fitting.reshape(len(short), -1)
            leads[:, group.closing] = time[:, group.closers] * group.bmap.theta
        empty = self.queue.arrivals.phase_law[group.phase] * (group.size == 0)
        self.releases = _long_run(leads @ group.ends, empty)
        self.starts, self.idle = self.releases @ leads, self.releases @ time

    def for_timer(self, heads: Curve) -> Curve:
        """Heads by opening, as `OldestTimer` lays them out."""
        group = self.group
        kinds = np.flatnonzero((group.size > 0) & (group.size <= group.bmap.largest_opening))
        return heads.mapped(lambda rows: rows @ (group.openings[:, None] == kinds))

    def _follow_timer(self, tol: float) -> float:
        """Iterate from the "free" timer, as in (E30). Gives the error."""
        timer = OldestTimer(self.group.bmap, tol * TIMER_STEP)
        with ledger() as charges:
            workload = Workload(self.group, timer.span, timer.tol)

        def improved(point: Floats) -> Floats:
            starts = np.maximum(point, 0.0)
            heads = self.for_timer(workload.heads(starts))
            self._solve(timer.time_left(heads, (starts @ self.group.ends)[self.short]))
            progress.report("following the timeout")
            return self.starts

        return sum(charges) + settle(improved, self.starts, tol)

    @cached_property
    def served(self) -> Floats:
        """The law of the size of a service."""
        return np.bincount(self.group.served, self.services) / self.services.sum()
