"""Copying a world, and starting one afresh."""

import math

from bulkq.jit.kernel import kernel
from bulkq.simulation.kernels.arriving import enter_line
from bulkq.simulation.kernels.cells import cell_of
from bulkq.simulation.kernels.clock import unsettle
from bulkq.simulation.kernels.storage import copy_service
from bulkq.simulation.state import CLIENTS, RENEWAL, USUAL, Alarms, Opening, Run, World


@kernel
def _copy_alarms(alarms: Alarms, to: Alarms) -> None:
    to[0].count, to[1].time = alarms[0].count, math.inf
    for place in range(1, alarms[0].count + 1):
        owner = alarms[place].owner
        to[place].time, to[place].owner, to[owner].place = alarms[place].time, owner, place


@kernel
def copy_world(world: World, to: World) -> None:
    """The work is in proportion to what is in use. `to` must have the room, as `Engine.copy` has."""
    to.state[0] = world.state[0]
    for index in range(world.state[0].highest + 1):
        to.groups[index] = world.groups[index]
    for replica in range(len(world.stations)):
        to.stations[replica] = world.stations[replica]
        for place in range(world.stations[replica].services):
            copy_service(world.heap[place, replica], to.heap[place, replica])
    _copy_alarms(world.agenda, to.agenda)
    _copy_alarms(world.expiries, to.expiries)
    _copy_alarms(world.thinking, to.thinking)


@kernel
def begin(world: World, run: Run, opening: Opening) -> None:
    """Open a blank world. `advance` then draws the patience of those present, and the think times of other clients."""
    rules, state, stream = run.rules, world.state[0], world.state[0].stream
    state.catastrophe, stream.phase, stream.turn = opening.catastrophe, opening.phase, opening.turn
    if rules.source == RENEWAL:
        stream.mode, stream.arrival = USUAL, opening.arrival
    elif rules.source == CLIENTS:
        stream.mode, stream.arrival = USUAL, math.inf
        stream.replies = rules.clients - rules.replicas * opening.present
    for replica in range(rules.replicas):
        unsettle(state, world.stations[replica])
        if opening.present:
            enter_line(rules, state, world.stations[replica], world.groups, opening.present, False)
    run.peak = max(run.peak, cell_of(opening.present))


@kernel
def restart(world: World, blank: World, run: Run, opening: Opening) -> None:
    """Go back to time 0, with no stop set. `blank` is the engine's."""
    copy_world(blank, world)
    begin(world, run, opening)
