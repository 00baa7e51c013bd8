"""Random draws, the linked groups of customers, and each station's heap of services."""

import math

from bulkq.jit.kernel import kernel
from bulkq.simulation.records import Records
from bulkq.simulation.state import NOBODY, Draws, Group, GroupList, Run, Service, State, Station


@kernel
def draw(run: Run, draws: Draws, row: int) -> float:
    """A step may draw once from each row, since the loop pauses when one is spent."""
    place = draws.used[row]
    draws.used[row] = place + 1
    run.steps *= place + 1 < draws.values.shape[1]
    return draws.values[row, place]


@kernel
def new_group(state: State, groups: Records[Group]) -> int:
    state.groups += 1
    state.highest = max(state.highest, state.groups)
    index = state.spare or state.highest
    state.spare = groups[state.spare].behind
    return index


@kernel
def append(members: GroupList, groups: Records[Group], index: int) -> None:
    group = groups[index]
    group.ahead, group.behind = members.last, NOBODY
    if members.last:
        groups[members.last].behind = index
    else:
        members.first = index
    members.last = index
    members.count += group.count


@kernel
def copy_service(service: Service, to: Service) -> None:
    """Field by field, since Numba assigns a whole record a byte at a time."""
    to.start, to.end, aboard = service.start, service.end, service.aboard
    to.aboard.first, to.aboard.last, to.aboard.count = aboard.first, aboard.last, aboard.count


@kernel
def push(run: Run, state: State, station: Station, heap: Records[Service], service: Service) -> None:
    """A step may push once, since the loop pauses when a heap is full."""
    place, own = station.services, station.replica
    station.services += 1
    state.services += 1
    run.steps *= station.services < len(heap)
    while place > 0 and heap[(place - 1) >> 1, own].end > service.end:
        copy_service(heap[(place - 1) >> 1, own], heap[place, own])
        place = (place - 1) >> 1
    copy_service(service, heap[place, own])


@kernel
def remove(state: State, station: Station, heap: Records[Service], place: int) -> None:
    """The hole rises to the top, and sinks to where the last service fits."""
    own = station.replica
    while place > 0:
        copy_service(heap[(place - 1) >> 1, own], heap[place, own])
        place = (place - 1) >> 1
    station.services -= 1
    state.services -= 1
    last, below = station.services, 1
    while below < last:
        below += (below + 1 < last) & (heap[below + 1, own].end < heap[below, own].end)
        if heap[below, own].end >= heap[last, own].end:
            break
        copy_service(heap[below, own], heap[place, own])
        place, below = below, 2 * below + 1
    copy_service(heap[last, own], heap[place, own])


@kernel
def next_end(station: Station, heap: Records[Service]) -> float:
    return min(heap[0, station.replica].end if station.services else math.inf, station.open.end)


@kernel
def vacate(service: Service) -> None:
    service.end = math.inf
    service.aboard.first = service.aboard.last = NOBODY
    service.aboard.count = 0
