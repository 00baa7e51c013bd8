"""When a customer's turn comes: the time until the server is free for that customer's group."""

import math
from functools import cached_property

import numpy as np

from bulkq.numerics.arrays import Floats
from bulkq.numerics.curves import Curve, added
from bulkq.numerics.response import Response
from bulkq.numerics.rising import at_level, poisson_reach
from bulkq.solvers.cycles.ahead import Ahead
from bulkq.solvers.cycles.cycle import Cycle
from bulkq.solvers.cycles.growth import Growth
from bulkq.solvers.cycles.services import Services
from bulkq.solvers.cycles.tags import Tags, Who
from bulkq.solvers.cycles.weights import survival


def service_reach(services: Services, tol: float) -> float:
    """A time such that the services that outlast it take at most about `tol` of the server's time."""

    def reach(law_index: int) -> float:
        law = services.laws[law_index]
        if law.atoms is not None:
            return float(law.atoms[0][-1])
        time = law.mean
        for _ in range(6):
            time = min(law.reach(tol * law.mean / (4 * max(time, law.mean))), 1e30 * law.mean)
        return time

    return max(map(reach, range(len(services.laws))))


class Turn:
    """Running totals, up to `span`, of the customers whose turn has come; for each service, times `scale`.

    Only those with fewer than `groups` ahead count. Groups of less than `width` are followed as they grow.
    """

    def __init__(self, cycle: Cycle, who: Who, span: float, groups: int, width: int, scale: float, tol: float) -> None:
        self.cycle, self.span, self.groups, self.width, self.scale, self.tol = cycle, span, groups, width, scale, tol
        self.inflow, queue = cycle.services.inflow, cycle.queue
        self.seats, self.who = queue.rule.max, who
        self.levels = int(min(groups * self.seats, math.inf if queue.buffer is None else queue.buffer + 1))
        self.ticks = self.inflow.capped(queue.buffer)
        self.stages = self._stages() if width > 1 else []
        self.tags = Tags(self.ticks, (self.inflow.modes, self.levels), self.seats, who, groups, len(self.stages), width)
        self._split = groups * self.tags.kinds

    def _stages(self) -> list[Growth]:
        """How a group grows behind each count of others, as far back as it can still be short when its turn comes."""
        services, modes = self.cycle.services, self.inflow.modes
        free = Growth(self.inflow, self.inflow.free, self.width)
        short = (at_level(modes, self.width, 1)).reshape(1, modes, -1)
        stages: list[Growth] = []
        while len(stages) < self.groups and short.sum(axis=2).max() > self.tol / 4:
            stages.append(Growth.behind(self.inflow, len(stages), self.width))
            if stages[-1].free:
                short = free.mixed(short, services.weights(0)[-1:])
        return stages

    def idle_tags(self, groups: int, open_groups: int) -> Tags:
        return Tags(self.inflow.idle, self.cycle.idle.shape, self.seats, self.who, groups, open_groups, self.width)

    @cached_property
    def _prompt(self) -> Floats:
        """Those who find the server idle."""
        if not self.cycle.idle.size:
            return np.zeros(self._left.parts)
        return self.idle_tags(self.groups, len(self.stages))(self.cycle.idle[None] * self.scale)[0]

    @cached_property
    def _left(self) -> Curve:
        """Those who find a service in progress, and have seen it end by each time."""
        services, seats, slot = self.cycle.services, self.seats, self.inflow.slot
        starts, laws = self.cycle.head(self.levels + seats) * self.scale, services.laws
        sizes = self.cycle.queue.served_sizes
        inject = np.zeros((len(laws), self.inflow.modes, self.levels))
        inject[-1] = starts[:, seats:]
        np.add.at(
            inject[:, :, 0], np.minimum(np.arange(len(sizes) - 1), len(laws) - 1), starts[:, sizes.start : seats].T
        )
        state, end = np.zeros(inject.shape[1:]), service_reach(services, self.tol / 8)
        if slot:
            marks = np.arange(round(end / slot) + 1) * slot
            kicks = slot * np.column_stack([law.sf(marks[::-1] + slot / 2) for law in laws])
            rows = Response(self.ticks, state, Curve.stairs(marks, kicks), kicks, inject).marks(len(marks), self.tags)
            return Curve.stairs(marks[:-1], rows[-1] - rows[-2::-1])
        # What started longer ago than this has left the levels that count, or has filled the buffer.
        memory = (end - self.span) * self.inflow.speed
        memory = (
            self.ticks.settling(len(state), self.levels, int(min(memory, 1e15)))
            if memory > 4 * self.levels + 200
            else math.inf
        )
        start = min(end, self.span + poisson_reach(min(memory, 1e18), 1e-16) / self.inflow.speed)
        feed = survival(laws, start, self.tol / 8 * min(laws[-1].mean / start, 1.0))
        if start < end:
            older = np.array([law.mean for law in laws]) - feed.integral()(np.array([start]))[0]
            state = np.tensordot(np.maximum(older, 0.0), inject, 1)
            state = self.ticks.step(state[None], int(memory))[0]
        # The time left runs backwards, so that the state is the sum over all the ages of a service.
        pending = Response(self.ticks, state, feed.mirrored(), inject=inject).curve(
            -min(start, feed.end), 0.0, self.tags, self.tol
        )
        over = pending.mirrored(pending(pending.breaks[:1])[0]).mapped(np.negative)
        over.coefs[:, 0] += pending.last
        return over

    def _ahead(self, part: slice, count: int, stages: list[Growth] | None) -> Curve:
        ahead = Ahead(self.cycle.services.laws[-1], self.span, self.tol, self.inflow.slot, stages)
        return ahead.sum(self._left.mapped(lambda rows: rows[:, part]), self._prompt[part].reshape(count, -1))

    def everyone(self) -> Curve:
        return self._ahead(slice(self._split), self.groups, None)

    def short(self) -> Curve:
        """Those whose group is below the width at their turn, as `[phase, size]`."""
        return self._ahead(slice(self._split, None), len(self.stages), self.stages)

    def short_after_service(self) -> Curve:
        """The same, without those who found the server idle."""
        prompt = self._prompt[self._split :][: self.inflow.modes * self.width]
        return added(self.short(), Curve.stairs(np.zeros(1), -prompt))
