"""Replications that are followed through a list of points, as tables by point and replication."""

import math
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from bulkq.limits import require
from bulkq.model.laws import Law
from bulkq.numerics.arrays import Floats
from bulkq.simulation.engine import OPERATIONS
from bulkq.simulation.kernels.replicating import FORCED, NTH, Plan, Point, Probe, Snapshot, replicate
from bulkq.simulation.outlook import Outlook
from bulkq.simulation.records import Records, columns, filled, table
from bulkq.simulation.runs import Runs, chunks
from bulkq.simulation.state import NEVER

REMEDY = "ask for fewer replications or times, or a shorter horizon"
_JAM_BATCHES = 100  # For each customer of the batching min, before a probe that may be in a jam is given up.


def points_at(outlook: Outlook, times: Floats) -> Records[Point]:
    return filled(Point, times, *outlook.source.places(times), NEVER, FORCED, times)


class Follower(Runs):
    """With a `cycle`, the replications are the successive cycles of one path, after a warm-up."""

    def __init__(
        self,
        outlook: Outlook,
        initial: Mapping[int, float],
        points: Records[Point],
        seed: np.random.SeedSequence,
        customers: float = math.inf,
        begun: Sequence[Law] = (),
        cycle: float = 0.0,
    ) -> None:
        queue = outlook.queue
        super().__init__(queue, seed, customers, begun)
        self._initial, self._points, self._cycle = initial, points, cycle
        if outlook.may_jam:
            serving = outlook.events(0, 10 * queue.law().mean * (max(initial) + queue.rule.min))
            self.cursor.allowance = int(min(_JAM_BATCHES * queue.rule.min * queue.replicas + serving, NEVER))
        if cycle:
            laps = math.ceil(outlook.relaxation / (cycle * self.engine.unit))
            events = outlook.events(0, laps * cycle * self.engine.unit) + laps
            require("warming up to the long run", "lower the load", operations=OPERATIONS * events)
            for count in chunks(laps) if laps > 2 else [laps]:
                self._follow(count, points_at(outlook, np.zeros(1)), probing=False)

    def _follow(self, count: int, points: Records[Point], *, probing: bool) -> Any:
        engine, rows, openings = self.engine, len(points) * count, self.openings(self._initial, count)
        require(f"{len(points):,} times", REMEDY, memory=200.0 * rows)
        if points[0].probe == NTH:  # Batch 0 is likelier to come in a phase with more arrivals.
            chances = engine.source.phase_law * engine.source.phase_rates
            columns(openings).phase[:] = self.generator.choice(len(chances), count, p=chances / chances.sum())
        snapshots, probes = table(Snapshot[float], 0 if probing else rows), table(Probe[float], rows if probing else 0)
        picks = self.generator.random(count)
        plan = Plan(self.cursors, engine.blank, engine.begun, self._cycle, openings, picks, points, snapshots, probes)
        self.drive(lambda shared: replicate(engine.world, engine.copy, shared, plan), count, REMEDY)
        fields = vars(columns(probes if probing else snapshots))
        return SimpleNamespace(**{name: field.reshape(len(points), count) for name, field in fields.items()})

    def snapshots(self, count: int) -> Snapshot[Floats]:
        seen: Snapshot[Floats] = self._follow(count, self._points, probing=False)
        return seen

    def probes(self, count: int) -> Probe[Floats]:
        probes: Probe[Floats] = self._follow(count, self._points, probing=True)
        if not self.hasty:
            return probes
        self.allow_more()
        return self.probes(count)
