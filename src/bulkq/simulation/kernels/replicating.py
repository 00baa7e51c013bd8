"""Replications that are seen at given times or batches, and the probes that measure how a batch fares there.

The plain classes declare records, as in `state.py`.
"""

import math
from typing import Generic, NamedTuple

from bulkq.jit.kernel import kernel
from bulkq.numerics.arrays import Floats
from bulkq.simulation.kernels.alarms import add_alarm, move_alarm
from bulkq.simulation.kernels.loop import advance
from bulkq.simulation.kernels.worlds import copy_world, restart
from bulkq.simulation.records import Records, T
from bulkq.simulation.state import (
    CLIENTS,
    NEVER,
    NOBODY,
    PROBING,
    STAYED,
    USUAL,
    WAITS,
    WATCHED,
    Opening,
    Rules,
    ServiceLaw,
    Shared,
    State,
    World,
)

# Stages of a replication. In the last two it stands still, and its copy is followed.
RESTART, SETTLE, IDLE, FOLLOW, WINDOW, SEND, WATCH = range(7)
# The probe of a point: a batch that is put in, a real one from a window of time, the next real one, the nth, or one
# that a client sends as soon as any has left.
FORCED, NEAR, NEXT, NTH, REPLY = range(5)


class Snapshot(Generic[T]):
    """One replication at one point."""

    weight: T  # 0 if the nth batch never came.
    number: T
    waiting: T
    busy: T
    served: T  # So far, by all replicas.


class Probe(Generic[T]):
    """What became of a batch at one point of one replication. The wait of one who abandons is NaN."""

    weight: T  # The batches in the window, or the clients who could have sent it, or else 1 if it came.
    phase: T
    offered: T
    admitted: T
    abandoned: T
    first_wait: T
    picked_wait: T


class Point:
    """Where replications are seen: at a `time`, or before the `nth` batch if that comes first."""

    time: float
    position: float  # The place of that time in the schedule,
    mass: float  # as in `Stream`.
    nth: int
    probe: int
    close: float  # Of a window, which opens at `time`.


class Cursor:
    """How far a kernel has come, so that it can go on after a pause."""

    replication: int
    point: int
    stage: int
    allowance: int  # The steps after which a probe or a passage is given up,
    deadline: int  # and the `run.taken` at which that is so for this one.
    longest: int  # The most steps of one that ended.
    given_up: int
    offered: float  # Customers, in the finished replications.
    span: float  # The time that busy periods, and the idle ones between them, have taken.
    thinkers: int  # Clients who have yet to begin thinking.
    pick: float  # A uniform number. Each choice that is made with it leaves it uniform.
    probed: float  # When the probe came.
    waiting: int  # Its customers who waited at the last stop,
    behind: int  # and those who leave the line after the picked one.


class Plan(NamedTuple):
    """Replications. They fill `snapshots` or `probes`, whichever has rows: at point × replications + replication."""

    cursor: Records[Cursor]  # One row.
    blank: World
    begun: Records[ServiceLaw]  # Of the services that batch 0 finds, if they have run for a while.
    cycle: float  # If it is not 0, each replication goes on from the last, so much later.
    openings: Records[Opening]
    picks: Floats
    points: Records[Point]
    snapshots: Records[Snapshot[float]]
    probes: Records[Probe[float]]


@kernel
def _swap(laws: Records[ServiceLaw], others: Records[ServiceLaw]) -> None:
    for index in range(len(others)):
        law, other = laws[index], others[index]
        law.average, other.average, law.row, other.row = other.average, law.average, other.row, law.row


@kernel
def _send_first(rules: Rules, world: World, thinkers: int) -> None:
    """Batch 0 comes now, to the watched station. As a probe, it is sure to be a batch and not a change of phase."""
    state = world.state[0]
    state.stream.arrival, state.stream.mode, state.stream.steered = state.now, PROBING, True
    if rules.source == CLIENTS:
        add_alarm(world.thinking, state.now, NOBODY)
        state.stream.replies += thinkers - 1


@kernel
def _force(rules: Rules, cursor: Cursor, copy: World, point: Point) -> int:
    """Make the next batch come now, or at the next slot boundary. Gives the number of those who could send it."""
    stream = copy.state[0].stream
    stream.arrival, stream.position, stream.mass = copy.state[0].now + rules.slotted, point.position, point.mass
    if rules.source != CLIENTS:
        return 1
    thinkers = copy.thinking[0].count
    if thinkers:  # Any one of them, since taking the soonest would leave the others late.
        move_alarm(copy.thinking, 1 + int(cursor.pick * thinkers), stream.arrival, NOBODY)
    return thinkers


@kernel
def _is_kept(cursor: Cursor, count: float) -> bool:
    """Reservoir sampling: the latest of so many batches replaces the one in hand with chance 1 / count."""
    scaled = cursor.pick * count
    cursor.pick = scaled if scaled < 1 else (scaled - 1) / (count - 1)
    return scaled < 1


