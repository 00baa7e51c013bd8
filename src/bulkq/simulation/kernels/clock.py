"""Passing time, and setting the clock back."""

from bulkq.jit.kernel import kernel
from bulkq.numerics.arrays import Floats
from bulkq.simulation.kernels.cells import NUMBER, WAITING, cell_of
from bulkq.simulation.records import Records
from bulkq.simulation.state import Alarms, Group, GroupList, State, Station, World


@kernel
def pass_time(state: State, station: Station, counts: Floats) -> None:
    """Tally the time since the station last changed. It comes before any change to its counts."""
    span = state.now - station.tallied
    counts[NUMBER, cell_of(station.number)] += span
    counts[WAITING, cell_of(station.line.count)] += span
    state.totals.busy_time += span * (station.busy - station.empties)
    station.tallied = state.now


@kernel
def catch_up(states: Records[State], stations: Records[Station], counts: Floats) -> int:
    """Tally every station up to now. Gives the highest cell that one is in."""
    peak = 0
    for replica in range(len(stations)):
        pass_time(states[0], stations[replica], counts)
        peak = max(peak, cell_of(stations[replica].number))
    return peak


@kernel
def unsettle(state: State, station: Station) -> None:
    """Have the station look for services to start, before the instant is over."""
    if not station.settling:
        station.settling, station.below, state.unsettled = True, state.unsettled, station.replica


@kernel
def _shift(members: GroupList, groups: Records[Group], span: float) -> None:
    index = members.first
    while index:
        groups[index].arrival -= span
        index = groups[index].behind


@kernel
def _shift_alarms(alarms: Alarms, span: float) -> None:
    for place in range(1, alarms[0].count + 1):
        alarms[place].time -= span


@kernel
def set_back(world: World) -> None:
    """Make the present time 0, so that waits keep their digits. Every time in the world must be listed here."""
    state, now = world.state[0], world.state[0].now
    for replica in range(len(world.stations)):
        station = world.stations[replica]
        _shift(station.line, world.groups, now)
        for place in range(station.services + 1):
            service = world.heap[place, replica] if place < station.services else station.open
            service.start -= now
            service.end -= now
            _shift(service.aboard, world.groups, now)
        station.deadline -= now
        station.tallied -= now
    _shift_alarms(world.agenda, now)
    _shift_alarms(world.expiries, now)
    _shift_alarms(world.thinking, now)
    state.stream.arrival -= now
    state.catastrophe -= now
    state.until -= now
    state.origin += now
    state.now, state.credit = 0.0, 0
