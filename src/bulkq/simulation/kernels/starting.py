"""When a service starts, and joining one in progress. (S4) and (S5) of docs/theory/simulation.md."""

import math

import numpy as np

from bulkq.jit.kernel import kernel
from bulkq.simulation.kernels.storage import copy_service, draw, remove
from bulkq.simulation.records import Records
from bulkq.simulation.state import Draws, Group, Rules, Run, Service, ServiceLaw, State, Station


@kernel
def is_due(rules: Rules, state: State, station: Station, groups: Records[Group]) -> bool:
    """Set the timer, and say whether a service starts now: (S4)."""
    waiting, free = station.line.count, station.busy < rules.servers
    if not (free and waiting):
        shuttles = free and rules.least == 0
        # After a catastrophe, a shuttle starts again at the next slot boundary.
        held = shuttles and rules.slotted and state.now < np.ceil(state.now)
        station.deadline = np.ceil(state.now) if held else math.inf
        return shuttles and not held
    if rules.oldest:
        station.deadline = groups[station.line.first].arrival + rules.timeout
    else:
        station.deadline = min(station.deadline, state.now + rules.timeout)
    last = rules.draining and state.stream.arrival == math.inf and rules.timeout == math.inf
    return waiting >= rules.least or station.deadline <= state.now + rules.fuzz or last


@kernel
def packed(station: Station, groups: Records[Group], room: int) -> int:
    """The customers in the longest prefix of whole requests that fits in so many seats."""
    size, index = 0, station.line.first
    while index and size + groups[index].count <= room:
        size += groups[index].count
        index = groups[index].behind
    return room if index and not groups[index].request else size


@kernel
def start_service(run: Run, now: float, station: Station, size: int, law: ServiceLaw, draws: Draws) -> None:
    """Start a service on a free server, for so many who are to board it."""
    service = station.open if size else station.empty
    service.start = now
    service.end = now + (draw(run, draws, law.row) if law.row else law.average)
    station.busy += 1
    station.empties += size == 0
    station.deadline = math.inf


@kernel
def open_empty(state: State, station: Station, heap: Records[Service]) -> None:
    """The oldest empty service becomes the open one."""
    oldest, start = 0, math.inf
    for place in range(station.services):
        service = heap[place, station.replica]
        if service.aboard.count == 0 and service.start < start:
            oldest, start = place, service.start
    copy_service(heap[oldest, station.replica], station.open)
    station.empties -= 1
    remove(state, station, heap, oldest)


@kernel
def stretch(rules: Rules, now: float, service: Service, size: int, laws: Records[ServiceLaw]) -> None:
    """(S5): when k more board a service of n, what is left of it stretches by m(n + k) / m(n)."""
    law = service.aboard.count - rules.smallest
    rest = (service.end - now) * laws[law + size].average / laws[law].average
    service.end = now + (np.ceil(rest - 1e-9) if rules.slotted else rest)
