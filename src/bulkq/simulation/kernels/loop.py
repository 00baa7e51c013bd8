"""The event loop, (S1) of docs/theory/simulation.md. It can stop after any step, since `state.py` holds all it knows.

Numba counts references to each array that a kernel is given, unless all that the kernel calls gets inlined, and a
count costs about as much as a small kernel. Records are free. So `advance` calls each kernel itself, and gives it
only the arrays that it needs. After a change, run `python -m benchmarks simulation`.
"""

import math
from typing import cast

import numpy as np

from bulkq.jit.kernel import kernel
from bulkq.simulation.kernels.alarms import add_alarm, drop_alarm, move_alarm
from bulkq.simulation.kernels.arriving import (
    admissible,
    change_phase,
    count_arrival,
    enter_line,
    request_fits,
    route,
    scheduled_gap,
)
from bulkq.simulation.kernels.cells import AT_START, SERVED_BATCH, cell_of
from bulkq.simulation.kernels.clock import pass_time, set_back, unsettle
from bulkq.simulation.kernels.leaving import abandon, end_service, leave_line, set_expiry, strike
from bulkq.simulation.kernels.starting import is_due, open_empty, packed, start_service, stretch
from bulkq.simulation.kernels.storage import append, draw, next_end, push, remove, vacate
from bulkq.simulation.state import (
    CATASTROPHE,
    CHOICE,
    CLIENTS,
    GAP,
    NOWHERE,
    PATIENCE,
    PHASES,
    PROBING,
    REPLICA,
    ROUND_ROBIN,
    SCHEDULE,
    SILENT,
    SIZE,
    STEP_GROUPS,
    WATCHED,
    Shared,
    World,
)

_CREDIT = 4  # Each arrival pays for shifting so many times, when the clock is set back.
_NO_OWNER = cast(int, np.uint32(0))  # Of the type of an owner, so that the alarms' kernels are compiled once.


