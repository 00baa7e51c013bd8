"""The timer that counts from the arrival of the oldest waiting customer, for customers who come one at a time.

Arrivals after the head of a group are fresh, so the time of the head's turn says all there is to know.
"""

import math
from collections.abc import Callable

import numpy as np

from bulkq.errors import LimitError
from bulkq.numerics.arrays import Floats
from bulkq.numerics.curves import Curve, fit, merged
from bulkq.numerics.response import Response, doubling
from bulkq.numerics.rising import at_level
from bulkq.solvers.cycles.ahead import groups_within
from bulkq.solvers.cycles.cycle import Cycle
from bulkq.solvers.cycles.growth import Growth
from bulkq.solvers.cycles.services import Services
from bulkq.solvers.cycles.turn import Turn


def _horizon(services: Services, tol: float) -> float:
    """The timeout, or an earlier age by which a group has all but surely reached `min`."""
    inflow, timeout = services.inflow, services.queue.rule.timeout or 0.0
    if services.queue.buffer is not None:
        return timeout
    tilts = -np.geomspace(0.01, 5, 30)
    depth = 3 * (inflow.modes > 1) - math.log(tol / 16)
    return min(timeout, float(((depth - tilts * services.queue.rule.min) / -inflow.exponent(tilts)).min()))


def _groups(services: Services, tol: float) -> int:
    queue = services.queue
    groups = groups_within(services.laws[-1], _horizon(services, tol), tol / 16)
    return groups if queue.buffer is None else min(groups, queue.buffer // queue.rule.max + 1)


def timeout_left(head: Callable[[int], Cycle], services: Services, tol: float) -> tuple[tuple[Floats, Floats], Floats]:
    """What remains of the timeout when a service ends in each idle state, as times and masses; how often one does."""
    rule, inflow, groups = services.queue.rule, services.inflow, _groups(services, tol)
    cycle, span = head((groups + 1) * rule.max), _horizon(services, tol)
    scale = 1 / max(cycle.served[:-1].sum() + cycle.head(rule.max + 1)[:, -1].sum(), 1e-200)
    turns = Turn(cycle, "head", span, groups, inflow.idle_levels, scale, tol).short_after_service()
    assert rule.timeout is not None
    near = rule.timeout - (np.arange(math.sqrt(inflow.speed * min(span, rule.timeout)) + 1) ** 2) / inflow.speed
    times, masses = turns.masses(0.0, span, merged(near, rule.timeout - doubling(1 / inflow.speed, rule.timeout)))
    ends = cycle.ends * scale
    # A state too rare to resolve is too rare to matter.
    masses = masses * (ends.ravel() > tol * 1e-3) / np.maximum(np.maximum(ends.ravel(), masses.sum(axis=0)), 1e-300)
    return (rule.timeout - times, masses), ends


def filling(cycle: Cycle, scale: float, tol: float) -> Curve:
    """At each time after their arrival, those whose turn has come but whose group still waits, as `[phase, size]`."""
    services = cycle.services
    inflow, span, groups = services.inflow, _horizon(services, tol), _groups(services, tol)
    modes, levels = inflow.modes, inflow.idle_levels
    turn = Turn(cycle, "head", span, groups, 0, scale, tol)
    _require_room(turn, tol)
    heads = turn.everyone()
    inject = at_level(modes, levels, 1)
    joining = Turn(cycle, "every", span, 1, levels, scale, tol).idle_tags(1, 1)
    window = fit(heads, merged(heads.breaks[heads.breaks < span], [span]), tol)
    response = Response(inflow.idle, np.zeros((modes, levels)), window.mirrored(), inject=inject)
    members = response.curve(-span, 0.0, lambda states: joining(states)[:, 1:], tol).mirrored()
    growth = Growth(inflow, inflow.idle, levels)

    def waiting(times: Floats) -> Floats:
        rows = members(times) + heads(times) @ inject.reshape(modes, -1)
        return growth.after(times, rows) * (times < span)[:, None]

    return fit(waiting, merged(members.breaks, window.breaks), tol)


def _require_room(turn: Turn, tol: float) -> None:
    queue = turn.cycle.queue
    if queue.buffer is None:
        return
    last, room = divmod(queue.buffer, queue.rule.max)
    if 0 < room < queue.rule.min and last < turn.groups and (last or room == queue.rule.min - 1):
        raise LimitError("the buffer can fill before the timeout")