@kernel
def _watch(cursor: Cursor, state: State, probe: Probe[float]) -> bool:
    """Note who of the probe has left the line since the last stop, and set the next. False if none is to come."""
    stuck = cursor.stage == WATCH and state.tagged == cursor.waiting
    if cursor.stage == SEND:
        probe.offered, probe.admitted = state.totals.offered, state.totals.admitted
        probe.first_wait, state.quota, state.floor, state.far = math.nan, NEVER, -1, math.inf
        cursor.stage, cursor.probed, cursor.waiting = WATCH, state.now, int(probe.admitted)
        cursor.behind = int(cursor.pick * probe.admitted)
    wait, waiting = (math.inf, 0) if stuck else (state.now - cursor.probed, state.tagged)
    if waiting <= cursor.behind < cursor.waiting:
        probe.picked_wait = math.nan if state.quitters > probe.abandoned else wait
    if math.isnan(probe.first_wait) and (state.leader == STAYED or (stuck and state.leader == WAITS)):
        probe.first_wait = wait
    probe.abandoned, cursor.waiting, state.goal = state.quitters, waiting, waiting - 1
    return waiting > 0


@kernel
def advance_within(world: World, shared: Shared, cursor: Cursor) -> bool:
    """As `advance`, but it also stops at the cursor's deadline."""
    run = shared.run[0]
    run.steps = min(run.steps, cursor.deadline - run.taken)
    return advance(world, shared) or run.taken >= cursor.deadline


@kernel
def close_account(cursor: Cursor, taken: int) -> None:
    """Count a probe or a passage as given up, or else note how many steps it took."""
    if taken >= cursor.deadline:
        cursor.given_up += 1
    else:
        cursor.longest = max(cursor.longest, taken - (cursor.deadline - cursor.allowance))
    cursor.deadline = NEVER


@kernel
def replicate(world: World, copy: World, shared: Shared, plan: Plan) -> bool:
    """Follow each replication through the plan's points. False means that the buffers must be tended first."""
    cursor, run, state, station = plan.cursor[0], shared.run[0], world.state[0], world.stations[WATCHED]
    stream, forked = state.stream, copy.state[0]
    while cursor.replication < len(plan.openings):
        point, row = plan.points[cursor.point], cursor.point * len(plan.openings) + cursor.replication
        if cursor.stage == RESTART:
            restart(world, plan.blank, run, plan.openings[cursor.replication])
            cursor.stage = FOLLOW
            if point.probe == NTH:  # Those present take their places before batch 0 comes.
                cursor.stage, cursor.thinkers = SETTLE, stream.replies
                stream.arrival, stream.replies, state.until = math.inf, 0, 0.0
                _swap(shared.laws, plan.begun)
        if cursor.stage == FOLLOW:
            state.until, state.nth = max(point.time - state.origin, state.now), point.nth
            cursor.pick = plan.picks[cursor.replication]
            if point.probe == NEAR and point.time == 0:  # It takes in those who come at time 0.
                cursor.stage = WINDOW
        if cursor.stage == WINDOW:
            state.until, state.nth = max(point.close - state.origin, state.now), state.intake.offered + 1 + stream.sent

        if cursor.stage >= SEND:
            if not advance_within(copy, shared, cursor):
                return False
            if forked.floor >= 0 and forked.stream.mode == PROBING:  # The first client to have left sends at once.
                forked.floor = -1
                _force(run.rules, cursor, copy, point)
                continue
            if _watch(cursor, forked, plan.probes[row]):
                continue
            close_account(cursor, run.taken)
        elif not advance(world, shared):
            return False
        elif cursor.stage == SETTLE:
            _swap(shared.laws, plan.begun)
            _send_first(run.rules, world, cursor.thinkers)
            cursor.stage = FOLLOW
            continue
        elif len(plan.snapshots):
            seen = plan.snapshots[row]
            seen.weight = point.probe != NTH or stream.sent
            seen.number, seen.waiting = station.number, station.line.count
            seen.busy, seen.served = station.busy - station.empties, state.totals.served
        else:
            probe = plan.probes[row]
            if point.probe == NEAR:
                probe.weight += stream.sent
                if stream.sent and _is_kept(cursor, probe.weight):
                    copy_world(world, copy)
                if stream.sent or cursor.stage == FOLLOW:
                    cursor.stage = WINDOW
                    continue
            elif point.probe != NTH or stream.sent:
                copy_world(world, copy)
                probe.phase = stream.phase
                probe.weight = _force(run.rules, cursor, copy, point) if point.probe == FORCED else 1
            if probe.weight:
                forked.until, forked.nth, forked.stream.mode = math.inf, NEVER, PROBING
                forked.floor = station.number - 1 if point.probe == REPLY else -1
                forked.totals.offered = forked.totals.admitted = 0
                cursor.stage, cursor.deadline = SEND, run.taken + cursor.allowance
                continue

        stream.mode = USUAL  # Batch 0 is no probe once it has been sent.
        cursor.point, cursor.stage = cursor.point + 1, FOLLOW
        if cursor.point == len(plan.points):
            cursor.offered += state.totals.offered
            state.origin, state.totals.offered = state.origin - plan.cycle, 0
            cursor.replication, cursor.point = cursor.replication + 1, 0
            cursor.stage = FOLLOW if plan.cycle else RESTART
    return True
