"""When a batch comes, where it goes, and how much of it gets in. (S2) and (S3) of docs/theory/simulation.md."""

import math

import numpy as np

from bulkq.jit.kernel import kernel
from bulkq.simulation.kernels.storage import append, new_group
from bulkq.simulation.records import Records
from bulkq.simulation.state import (
    CLIENTS,
    NO_BATCH,
    PROBING,
    RANDOM,
    ROUND_ROBIN,
    SILENT,
    USUAL,
    WAITS,
    WATCHED,
    Group,
    Move,
    Piece,
    Rules,
    State,
    Station,
    Stream,
)


@kernel
def _search(rows: Records[Move] | Records[Piece[float]], low: int, high: int, value: float) -> int:
    """The last row in [low, high) with at most `value` before it."""
    while high - low > 1:
        middle = (low + high) >> 1
        if rows[middle].before <= value:
            low = middle
        else:
            high = middle
    return low


@kernel
def change_phase(rules: Rules, stream: Stream, moves: Records[Move], choice: float, size: int) -> int:
    """Make one move of Markovian arrivals, and give the size of the batch that it brings."""
    if stream.mode == SILENT:
        return NO_BATCH
    low = (2 * stream.phase + (stream.mode == PROBING)) * rules.moves
    move = moves[_search(moves, low, low + rules.moves, choice)]
    stream.phase = move.phase
    return size if move.brings < 0 else move.brings or NO_BATCH


@kernel
def scheduled_gap(rules: Rules, stream: Stream, pieces: Records[Piece[float]], mass: float) -> float:
    """The time in which the schedule expects `mass` more batches: Λ⁻¹(Λ(t) + E) − t of (S2)."""
    gap = -stream.position
    stream.mass += mass
    if stream.mass >= rules.period_mass:
        laps = np.floor(stream.mass / rules.period_mass)
        stream.mass = max(stream.mass - laps * rules.period_mass, 0.0)
        gap += laps * rules.period
    piece = pieces[_search(pieces, 0, len(pieces), stream.mass)]
    stream.position = piece.start + (stream.mass - piece.before) / piece.rate
    return max(gap + stream.position, 0.0)


@kernel
def _least_loaded(stations: Records[Station], choice: float) -> int:
    """The station with the fewest present. A uniform `choice` breaks ties."""
    fewest, ties = stations[0].number, 0
    for replica in range(len(stations)):
        number = stations[replica].number
        ties = ties * (number >= fewest) + (number <= fewest)
        fewest = min(fewest, number)
    replica, skipped = -1, int(choice * ties)
    while skipped >= 0:
        replica += 1
        skipped -= stations[replica].number == fewest
    return replica


@kernel
def route(rules: Rules, stream: Stream, stations: Records[Station], choice: float) -> None:
    """The balancer picks a station for the batch that is coming. `choice` is uniform, unless stations take turns."""
    if stream.steered:
        stream.bound, stream.steered = WATCHED, False
    elif rules.routing == ROUND_ROBIN:
        stream.bound = stream.turn
    elif rules.routing == RANDOM:
        stream.bound = int(choice * rules.replicas)
    else:
        stream.bound = _least_loaded(stations, choice)
    stream.turn = stream.bound + 1 if stream.bound + 1 < rules.replicas else 0


@kernel
def request_fits(rules: Rules, now: float, station: Station, groups: Records[Group], size: int) -> bool:
    """Whether a whole request gets in, by (S3). It packs the line, and then the request, into what can start."""
    rest, index, taken = station.line.count + size, station.line.first, 0
    room = rules.most - station.open.aboard.count if station.open.aboard.count else 0
    empties, free, deadline = station.empties * rules.join, rules.servers - station.busy, station.deadline
    while rest > rules.buffer:
        head = groups[index].count - taken if index else size
        if head <= room:
            rest, room = rest - head, room - head
            index, taken = groups[index].behind, 0
        elif room and index and not groups[index].request:  # Those present at time 0 can be parted.
            rest, room, taken = rest - room, 0, taken + room
        elif empties:
            room, empties = rules.most, empties - 1
        else:
            if rules.oldest:
                deadline = (groups[index].arrival if index else now) + rules.timeout
            if not free or (rest < rules.least and deadline > now + rules.fuzz):
                return False
            room, free, deadline = rules.most, free - 1, math.inf
    return True


@kernel
def admissible(rules: Rules, now: float, station: Station, groups: Records[Group], size: int) -> int:
    """How many of a batch get in, by (S3). It foresees what joining and `is_due` will take from the line."""
    waiting, free = station.line.count, rules.servers - station.busy
    rest = waiting + size
    if station.open.aboard.count:
        rest = max(rest - (rules.most - station.open.aboard.count), 0)
    if rules.join:
        rest -= min(station.empties, rest // rules.most + 1) * rules.most
    if rest > rules.buffer and free:
        full = min(free, rest // rules.most)
        rest -= full * rules.most
        if free > full:  # A server is left for the rest, if they are enough or their timer has run out.
            deadline = station.deadline if full == 0 else math.inf
            taken, index = waiting + size - rest, station.line.first
            if rules.oldest and taken < waiting and 0 < rest < rules.least:
                while taken >= groups[index].count:
                    taken -= groups[index].count
                    index = groups[index].behind
                deadline = groups[index].arrival + rules.timeout
            if rest >= rules.least or deadline <= now + rules.fuzz:
                rest = 0
    excess = max(rest - rules.buffer, 0)
    return 0 if excess and rules.whole else size - excess


@kernel
def enter_line(rules: Rules, state: State, station: Station, groups: Records[Group], count: int, request: bool) -> None:
    """So many customers, who were admitted together, go to the back of the line."""
    index = new_group(state, groups)
    group = groups[index]
    group.arrival, group.count, group.leads, group.request, group.expires = state.now, count, True, request, False
    group.tagged = state.stream.mode == PROBING
    append(station.line, groups, index)
    station.number += count
    if rules.impatient and not station.fresh:
        station.fresh = index
    if group.tagged:
        state.tagged, state.leader = state.tagged + count, WAITS


@kernel
def count_arrival(rules: Rules, state: State, admitted: int) -> None:
    """The batch that was coming, which may be empty, has been offered."""
    stream, offered = state.stream, state.stream.coming
    state.totals.offered += offered
    state.totals.arrivals += offered > 0
    state.totals.admitted += admitted
    if stream.bound == WATCHED:
        state.intake.offered += stream.sent
        state.intake.entered += admitted > 0
        state.intake.admitted += admitted
    if rules.source == CLIENTS:
        stream.replies += offered - admitted
    if stream.mode == PROBING:
        state.quota = 0
    stream.mode, stream.sent, stream.coming = USUAL, False, 0
