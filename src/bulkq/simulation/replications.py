"""The queue over time, from many independent runs."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from bulkq import progress
from bulkq.errors import UnsupportedError
from bulkq.limits import require
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.simulation import kernels
from bulkq.simulation.engine import Engine, require_events
from bulkq.simulation.intervals import BATCHES, Estimate, Estimates
from bulkq.simulation.observed import Cells, Observed, ObservedCounts, ObservedStack, tidied
from bulkq.simulation.outcome import Outcome
from bulkq.simulation.sources import Source, source_of

_WINDOW = 0.05  # Throughput is counted this many service times either side of a time.
_REMEDY = "ask for fewer replications or times, or a shorter horizon"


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

        self.span, batches = float(self.grid[-1]) * self.unit, 0.0
        if self.source.kind == kernels.SCHEDULE:
            laps = self.span // self.source.period
            batches = float(self.source.places(np.array([self.span]))[1][0]) + (laps and laps * self.source.period_mass)
        else:
            batches = self.span * queue.arrivals.batch_rate
        self.customers = batches * queue.arrivals.sizes.mean
        self.work = self.customers + max(initial) + (batches + len(self.grid)) * queue.rule.max
        self.seen = self._follow(self.grid, self.work, probing=False)

    @cached_property
    def source(self) -> Source:
        return source_of(self.queue, long_run=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "source"}

    def _follow(self, grid: Floats, work: float, *, probing: bool) -> Floats:
        label, count = f"simulating {self.count:,} replications", self.count
        require(label, _REMEDY, memory=8.0 * count * (5 * len(grid) + 16))
        require_events(label, _REMEDY, self.queue, self.source, count * work, count * self.span)
        generator = np.random.default_rng(self.seeds[probing])
        engine = Engine(self.queue, self.source, generator, count * work)
        engine.run["peak"] = kernels.cell_of(max(self.initial))
        present = generator.choice(list(self.initial), count, p=list(self.initial.values()))
        plan = (
            engine.states[:1].copy(),
            np.column_stack([present, engine.openings(count)]),
            np.column_stack([grid, *self.source.places(grid)]),
            generator.random(count if probing else 0),
            _stuck(self.queue),
        )
        seen, done = np.zeros((len(grid), 5, count)), False
        while not done:
            shared = engine.tend()
            done = kernels.replicate(
                engine.run, engine.states, engine.lines, engine.heaps, engine.riders, shared, plan, seen
            )
            progress.report(label, int(engine.run["replication"]) / count)
        self.offered, self.known_times = int(engine.run["offered"]), engine.known_times()
        return seen

    @cached_property
    def probes(self) -> Floats:
        """At each distinct time: the phase, the batch's size, how many got in, and two of their waits."""
        grid, queue = np.unique(self.marks), self.queue
        backlog = sum(float(self.at(self.marks, index)[0].mean()) for index in range(len(self.times)))
        filling = queue.arrivals.sizes.mean + queue.rule.min * queue.rule.max
        return self._follow(grid, self.work + backlog + len(grid) * filling, probing=True)

    def at(self, marks: Floats, index: int) -> Floats:
        """The numbers present, waiting, of servers in use, and served so far."""
        return np.asarray(self.seen[np.searchsorted(self.grid, marks[index])])

    def probe(self, index: int) -> tuple[Floats, ...]:
        phases, *rest = self.probes[np.searchsorted(np.unique(self.marks), self.marks[index])]
        return self.source.phase_rates[phases.astype(np.int64)], *rest

    def _ratio(self, amounts: Floats, bases: Any, most: float = math.inf, trials: float | None = None) -> Estimate:
        sums = (np.bincount(self.batches, np.broadcast_to(part, self.count)) for part in (amounts, bases))
        return Estimate.of(next(sums), next(sums), most, trials)

    def _cells(self, values: Floats, weights: Floats) -> Cells:
        return Cells.of(values, values, weights, self.batches, self.batch_count, int(np.count_nonzero(weights)))

    def law(self, row: int, index: int) -> Observed:
        return ObservedCounts(self._cells(self.at(self.marks, index)[row], np.ones(self.count)))

    def utilization(self, index: int) -> Estimate:
        trials = self.count if self.queue.servers < math.inf else None
        return self._ratio(self.at(self.marks, index)[2] / self.queue.servers, 1.0, 1.0, trials)

    def throughput(self, index: int) -> Estimate:
        served = self.at(self.after, index)[3] - self.at(self.before, index)[3]
        return self._ratio(served / ((self.after[index] - self.before[index]) * self.unit), 1.0)

    def loss(self, index: int) -> Estimate:
        if self.queue.buffer is None:
            return self._ratio(np.zeros(self.count), 1.0)
        weights, offered, admitted = self.probe(index)[:3]
        return self._ratio(weights * (offered - admitted), weights * offered, 1.0, self.count)

    def wait(self, first: bool, index: int) -> Observed:
        weights, _, admitted, firsts, picked = self.probe(index)
        weights = weights * (admitted > 0 if first else admitted)
        if not weights.any():
            raise UnsupportedError(f"no replication let anyone in at time {self.times[index]:g}, so it has no wait")
        waits = tidied((firsts if first else picked) * self.unit, self.known_times)
        return Observed(self._cells(waits, weights), discrete=False)


def _stuck(queue: Queue) -> Any:
    """For each number waiting at idle servers, whether every batch is turned away for ever."""
    rule, buffer = queue.rule, queue.buffer
    if buffer is None or queue.admission != "whole" or rule.timeout is not None or queue.catastrophe_rate:
        return np.zeros(0, dtype=bool)
    top = min(queue.arrivals.sizes.largest, buffer + rule.max * min(queue.servers, rule.max + 1))
    require("finding where the queue jams", "use smaller batches", states=max(top, min(rule.min, buffer)))
    sizes = np.flatnonzero(queue.arrivals.sizes.pmf(int(top) + 1)[1:]) + 1
    stuck = np.zeros(min(rule.min, buffer + 1), dtype=bool)
    for waiting in range(max(buffer + 1 - sizes[0], 0) if len(sizes) else 0, len(stuck)):
        stuck[waiting] = all(total - queue.in_service(int(total)) > buffer for total in waiting + sizes)
    return stuck


def _each(estimate: Callable[[int], Estimate], times: Floats) -> Estimates:
    return Estimates.of([estimate(index) for index in range(len(times))])


def replicated(queue: Queue, times: Floats, initial: Mapping[int, float], count: int, seed: int) -> Outcome:
    require(f"simulating {count:,} replications", _REMEDY, memory=40.0 * count * (len(times) + 3))
    runs = _Runs(queue, times, initial, count, seed)
    makers: dict[str, Callable[[], Any]] = {
        "number": partial(ObservedStack, partial(runs.law, kernels.NUMBER), times),
        "waiting": partial(ObservedStack, partial(runs.law, kernels.WAITING), times),
        "utilization": partial(_each, runs.utilization, times),
        "throughput": partial(_each, runs.throughput, times),
        "loss": partial(_each, runs.loss, times),
        "wait": partial(ObservedStack, partial(runs.wait, False), times),
        "batch_wait": partial(ObservedStack, partial(runs.wait, True), times),
    }
    return Outcome("transient", queue, makers, seed=seed, customers=runs.offered, replications=count, times=times)
