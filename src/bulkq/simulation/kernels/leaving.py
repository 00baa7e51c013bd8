"""Leaving the line, from any place in it, and leaving the system, which is when a sojourn is recorded."""

import math

from bulkq.jit.kernel import kernel
from bulkq.simulation.kernels.alarms import add_alarm, drop_alarm
from bulkq.simulation.kernels.storage import new_group, vacate
from bulkq.simulation.records import Records
from bulkq.simulation.state import (
    ABANDONED,
    CLIENTS,
    STAYED,
    UNMEASURED,
    Alarms,
    Group,
    Run,
    Service,
    State,
    Station,
    Visit,
    Visits,
    World,
)


@kernel
def _part(group: Group, front: Group, count: int) -> None:
    """The first `count` of a group become the group `front`. The rest keep their index, their place and their alarm."""
    front.arrival, front.count, front.leads, front.tagged = group.arrival, count, group.leads, group.tagged
    front.request = front.expires = False
    group.count, group.leads = group.count - count, False


@kernel
def leave_line(state: State, station: Station, groups: Records[Group], index: int, count: int) -> int:
    """The first `count` of a group leave the line, wherever it stands. Gives the group, in no list, that holds them.

    They are still present: the caller drops their alarm if it `expires`, and boards them or lets them `depart`.
    """
    line, group = station.line, groups[index]
    line.count -= count
    if group.tagged:
        state.tagged -= count
        state.leader = STAYED if group.leads else state.leader
    if count < group.count:
        index = new_group(state, groups)
        _part(group, groups[index], count)
    else:
        if station.fresh == index:
            station.fresh = group.behind
        if group.ahead:
            groups[group.ahead].behind = group.behind
        else:
            line.first = group.behind
        if group.behind:
            groups[group.behind].ahead = group.ahead
        else:
            line.last = group.ahead
    leaving = groups[index]
    leaving.wait, leaving.batch = state.now - leaving.arrival, state.batch
    return index


@kernel
def depart(run: Run, state: State, station: Station, group: Group, index: int, visit: Visit[float], at: float) -> None:
    """The one way out for those who were admitted. `visit` is the next free row. Their group becomes spare."""
    visit.wait, visit.sojourn = group.wait, at - group.arrival
    visit.weight, visit.leads, visit.batch = 1 if group.request else group.count, group.leads, group.batch
    run.logged += group.batch != UNMEASURED
    station.number -= group.count
    if run.rules.source == CLIENTS:
        state.stream.replies += group.count
    state.groups -= 1
    group.behind, state.spare = state.spare, index


@kernel
def set_expiry(
    singly: bool, state: State, station: Station, groups: Records[Group], expiries: Alarms, patience: float
) -> None:
    """Give this patience to the first fresh group, or to its first customer if each has their own."""
    index, group = station.fresh, groups[station.fresh]
    if singly and group.count > 1 and not group.request:
        index = new_group(state, groups)
        _part(group, groups[index], 1)
        groups[index].ahead, groups[index].behind = group.ahead, station.fresh
        if group.ahead:
            groups[group.ahead].behind = index
        else:
            station.line.first = index
        group.ahead = index
    else:
        station.fresh = group.behind
    groups[index].expires, groups[index].replica = True, station.replica
    add_alarm(expiries, group.arrival + patience, index)


@kernel
def abandon(run: Run, state: State, station: Station, groups: Records[Group], index: int, visits: Visits) -> None:
    """A waiting group gives up, and leaves no visit."""
    group = groups[index]
    leave_line(state, station, groups, index, group.count)
    state.totals.abandoned += group.count
    if not station.line.count:  # The timer starts anew, even for a client who sends again in this instant.
        station.deadline = math.inf
    if group.tagged:
        state.quitters += group.count
        state.leader = ABANDONED if group.leads else state.leader
    group.batch = UNMEASURED
    depart(run, state, station, group, index, visits[run.logged], state.now)


@kernel
def end_service(
    run: Run, state: State, station: Station, service: Service, groups: Records[Group], visits: Visits
) -> None:
    """All who are aboard depart at the service's end, and its server is free."""
    index = service.aboard.first
    while index:
        behind = groups[index].behind
        depart(run, state, station, groups[index], index, visits[run.logged], service.end)
        index = behind
    station.busy -= 1
    station.empties -= service.aboard.count == 0
    vacate(service)


@kernel
def strike(run: Run, world: World, station: Station, visits: Visits) -> None:
    """A catastrophe cuts every service of a station short, and empties its line."""
    state, groups = world.state[0], world.groups
    for place in range(station.busy):
        service = world.heap[place, station.replica] if place < station.services else station.open
        service.end = state.now
        end_service(run, state, station, service, groups, visits)
    state.services -= station.services
    station.services, station.deadline = 0, math.inf
    while station.line.first:
        index = station.line.first
        leave_line(state, station, groups, index, groups[index].count)
        if groups[index].expires:
            drop_alarm(world.expiries, world.expiries[index].place)
        depart(run, state, station, groups[index], index, visits[run.logged], state.now)
