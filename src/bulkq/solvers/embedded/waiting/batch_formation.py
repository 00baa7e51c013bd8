"""The part of a wait that passes with the server idle, while the group forms or the timer runs.

Equations (E23), (E24) and (E26) of docs/theory/embedded.md.
"""

from functools import partial

import numpy as np

from bulkq.limits import require
from bulkq.model.features import F, has
from bulkq.numerics.arrays import Floats
from bulkq.numerics.piecewise_legendre import Curve, added
from bulkq.numerics.poisson import poisson_reach
from bulkq.solvers.embedded.bmap import Bmap
from bulkq.solvers.embedded.counting import CountingProcess
from bulkq.solvers.embedded.head_of_line_timer import HeadOfLineTimer
from bulkq.solvers.embedded.idle_period import IdlePeriod
from bulkq.solvers.embedded.service_quadrature import subtracted
from bulkq.solvers.embedded.waiting.batch_growth import BatchGrowth
from bulkq.solvers.embedded.waiting.forced_ode import ForcedOde
from bulkq.solvers.embedded.waiting.tagged_position import Tagged
from bulkq.solvers.embedded.waiting.time_to_server import TimeToServer, joining


def resized(rows: Floats, phases: int, width: int) -> Floats:
    """Rows laid out as `[phase, size]`, with another number of sizes."""
    states = rows.reshape(len(rows), phases, -1)[:, :, :width]
    return np.pad(states, ((0, 0), (0, 0), (0, width - states.shape[2]))).reshape(len(rows), -1)


def forming(to_server: TimeToServer, short: Curve | None) -> Curve:
    """w(t) of (E23): those whose group still waits beside an idle server at their age t. `short` is H."""
    cycle, slot, tagged = to_server.cycle, to_server.bmap.slot, to_server.palm.tagged
    if has(cycle.queue, F.OLDEST_TIMER):
        return HeadOfLineTimer(cycle.services, to_server.tol).forming(cycle, tagged, to_server.scale)
    assert short is not None and cycle.idle_period is not None
    if slot:  # Each slot of several idle periods takes a step of the interpreter.
        steps = min(to_server.span, 5 * float(cycle.idle.sum())) / slot
        require("the wait for a batch to fill", "use a longer slot, or Poisson arrivals", operations=1e5 * steps)
    return filling(cycle.idle_period, short, cycle.ends * to_server.scale, tagged, to_server.span, to_server.tol)


def filling(period: IdlePeriod, short: Curve, ends: Floats, tagged: Tagged, span: float, tol: float) -> Curve:
    """(E23) up to `span`, with no timer or the "free" one. `short` is H, and `ends` is π° on the same scale."""
    bmap, timeout, slot = period.bmap, period.rule.timeout, period.bmap.slot
    entering = short.mapped(lambda rows: resized(rows, bmap.phases, bmap.idle_levels)).trimmed(tol / 4)  # H°
    longest = (period.jumps if slot else poisson_reach(period.jumps, 1e-16)) / bmap.theta
    if timeout is not None and (timeout < longest or period.can_jam):
        gone = _timed_out(bmap, entering, period.timers(ends), timeout, tagged, tol)
        entering, longest = added(entering, gone.mapped(np.negative)), 0.0
    end = min(span, entering.end + longest)
    if slot:
        slots = np.arange(round(end / slot) + 1) * slot
        impulses = np.diff(entering(slots), axis=0, prepend=0.0)
        return Curve.stairs(slots, ForcedOde(bmap.idle, Curve.stairs(slots, impulses), impulses).at_slots())
    # dw = w T dt + d(H° − O)
    return ForcedOde(bmap.idle, entering.slope, entering.jumps).curve(0.0, end, tol)


def _timed_out(bmap: Bmap, entering: Curve, timers: Floats, timeout: float, tagged: Tagged, tol: float) -> Curve:
    """O(t) of (E24): those whom the "free" timer has sent into service. `entering` is H°, and `timers` is σ."""
    growth = BatchGrowth(bmap, bmap.idle, bmap.idle_levels)  # exp(Tt)
    always = Curve.stairs(np.array([-timeout, 0.0]), np.array([1.0, 0.0]))
    ode = ForcedOde(bmap.idle, always, inject=timers[None])
    # `running` is ξ(r), at the time −r.
    running = ode.curve(-timeout, 0.0, tol, joining(bmap, bmap.idle, tagged))
    joined = subtracted(running.last, running.mirrored()).weighted(growth.after, tol / 8)  # −∫ dξ(r) exp(Tr)
    # Everybody else waits out a whole timeout: (H°(t − τ) − ξ(0)) exp(Tτ).
    whole = added(entering, Curve.stairs(np.zeros(1), -running.last)).mapped(partial(growth.later, timeout))
    return added(joined, whole.shifted(timeout))


def started(counting: CountingProcess, short: Curve, waiting: Curve | None) -> Curve:
    """(E26): the running total of those in service, by each size in `short`.

    `short` is H, `waiting` is w, and `counting` has the generator Q_I.
    """
    phases, width = counting.phases, short.parts // counting.phases

    def by_size(rows: Floats) -> Floats:
        return np.asarray(rows.reshape(len(rows), phases, width).sum(axis=1))

    def grown(rows: Floats) -> Floats:
        states = rows.reshape(len(rows), phases, width)
        return by_size(counting.step(states) - states) * counting.theta  # w Q_I

    if waiting is None:
        return short.mapped(by_size)
    waiting = waiting.mapped(lambda rows: resized(rows, phases, width))
    moved = waiting.mapped(grown).integral()
    if counting.slotted:
        moved = Curve.stairs(moved.breaks, moved(moved.breaks))
    return added(short.mapped(by_size), waiting.mapped(lambda rows: -by_size(rows)), moved)
