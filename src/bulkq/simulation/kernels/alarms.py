"""Heaps of times, in which any owner's alarm can be moved or dropped."""

import math

from bulkq.jit.kernel import kernel
from bulkq.simulation.state import Alarms


@kernel
def _put(alarms: Alarms, place: int, time: float, owner: int) -> None:
    alarms[place].time, alarms[place].owner = time, owner
    alarms[owner].place = place


@kernel
def move_alarm(alarms: Alarms, place: int, time: float, owner: int) -> None:
    """Replace the alarm at this place. The new one rises or sinks to where it fits."""
    count = alarms[0].count
    while place > 1 and alarms[place >> 1].time > time:
        _put(alarms, place, alarms[place >> 1].time, alarms[place >> 1].owner)
        place >>= 1
    while 2 * place <= count:
        below = 2 * place + (alarms[min(2 * place + 1, count)].time < alarms[2 * place].time)
        if alarms[below].time >= time:
            break
        _put(alarms, place, alarms[below].time, alarms[below].owner)
        place = below
    _put(alarms, place, time, owner)


@kernel
def add_alarm(alarms: Alarms, time: float, owner: int) -> None:
    alarms[0].count += 1
    move_alarm(alarms, alarms[0].count, time, owner)


@kernel
def drop_alarm(alarms: Alarms, place: int) -> None:
    last = alarms[alarms[0].count]
    alarms[0].count -= 1
    if place <= alarms[0].count:
        move_alarm(alarms, place, last.time, last.owner)
    last.time = math.inf
