"""Replications over time, and the probes that measure the wait of a batch that would arrive.

The plain classes declare records, as in `state.py`.
"""

import math
from typing import Generic, NamedTuple

from bulkq.jit.kernel import kernel
from bulkq.numerics.arrays import Floats, Ints
from bulkq.simulation.kernels.loop import advance
from bulkq.simulation.kernels.worlds import copy_world, restart
from bulkq.simulation.records import Records, T
from bulkq.simulation.state import PROBING, WATCHED, Opening, Shared, State, Station, World

RESTART, FOLLOW, PROBE, FIRST, PICKED = range(5)  # Stages of a replication.
_JAM_CHECK = 64  # Customers between looks at whether a probe is stuck.


class Snapshot(Generic[T]):
    """One replication at one time."""

    number: T
    waiting: T
    busy: T
    served: T  # So far.


class Probe(Generic[T]):
    """What became of a batch that was put to one replication at one time."""

    phase: T
    offered: T
    admitted: T
    first_wait: T
    picked_wait: T


class Point:
    """A time at which replications are seen, and its place in the schedule, as in `Stream`."""

    time: float
    position: float
    mass: float


class Cursor:
    replication: int
    point: int
    stage: int
    probed: float  # When the probe came.
    offered: float  # In the finished replications.


class Plan(NamedTuple):
    """Replications. They fill `snapshots` or `probes`, whichever has rows: at point × replications + replication."""

    cursor: Records[Cursor]  # One row.
    blank: World
    openings: Records[Opening]
    picks: Floats  # For each replication, a uniform number which picks a customer of each probe.
    points: Records[Point]
    stuck: Ints  # 1 for each number waiting at idle servers that can never change.
    snapshots: Records[Snapshot[float]]
    probes: Records[Probe[float]]


@kernel
def _fork(world: World, copy: World, slotted: bool, point: Point) -> None:
    """Copy a world, and make its next event a probe: a batch that comes now, or at the next slot boundary."""
    copy_world(world, copy)
    state = copy.state[0]
    state.until, state.totals.offered, state.totals.admitted = math.inf, 0, 0
    state.stream.mode, state.stream.arrival = PROBING, state.now + slotted
    state.stream.position, state.stream.mass = point.position, point.mass


@kernel
def _watch(cursor: Cursor, state: State, station: Station, probe: Probe[float], pick: float, stuck: Ints) -> bool:
    """Note what a stop of the copy shows of its probe, and set the next stop. False if there is no more to see."""
    waits = state.tagged > state.goal
    if cursor.stage == PROBE:
        probe.offered, probe.admitted = state.totals.offered, state.totals.admitted
        cursor.stage, cursor.probed = FIRST, state.now
        state.goal, state.far = int(probe.admitted) - 1, math.inf
        state.quota = int(state.totals.offered) + _JAM_CHECK
        return probe.admitted > 0
    idle = station.busy == 0 and not station.settling
    jammed = idle and station.line.count < len(stuck) and stuck[station.line.count] > 0
    if waits and state.totals.offered >= state.quota and not jammed:
        state.quota = int(state.totals.offered) + _JAM_CHECK
        return True
    probe.picked_wait = math.inf if waits else state.now - cursor.probed
    if cursor.stage == PICKED:
        return False
    probe.first_wait, cursor.stage = probe.picked_wait, PICKED
    state.goal -= int(pick * probe.admitted)
    return True


@kernel
def replicate(world: World, copy: World, shared: Shared, plan: Plan) -> bool:
    """Follow each replication through the plan's times. False means that the buffers must be tended first."""
    cursor, state, station = plan.cursor[0], world.state[0], world.stations[WATCHED]
    while cursor.replication < len(plan.openings):
        opening, point = plan.openings[cursor.replication], plan.points[cursor.point]
        row = cursor.point * len(plan.openings) + cursor.replication
        if cursor.stage == RESTART:
            restart(world, plan.blank, shared.run[0], opening)
            cursor.stage = FOLLOW
        state.until = max(point.time - state.origin, state.now)
        if not (advance(world, shared) if cursor.stage == FOLLOW else advance(copy, shared)):
            return False

        if len(plan.snapshots):
            seen = plan.snapshots[row]
            seen.number, seen.waiting = station.number, station.line.count
            seen.busy, seen.served = station.busy - station.empties, state.totals.served
        elif cursor.stage == FOLLOW:
            _fork(world, copy, shared.run[0].rules.slotted, point)
            plan.probes[row].phase, cursor.stage = state.stream.phase, PROBE
            continue
        elif _watch(
            cursor, copy.state[0], copy.stations[WATCHED], plan.probes[row], plan.picks[cursor.replication], plan.stuck
        ):
            continue

        cursor.point, cursor.stage = cursor.point + 1, FOLLOW
        if cursor.point == len(plan.points):
            cursor.offered += state.totals.offered
            cursor.replication, cursor.point, cursor.stage = cursor.replication + 1, 0, RESTART
    return True