@kernel
def advance(world: World, shared: Shared) -> bool:
    """Follow a world to its next stop, in the order of (S1). False means that the buffers must be tended first.

    A step goes as far through an instant as it can with one draw of each kind, one batch and one boarding.
    """
    run, state = shared.run[0], world.state[0]
    _, stations, groups, heap, agenda, expiries, thinking = world
    _, laws, pieces, moves, draws, visits, counts = shared
    rules, stream = run.rules, state.stream
    fixtures = rules.replicas + rules.clients  # Setting the clock back visits these too.
    while run.steps > 0 and run.peak < counts.shape[1]:
        if state.groups + STEP_GROUPS >= len(groups) or run.logged + state.groups > len(visits):  # All may depart.
            break
        run.steps -= 1
        run.taken += 1
        if state.totals.offered >= state.quota or state.tagged <= state.goal:
            return True

        if state.unsettled == NOWHERE:  # The clock moves on.
            event = min(min(stream.arrival, state.catastrophe), agenda[1].time)
            # A service that starts just as patience runs out is in time, so expiries come last in their instant.
            expiring = rules.impatient and expiries[1].time + rules.fuzz < event
            if expiring:
                event = max(expiries[1].time, state.now)
            if not state.floor < stations[WATCHED].number < state.ceiling and event > state.now + rules.fuzz:
                return True
            now = min(event, state.until)
            if now == math.inf or (rules.draining and stream.arrival == math.inf and state.groups == 0):
                return True
            state.now, soon = now, now + rules.fuzz
            if event > now:
                return True

            while expiring and expiries[1].time <= soon:
                index = expiries[1].owner
                station = stations[groups[index].replica]
                pass_time(state, station, counts)
                unsettle(state, station)
                drop_alarm(expiries, 1)
                abandon(run, state, station, groups, index, visits)

            while agenda[1].time <= soon:  # Services end, or a timer runs out.
                station = stations[agenda[1].owner]
                pass_time(state, station, counts)
                unsettle(state, station)
                if rules.replicas == 1:
                    agenda[1].time = math.inf
                else:
                    move_alarm(agenda, 1, math.inf, agenda[1].owner)
                ending = next_end(station, heap)
                while ending <= soon:
                    on_heap = station.services > 0 and heap[0, station.replica].end == ending
                    service = heap[0, station.replica] if on_heap else station.open
                    state.totals.served += service.aboard.count
                    counts[SERVED_BATCH, cell_of(service.aboard.count)] += 1
                    end_service(run, state, station, service, groups, visits)
                    if on_heap:
                        remove(state, station, heap, 0)
                    ending = next_end(station, heap)

            if state.catastrophe <= now:
                station = stations[int(draw(run, draws, REPLICA) * rules.replicas) if rules.replicas > 1 else 0]
                pass_time(state, station, counts)
                unsettle(state, station)
                strike(run, world, station, visits)
                state.catastrophe += draw(run, draws, CATASTROPHE)
                continue

        if stream.replies:  # A client begins to think.
            stream.replies -= 1
            add_alarm(thinking, state.now + draw(run, draws, GAP), _NO_OWNER)
            stream.arrival = thinking[1].time
            if stream.replies:
                continue

        if stream.sent or stream.arrival <= state.now + rules.fuzz:
            if not stream.sent:  # The source sends a batch.
                state.credit += _CREDIT
                if state.now > state.far and state.credit >= state.groups + state.services + fixtures:
                    set_back(world)
                if rules.source == CLIENTS:
                    if thinking[0].count:  # Only a probe can find none.
                        drop_alarm(thinking, 1)
                    stream.arrival, size = thinking[1].time, 1
                else:
                    gap, size = draw(run, draws, GAP), int(draw(run, draws, SIZE))
                    if not size and stream.steered and stream.mode == PROBING and rules.replicas > 1:
                        continue  # Batch 0 has come to one replica, so it is not empty.
                    if rules.source == PHASES:
                        size = change_phase(rules, stream, moves, draw(run, draws, CHOICE), size)
                        gap /= moves[stream.phase].speed
                    elif rules.source == SCHEDULE:
                        gap = scheduled_gap(rules, stream, pieces, gap)
                    # A log keeps its own times. Other gaps count from now, so that ties do not drift apart.
                    stream.arrival = (stream.arrival if rules.draining else state.now) + gap
                # An empty batch is not routed, so it counts only where its station is plain.
                smallest = 0 if rules.replicas == 1 or stream.steered else 1
                stream.sent = stream.mode != SILENT and size >= smallest
                stream.coming = size * stream.sent

                if rules.replicas > 1 and stream.coming:
                    route(rules, stream, stations, 0.0 if rules.routing == ROUND_ROBIN else draw(run, draws, REPLICA))
                    if rules.draining and stream.arrival == math.inf:  # No line can grow now, so `min` is waived.
                        for replica in range(rules.replicas):
                            pass_time(state, stations[replica], counts)
                            unsettle(state, stations[replica])

            station, admitted = stations[stream.bound], stream.coming  # The batch is offered.
            pass_time(state, station, counts)
            unsettle(state, station)
            if state.intake.offered + 1 >= state.nth and stream.bound == WATCHED and stream.sent:
                return True
            if admitted and station.line.count + admitted > rules.buffer:
                if rules.requests:
                    admitted *= request_fits(rules, state.now, station, groups, admitted)
                else:
                    admitted = admissible(rules, state.now, station, groups, admitted)
            if admitted:
                enter_line(rules, state, station, groups, admitted, rules.requests)
            count_arrival(rules, state, admitted)
            run.peak = max(run.peak, cell_of(station.number))
            if run.peak >= counts.shape[1] or stream.replies or stream.arrival <= state.now + rules.fuzz:
                continue

        station = stations[state.unsettled]  # Customers board, or else the station comes to rest.
        joining = rules.join and station.line.count > 0 and station.open.aboard.count + station.empties > 0
        if joining or is_due(rules, state, station, groups):
            if joining and not station.open.aboard.count:
                open_empty(state, station, heap)
            room = rules.most - station.open.aboard.count
            size = packed(station, groups, room) if rules.requests else min(station.line.count, room)
            if not joining:
                counts[AT_START, cell_of(station.line.count)] += 1
                law = laws[max(size - rules.smallest, 0) if len(laws) > 1 else 0]
                start_service(run, state.now, station, size, law, draws)
            elif size and len(laws) > 1:
                stretch(rules, state.now, station.open, size, laws)
            service = station.open if size or joining else station.empty
            while size:  # They board from the head of the line.
                count = min(size, groups[station.line.first].count)
                index = leave_line(state, station, groups, station.line.first, count)
                if groups[index].expires:
                    drop_alarm(expiries, expiries[index].place)
                append(service.aboard, groups, index)
                size -= count
            if not (rules.join and 0 < service.aboard.count < rules.most) or station.line.count:
                push(run, state, station, heap, service)
                vacate(service)
            if rules.join or station.busy < rules.servers:
                continue
        if station.fresh:
            set_expiry(rules.singly, state, station, groups, expiries, draw(run, draws, PATIENCE))
            if station.fresh:
                continue
        station.settling, state.unsettled = False, station.below
        due = min(next_end(station, heap), station.deadline)
        if rules.replicas == 1:
            agenda[1].time = due
        else:
            move_alarm(agenda, agenda[station.replica].place, due, station.replica)
    return False
