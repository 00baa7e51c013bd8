"""V, the time until the server is free for the tagged customer's group.

Sets up equations (E19) to (E22) of docs/theory/embedded.md.
"""

import math
from functools import cached_property

import numpy as np

from bulkq.numerics.arrays import Floats
from bulkq.numerics.piecewise_legendre import Curve
from bulkq.solvers.embedded.bmap import Bmap
from bulkq.solvers.embedded.counting import CountingProcess, at_level
from bulkq.solvers.embedded.semi_regenerative import RenewalCycle
from bulkq.solvers.embedded.waiting.batch_growth import BatchGrowth
from bulkq.solvers.embedded.waiting.full_services import FullServices
from bulkq.solvers.embedded.waiting.residual_service import ResidualService
from bulkq.solvers.embedded.waiting.tagged_position import Palm, Tagged, View

_ALL = slice(None)


class TimeToServer:
    """Running totals, up to `span`, of the tagged customers with V ≤ t; in a cycle, times `scale`, such as 1 / N.

    Only those with fewer than `groups` ahead count. Groups of less than `width` are followed as they grow.
    """

    def __init__(
        self, cycle: RenewalCycle, tagged: Tagged, *, span: float, groups: int, width: int, scale: float, tol: float
    ) -> None:
        self.cycle, self.span, self.groups, self.width, self.scale, self.tol = cycle, span, groups, width, scale, tol
        self.bmap, capacity, buffer = cycle.services.bmap, cycle.queue.rule.max, cycle.queue.buffer
        levels = (groups - 1) * capacity + 1 if tagged.heads else groups * capacity
        self.levels = int(min(levels, math.inf if buffer is None else buffer + 1))
        self.stages = self._stages() if width > 1 else []
        opening = self.bmap.largest_opening
        self.palm = Palm(tagged, capacity, groups, open_groups=len(self.stages), width=width, opening=opening)
        self._split = groups * (self.bmap.phases * opening if tagged.heads else 1)  # Where Γ° starts in a row.

    def _stages(self) -> list[BatchGrowth]:
        """P_(q) of (E22) for each q, as far back as a group can still be short when the server is free for it."""
        unbounded = BatchGrowth(self.bmap, self.bmap.unbounded, self.width)
        short = at_level(self.bmap.phases, self.width, 1).reshape(1, self.bmap.phases, -1)
        stages: list[BatchGrowth] = []
        weights, kinds = self.cycle.services.weights(0)[-1:], short.shape[2]
        # Behind thousands of small groups, one matrix is quicker than a mixture for each.
        matrix = unbounded.mixed(np.eye(kinds)[None], weights)[0] if kinds < min(self.groups, 300) else None
        while len(stages) < self.groups and short.sum(axis=2).max() > self.tol / 4:
            stages.append(BatchGrowth.behind(self.bmap, len(stages), self.width))
            if stages[-1].unbounded and len(stages) < self.groups:
                short = unbounded.mixed(short, weights) if matrix is None else short @ matrix
        return stages

    @cached_property
    def found_idle(self) -> Floats:
        """y_I Γ: those who find the server idle."""
        return self.palm.map(self.bmap.idle, self.cycle.idle.shape)(self.cycle.idle[None] * self.scale)[0]

    @cached_property
    def residual(self) -> Curve:
        """R(t) of (E19), in the rows of `palm`: those who find a service in progress, and have seen it end."""
        services, capacity, sizes = self.cycle.services, self.palm.capacity, self.cycle.queue.served_sizes
        head, count = self.cycle.head(self.levels + capacity) * self.scale, len(services.laws)
        starts = np.zeros((count, self.bmap.phases, self.levels))  # x̃, by law
        starts[-1] = head[:, capacity:]
        np.add.at(starts[:, :, 0], np.minimum(np.arange(len(sizes) - 1), count - 1), head[:, sizes.start : capacity].T)
        busy = self.bmap.capped(self.cycle.queue.buffer)
        return ResidualService(services, starts, busy, self.palm.map(busy, starts.shape[1:]), self.tol).over(self.span)

    def _after_services(self, services: FullServices, part: slice, busy: slice, idle: slice) -> Curve:
        """The sum over q, of the `busy` ones for those who find the server busy, and the `idle` ones for the rest."""
        found_idle = self.found_idle[part].reshape(len(services.stages) or self.groups, -1)
        counted = np.zeros((2, *found_idle.shape))
        counted[0, busy] = counted[1, idle] = 1.0
        residual = self.residual.mapped(lambda rows: rows[:, part] * counted[0].ravel())
        return services.sum(found_idle * counted[1], residual)

    def cdf(self, *, busy: slice = _ALL, idle: slice = _ALL) -> Curve:
        """F(t) of (E21)."""
        services = FullServices(self.cycle.services.laws[-1], self.span, self.tol, self.bmap.slot)
        return self._after_services(services, slice(self._split), busy, idle)

    def short_groups(self, *, idle: slice = _ALL) -> Curve:
        """H(t) of (E22): those whose group is below the width at the time V, as `[phase, size]`."""
        span, slot = self.span, self.bmap.slot
        if all(stage.unbounded for stage in self.stages):  # No group is still short at a later time.
            span = min(span, self.bmap.time_to_bring(self.width, self.tol / 16))
        span = max(math.ceil(span / slot), 1) * slot if slot else span
        services = FullServices(self.cycle.services.laws[-1], span, self.tol, slot, self.stages)
        return self._after_services(services, slice(self._split, None), _ALL, idle)


def joining(bmap: Bmap, counting: CountingProcess, tagged: Tagged) -> View:
    """Γ°_0 of (E17): turns time in the idle states into the arrivals who leave their group short of `min`."""
    palm = Palm(tagged, bmap.queue.rule.max, groups=1, open_groups=1, width=bmap.idle_levels)
    arrivals = palm.map(counting, (bmap.phases, bmap.idle_levels))
    return lambda states: arrivals(states)[:, 1:]
