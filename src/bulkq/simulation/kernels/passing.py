"""Replications that run until the number present reaches a level: first passages and busy periods."""

import math
from typing import Generic, NamedTuple

from bulkq.jit.kernel import kernel
from bulkq.simulation.kernels.loop import advance
from bulkq.simulation.kernels.replicating import FOLLOW, IDLE, RESTART, Cursor, advance_within, close_account
from bulkq.simulation.kernels.worlds import restart
from bulkq.simulation.records import Records, T
from bulkq.simulation.state import NEVER, USUAL, WATCHED, Opening, Shared, World

# How a path begins: at time 0; or with a batch that enters the empty queue, which is the first to do so, one that is
# put in at time 0, or the next after the last path.
AT_ONCE, FIRST_BATCH, FORCED_BATCH, NEXT_BATCH = range(4)
_INSTANT = 1e-300  # A forced batch comes so late, which is after a shuttle has left.


class Path(Generic[T]):
    """It runs until the number present is at most `floor` or at least `ceiling`, or it is given up."""

    floor: T
    ceiling: T
    time: T
    number: T  # At its end, or NaN if it was given up, which may be in the middle of an instant.
    batches: T
    customers: T


class Course(NamedTuple):
    cursor: Records[Cursor]  # One row.
    blank: World
    start: int
    openings: Records[Opening]
    paths: Records[Path[float]]


@kernel
def pass_through(world: World, shared: Shared, course: Course) -> bool:
    """Follow each of the paths. False means that the buffers must be tended first."""
    cursor, run, state = course.cursor[0], shared.run[0], world.state[0]
    stream, intake = state.stream, state.intake
    while cursor.replication < len(course.paths):
        path = course.paths[cursor.replication]
        if cursor.stage == RESTART:
            restart(world, course.blank, run, course.openings[cursor.replication])
            cursor.stage, stream.steered = IDLE, course.start != AT_ONCE
            if course.start == FORCED_BATCH:
                stream.mode, stream.arrival = USUAL, 1.0 if run.rules.slotted else _INSTANT
        if cursor.stage == IDLE:
            if course.start != AT_ONCE:
                state.floor, state.ceiling, state.nth = -1, NEVER, intake.offered + 1
                if not advance(world, shared):
                    return False
            cursor.span += state.origin + state.now
            state.origin, intake.entered, intake.admitted = -state.now, 0, 0
            state.floor, state.ceiling, state.nth = int(path.floor), int(path.ceiling), NEVER
            cursor.stage, cursor.deadline = FOLLOW, run.taken + cursor.allowance

        if not advance_within(world, shared, cursor):
            return False
        path.time = state.origin + state.now
        path.number = world.stations[WATCHED].number if run.taken < cursor.deadline else math.nan
        close_account(cursor, run.taken)
        path.batches, path.customers = intake.entered, intake.admitted
        refused = course.start in (FIRST_BATCH, NEXT_BATCH) and not intake.entered
        cursor.stage = IDLE if refused or (course.start == NEXT_BATCH and path.number == 0) else RESTART
        cursor.span += path.time * (cursor.stage == RESTART)
        cursor.replication += not refused
    return True
