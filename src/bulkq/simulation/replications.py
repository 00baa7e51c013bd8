"""The queue over time, from many independent runs. See "Replications" in docs/theory/simulation.md."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from bulkq import progress
from bulkq.errors import UnsupportedError
from bulkq.limits import require
from bulkq.model.features import ANY_BATCH, ANY_LAW, ANY_MIN, ANY_SCHEDULE, F, Scope
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats, Ints
from bulkq.simulation.engine import Engine, require_events
from bulkq.simulation.intervals import BATCHES, Estimate, Estimates
from bulkq.simulation.kernels.replicating import Cursor, Plan, Point, Probe, Snapshot, replicate
from bulkq.simulation.observed import Cells, Observed, ObservedCounts, ObservedStack, tidied
from bulkq.simulation.outcome import OutcomeOverTime
from bulkq.simulation.records import Records, columns, filled, table
from bulkq.simulation.sources import Source, source_of
from bulkq.simulation.state import SCHEDULE

_WINDOW = 0.05  # Throughput is counted this many service times either side of a time.
_REMEDY = "ask for fewer replications or times, or a shorter horizon"
# Where nothing but an arrival can change a line at idle servers, and `Queue.in_service` says what one would do.
_JAMMING = Scope(
    (ANY_BATCH | ANY_SCHEDULE | ANY_LAW | ANY_MIN | {F.MARKOV_ARRIVALS, F.BERNOULLI, F.SERVICE_BY_SIZE})
    | {F.SEVERAL_SERVERS, F.INFINITE_SERVERS, F.JOIN, F.BUFFER},
    needs={F.WHOLE_ADMISSION: "a batch that overflows is let in in part"},
)


class _Runs:
    """The replications, and a second set in which a batch is put to the queue at each time, made on first use."""

    def __init__(self, queue: Queue, times: Floats, initial: Mapping[int, float], count: int, seed: int) -> None:
        self.queue, self.times, self.initial, self.count = queue, times, initial, count
        self.seeds = np.random.SeedSequence(seed).spawn(2)
        self.batch_count = min(count, BATCHES)
        self.batches = np.arange(count) * self.batch_count // count
        slot = self.source.slot
        self.unit = slot or 1.0
        if slot:
            self.marks = np.floor(times / slot * (1 + 1e-12) + 1e-9)
            self.before, self.after = self.marks, self.marks + 1
        else:
            # A fixed service that ends at one of the times has ended, however its sum was rounded.
            self.marks, window = times * (1 + 1e-12), _WINDOW * min(law.mean for law in queue.laws)
            self.before, self.after = np.maximum(times - window, 0), np.maximum(times + window, self.marks)
        self.grid = np.unique([self.before, self.marks, self.after])

        self.span = float(self.grid[-1]) * self.unit
        batches = self.span * queue.arrivals.batch_rate
        if self.source.kind == SCHEDULE:
            laps = self.span // self.source.period
            batches = float(self.source.places(np.array([self.span]))[1][0]) + (laps and laps * self.source.period_mass)
        self.work = batches * queue.arrivals.sizes.mean + max(initial) + (batches + len(self.grid)) * queue.rule.max
        self.seen = self._follow(self.grid, self.work, probing=False).snapshots

    @cached_property
    def source(self) -> Source:
        return source_of(self.queue, long_run=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "source"}

    def _follow(self, grid: Floats, work: float, *, probing: bool) -> Plan:
        label, count = f"simulating {self.count:,} replications", self.count
        require(label, _REMEDY, memory=8.0 * count * (5 * len(grid) + 16))
        require_events(label, _REMEDY, self.queue, self.source, count * work, count * self.span)
        generator = np.random.default_rng(self.seeds[probing])
        engine = Engine(self.queue, self.source, generator, count * work)
        present = generator.choice(list(self.initial), count, p=list(self.initial.values()))
        openings, picks = engine.openings(present), generator.random(count * probing)
        points, rows = filled(Point, grid, *self.source.places(grid)), len(grid) * count
        snapshots, probes = table(Snapshot[float], 0 if probing else rows), table(Probe[float], rows if probing else 0)
        plan = Plan(table(Cursor), engine.blank, openings, picks, points, _stuck(self.queue), snapshots, probes)
        done = False
        while not done:
            shared = engine.tend()
            done = replicate(engine.world, engine.copy, shared, plan)
            progress.report(label, int(plan.cursor[0].replication) / count)
        self.offered, self.known_times = int(plan.cursor[0].offered), engine.known_times()
        return plan

    @cached_property
    def probes(self) -> Records[Probe[float]]:
        grid, queue = np.unique(self.marks), self.queue
        backlog = sum(float(self.at(mark).number.mean()) for mark in self.marks)
        filling = queue.arrivals.sizes.mean + queue.rule.min * queue.rule.max
        return self._follow(grid, self.work + backlog + len(grid) * filling, probing=True).probes

    def at(self, mark: float) -> Snapshot[Floats]:
        start = int(np.searchsorted(self.grid, mark)) * self.count
        return columns(self.seen, start, start + self.count)

    def probe(self, index: int) -> tuple[Probe[Floats], Floats]:
        """The probes at one time, and their weights: a batch is likelier to come in a phase with more arrivals."""
        start = int(np.searchsorted(np.unique(self.marks), self.marks[index])) * self.count
        probes: Probe[Floats] = columns(self.probes, start, start + self.count)
        return probes, self.source.phase_rates[probes.phase.astype(np.int64)]

    def _ratio(self, amounts: Floats, bases: Any, most: float = math.inf, trials: float | None = None) -> Estimate:
        sums = (np.bincount(self.batches, np.broadcast_to(part, self.count)) for part in (amounts, bases))
        return Estimate.of(next(sums), next(sums), most, trials)

    def _cells(self, values: Floats, weights: Floats) -> Cells:
        return Cells.of(values, values, weights, self.batches, self.batch_count, int(np.count_nonzero(weights)))

    def number(self, index: int) -> Observed:
        return ObservedCounts(self._cells(self.at(self.marks[index]).number, np.ones(self.count)))

    def waiting(self, index: int) -> Observed:
        return ObservedCounts(self._cells(self.at(self.marks[index]).waiting, np.ones(self.count)))

    def utilization(self, index: int) -> Estimate:
        trials = self.count if self.queue.servers < math.inf else None
        return self._ratio(self.at(self.marks[index]).busy / self.queue.servers, 1.0, 1.0, trials)

    def throughput(self, index: int) -> Estimate:
        served = self.at(self.after[index]).served - self.at(self.before[index]).served
        return self._ratio(served / ((self.after[index] - self.before[index]) * self.unit), 1.0)

    def loss(self, index: int) -> Estimate:
        if self.queue.buffer is None:
            return self._ratio(np.zeros(self.count), 1.0)
        probes, weights = self.probe(index)
        return self._ratio(weights * (probes.offered - probes.admitted), weights * probes.offered, 1.0, self.count)

    def wait(self, first: bool, index: int) -> Observed:
        probes, weights = self.probe(index)
        weights = weights * (probes.admitted > 0 if first else probes.admitted)
        if not weights.any():
            raise UnsupportedError(f"no replication let anyone in at time {self.times[index]:g}, so it has no wait")
        waits = tidied((probes.first_wait if first else probes.picked_wait) * self.unit, self.known_times)
        return Observed(self._cells(waits, weights))


def _stuck(queue: Queue) -> Ints:
    """For each number waiting at idle servers, 1 if every batch is known to be turned away for ever."""
    if not _JAMMING.takes(queue):
        return np.zeros(0, dtype=np.int64)
    rule, buffer = queue.rule, queue.buffer or 0
    top = min(queue.arrivals.sizes.largest, buffer + rule.max * min(queue.servers, rule.max + 1))
    require("finding where the queue jams", "use smaller batches", states=max(top, min(rule.min, buffer)))
    sizes = np.flatnonzero(queue.arrivals.sizes.pmf(int(top) + 1)[1:]) + 1
    stuck = np.zeros(min(rule.min, buffer + 1), dtype=np.int64)
    for waiting in range(max(buffer + 1 - sizes[0], 0) if len(sizes) else 0, len(stuck)):
        stuck[waiting] = all(total - queue.in_service(int(total)) > buffer for total in waiting + sizes)
    return stuck


def _each(estimate: Callable[[int], Estimate], times: Floats) -> Estimates:
    return Estimates.of([estimate(index) for index in range(len(times))])


def replicated(queue: Queue, times: Floats, initial: Mapping[int, float], count: int, seed: int) -> OutcomeOverTime:
    require(f"simulating {count:,} replications", _REMEDY, memory=40.0 * count * (len(times) + 3))
    runs = _Runs(queue, times, initial, count, seed)
    makers: dict[str, Callable[[], object]] = {
        "number": partial(ObservedStack, runs.number, times),
        "waiting": partial(ObservedStack, runs.waiting, times),
        "utilization": partial(_each, runs.utilization, times),
        "throughput": partial(_each, runs.throughput, times),
        "loss": partial(_each, runs.loss, times),
        "wait": partial(ObservedStack, partial(runs.wait, False), times),
        "batch_wait": partial(ObservedStack, partial(runs.wait, True), times),
    }
    outcome = OutcomeOverTime("transient", queue, "simulation", 0.0, makers, times=times)
    outcome.seed, outcome.customers, outcome.replications = seed, runs.offered, count
    return outcome
