"""The queue at given times or batches, from many runs. See "Replications" in docs/theory/simulation.md."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bulkq.errors import ModelError, UnsupportedError
from bulkq.limits import require
from bulkq.model.arrivals import Poisson
from bulkq.model.laws import Exponential, Law
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.results.record import COUNTS
from bulkq.simulation.begun import begun_laws
from bulkq.simulation.cycles import shortened
from bulkq.simulation.engine import OPERATIONS
from bulkq.simulation.following import REMEDY, Follower, points_at
from bulkq.simulation.growing import least_customers
from bulkq.simulation.intervals import Estimate, Estimates, Interval, unseen
from bulkq.simulation.kernels.replicating import FORCED, NEAR, NEXT, NTH, REPLY, Point
from bulkq.simulation.long_run import heavy_tails
from bulkq.simulation.observed import SAME, Observed, ObservedCounts, ObservedStack, tidied
from bulkq.simulation.outcome import OutcomeOverTime
from bulkq.simulation.outlook import Outlook
from bulkq.simulation.records import Records, columns
from bulkq.simulation.runs import ENOUGH, FEWEST, FIRST_EVENTS, ROW_EVENTS, chunks, enough, growth
from bulkq.simulation.samples import Sample
from bulkq.simulation.stages import Stage
from bulkq.solvers.registry import FIELDS, Ask

_WINDOW = 0.05  # Throughput and real arrivals are counted this many service times either side of a time,
_NARROWEST = 1 / 16  # or as much as there is before it, down to this share.
_LATE = 0.002  # Arrivals are counted for this share of the time either side, if that is more.
_PILOT, _MISSED = 4096, 10  # If so many runs expect so many clients in a window and see none, the next one is taken.
_MEMORIES = 300  # Times that a sound run of cycles has had to forget its past.
_SEEN = ("number", "waiting", "utilization", "throughput")  # The other fields need probes.
_LAWS = ("number", "waiting", "wait", "batch_wait")  # The others are ratios.
_SAMPLE_BYTES = 24

Rows = dict[str, tuple[Floats, Floats]]  # For each field, values and weights by point and replication.


class _Chunk(NamedTuple):
    samples: dict[str, list[Sample]]  # By field and point.
    events: int  # So far,
    offered: int  # as are these customers.


def _unvaried(value: float, trials: int, confidence: float) -> Interval:
    """Every run saw this value, as when all servers were busy. The share (S9) of runs might yet have seen another."""
    share = unseen(trials, confidence)
    return value * (1 - share), value * (1 + share)


class _Series:
    """Chunks of replications, each made when it is first needed. What was made is the same whatever the order."""

    def __init__(self, begin: Callable[[], Follower], read: Callable[[Follower, int], Rows]) -> None:
        self._begin, self._read = begin, read
        self._made: list[_Chunk] = []
        self._follower: Follower | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_follower": None}

    def first(self, counts: Sequence[int]) -> list[_Chunk]:
        if len(self._made) < len(counts):
            # An interrupted chunk cannot be resumed, so the next attempt makes them all again.
            follower, self._follower = self._follower, None
            follower, made = (follower, list(self._made)) if follower else (self._begin(), [])
            for index in range(len(made), len(counts)):
                made.append(self._chunk(follower, counts[index], sum(counts[:index])))
                kept = sum(len(sample.values) for samples in made[-1].samples.values() for sample in samples)
                require("keeping what the replications saw", REMEDY, memory=2 * _SAMPLE_BYTES * kept * len(made))
            self._made, self._follower = made, follower
        return self._made[: len(counts)]

    def _chunk(self, follower: Follower, count: int, done: int) -> _Chunk:
        samples = {}
        for name, rows in self._read(follower, count).items():
            whole = [Sample.of(values, weights, done) for values, weights in zip(*rows, strict=True)]
            samples[name] = [part.thinned(follower.generator) if name in _LAWS else part.averaged() for part in whole]
        return _Chunk(samples, follower.events, int(follower.cursor.offered))

    def sample(self, counts: Sequence[int], name: str, point: int) -> Sample:
        return Sample.joined([chunk.samples[name][point] for chunk in self.first(counts)])


class _Survey:
    """One set of replications for the state of the queue, and a second for probes. Each is made as it is read.

    `marks` are the distinct points of `ask.axis` on the engine's clock, and `places` has the index of each among them.
    """

    question = "transient"
    marks: Floats
    begun: Sequence[Law] = ()
    cycle = 0.0

    def __init__(self, outlook: Outlook, ask: Ask, seed: int, marks: Floats, span: float) -> None:
        self.outlook, self.queue, self.ask = outlook, outlook.queue, ask
        self.seed, self.seeds = seed, np.random.SeedSequence(seed).spawn(3)
        self.marks, self.places = np.unique(marks, return_inverse=True)
        self.pace = self.outlook.events(max(ask.initial), span) + ROW_EVENTS * (len(self.marks) + 1)
        self.customers, self.warnings = math.inf, heavy_tails(self.queue)
        self.seen = _Series(partial(self._follower, False), self._snapshots)
        self.probed = _Series(partial(self._follower, True), self._probes)

    def _points(self, probing: bool) -> Records[Point]:
        raise NotImplementedError

    def _follower(self, probing: bool) -> Follower:
        points, seed = self._points(probing), self.seeds[probing]
        return Follower(self.outlook, self.ask.initial, points, seed, self.customers, self.begun, self.cycle)

    def _snapshots(self, follower: Follower, count: int) -> Rows:
        seen = follower.snapshots(count)
        return {"number": (seen.number, seen.weight), "waiting": (seen.waiting, seen.weight)}

    def _probes(self, follower: Follower, count: int) -> Rows:
        """(S21). A batch that is put in is likelier to come in a phase with more arrivals."""
        probes, engine = follower.probes(count), follower.engine
        weights = probes.weight
        if self.question == "transient":
            weights = weights * engine.source.phase_rates[probes.phase.astype(np.int64)]
        offered, entered = np.maximum(probes.offered, 1), weights * (probes.admitted > 0)
        first, picked = (
            tidied(waits * engine.unit, engine.known_times()) for waits in (probes.first_wait, probes.picked_wait)
        )
        return {
            "loss": (1 - probes.admitted / offered, weights * probes.offered),
            "abandonment": (probes.abandoned / offered, weights * probes.offered),
            "wait": (picked, entered * (probes.admitted if self.queue.rule.split else 1) * ~np.isnan(picked)),
            "batch_wait": (first, entered * ~np.isnan(first)),
        }

    def _is_certain(self, name: str, point: int, sample: Sample) -> bool:
        """Whether no run could have seen another value: nothing is left to chance, or nothing has happened yet."""
        values, outlook = sample.values[sample.weights > 0], self.outlook
        if len(self.ask.initial) > 1 or values.min() < values.max():
            return False
        if name not in _SEEN and self.queue.arrivals.sizes.fixed != 1:
            return False
        at_start = self.marks[point] == 0 and not self.cycle
        at_once = name in _SEEN or (not outlook.source.slot and (name == "loss" or not values[0]))
        return (at_start and at_once) or outlook.is_determined(from_batch=self.question == "at_arrival")

    def _figure(self, name: str, counts: Sequence[int], index: int) -> Observed | Estimate:
        queue, point = self.queue, int(self.places[index])
        if {"loss": queue.buffer, "abandonment": queue.patience}.get(name, 0) is None:
            return Estimate.of(np.zeros(2), np.ones(2))
        sample = (self.seen if name in _SEEN else self.probed).sample(counts, name, point)
        if not sample.trials:
            where = f"{'time' if self.question == 'transient' else 'batch'} {self.ask.axis[index]:g}"
            what = "let anyone in who stayed" if name in ("wait", "batch_wait") else "had an arrival"
            cause = f"no replication {what} at {where}, so it has no {name}"
            raise UnsupportedError(cause, "check the rate, buffer and patience")
        certain = self._is_certain(name, point, sample)
        if name in _LAWS:
            return (ObservedCounts if name in COUNTS else Observed)(sample.cells(math.inf if certain else 0))
        if name == "throughput":
            flow = sample.ratio()
            if certain or not flow or flow.error > SAME * flow:
                return flow
            return Estimate.bounded(flow, partial(_unvaried, float(flow), sample.trials))
        return sample.ratio(1.0, None if certain or (name in _SEEN and queue.servers == math.inf) else sample.trials)

    def _field(self, name: str, counts: Sequence[int]) -> ObservedStack | Estimates:
        member: Callable[[int], Any] = partial(self._figure, name, counts)
        if name in _LAWS:
            return ObservedStack(member, self.ask.axis, "time" if self.question == "transient" else "n")
        return Estimates.of([member(index) for index in range(len(self.ask.axis))])

    def outcome(self, counts: tuple[int, ...], probes: tuple[int, ...]) -> OutcomeOverTime:
        """From the first chunks of each set, which have so many replications."""
        makers = {
            name: partial(self._field, name, counts if name in _SEEN else probes) for name in FIELDS[self.question]
        }
        axis: dict[str, Any] = {"times" if self.question == "transient" else "n": self.ask.axis}
        outcome = OutcomeOverTime(self.question, self.queue, "simulation", 0.0, makers, **axis)
        outcome.seed, outcome.replications, outcome.warnings = self.seed, sum(counts), tuple(self.warnings)
        return outcome

    def require(self, count: float, pace: float) -> None:
        require(f"simulating {count:,.0f} replications", REMEDY, operations=OPERATIONS * count * pace)

    def probe_pace(self, counts: Sequence[int]) -> float:
        """The events of a replication with probes, each of which is followed until the line before it has gone."""
        queue, outlook = self.queue, self.outlook
        lines = [float(self.seen.sample(counts[:1], "waiting", point).ratio()) for point in range(len(self.marks))]
        ahead = sum(lines) + len(lines) * (queue.arrivals.sizes.mean - 1)
        span = ahead / outlook.capacity
        if outlook.rate:
            span += len(lines) * min(max(queue.rule.min - 1, 0) / outlook.rate, queue.rule.timeout or math.inf)
        if queue.patience_law is not None:
            span = min(span, len(lines) * queue.patience_law.mean)
        return (
            self.pace + outlook.events(ahead, span) + len(lines) * (2 * ROW_EVENTS + queue.replicas + outlook.clients)
        )

    def stages(self) -> Iterator[Stage]:
        """The two sets get equal work, so costly probes are fewer."""
        points, least = len(self.marks), enough(self.ask.initial)
        if self.cycle:
            least = max(least, _MEMORIES * self.outlook.relaxation / self.cycle)
        rare = 0.0 if self.outlook.is_determined() else least_customers(self.queue)
        counts, probes = chunks(min(ENOUGH, FIRST_EVENTS / self.pace / 2), points), list[int]()
        self.require(sum(counts), self.pace)
        probe_pace, work = self.probe_pace(counts), 0.0
        while True:
            if work < FIRST_EVENTS:  # After that the pace is known, and neither set is run until it is read.
                pace = self.seen.first(counts)[-1].events / sum(counts) + ROW_EVENTS * (points + 1)
            work = pace * sum(counts)
            wanted = max(work / probe_pace, min(ENOUGH, FIRST_EVENTS / probe_pace / 2), FEWEST)
            probes += chunks(wanted - sum(probes), points) if wanted > sum(probes) else []
            sound = min(sum(counts), sum(probes)) >= least and work >= rare
            outcome = self.outcome(tuple(counts), tuple(probes))
            yield Stage(outcome, work + probe_pace * sum(probes), sound)
            counts += chunks(sum(counts) * (growth(work) - 1), points)
            self.require(sum(counts), self.pace)


class _AtTimes(_Survey):
    """At times after a known start, or of the long-run cycle of a schedule."""

    def __init__(self, queue: Queue, ask: Ask, seed: int) -> None:
        times = ask.axis
        if ask.in_cycle and queue.schedule:
            schedule, times = shortened(queue, queue.schedule, times)
            queue, self.cycle = replace(queue, arrivals=Poisson(schedule, queue.arrivals.batch)), schedule.period or 0.0
        outlook = Outlook(queue)
        slot, self.window = outlook.source.slot, _WINDOW * min(law.mean for law in queue.laws)
        # A fixed service that ends at one of the times has ended, however its sum was rounded.
        marks = np.floor(times / slot * (1 + 1e-12) + 1e-9) if slot else times * (1 + 1e-12)
        super().__init__(outlook, ask, seed, marks, self.cycle or float(times.max()) + (slot or self.window))

        self.memoryless = len(queue.laws) == 1 and isinstance(queue.law(), Exponential)
        self.before, self.after = self.marks, self.marks + bool(slot)
        if not (slot or self.memoryless):
            reach = np.clip(self.marks, _NARROWEST * self.window, self.window)
            self.before = np.maximum(self.marks - reach, 0)
            self.after = np.minimum(self.marks + reach, self.cycle or math.inf)
        self.grid = np.unique([self.before, self.marks, self.after])

    def _points(self, probing: bool) -> Records[Point]:
        points, think = points_at(self.outlook, self.marks if probing else self.grid), self.outlook.gap
        if not probing or think is None:
            return points
        marks, rows = self.marks, columns(points)
        if min(self.ask.initial) * self.queue.replicas == self.outlook.clients > 0:  # None can send at time 0.
            rows.probe[marks == 0] = REPLY
        if isinstance(think, Exponential):
            return points
        # Whether a batch comes now depends on the past, so only real ones will do.
        reach = np.minimum(
            np.maximum(self.window, _LATE * marks), self.queue.arrivals.sizes.mean / self.outlook.rate / 2
        )
        spacing = np.diff(marks, prepend=-math.inf, append=math.inf)
        reach = np.minimum(np.clip(marks, _NARROWEST * reach, reach), np.minimum(spacing[:-1], spacing[1:]) / 2)
        rows.probe[(marks > 0) | ((rows.probe == FORCED) & (think.mean == 0))] = NEAR
        rows.time[:], rows.close[:] = np.maximum(marks - reach, 0), marks + reach
        if self.outlook.clients:
            count = int(np.clip(FIRST_EVENTS / self.pace / 8, FEWEST, min(_PILOT, self.customers)))
            pilot = Follower(self.outlook, self.ask.initial, points, self.seeds[2], count * self.pace).probes(count)
            missed = ~pilot.weight.any(axis=1) & (count * self.outlook.rate * 2 * reach >= _MISSED)
            missed |= ~pilot.weight.any(axis=1) & (self.outlook.is_determined() or count == _PILOT)
            rows.probe[missed], rows.time[missed] = NEXT, marks[missed]
        return points

    def _snapshots(self, follower: Follower, count: int) -> Rows:
        seen, queue = follower.snapshots(count), self.queue
        before, now, after = (np.searchsorted(self.grid, marks) for marks in (self.before, self.marks, self.after))
        number, waiting, ones = seen.number[now], seen.waiting[now], seen.weight[now]
        if self.memoryless:
            throughput = (number - waiting) * queue.replicas / queue.law().mean
        else:
            widths = (self.after - self.before) * follower.engine.unit
            throughput = (seen.served[after] - seen.served[before]) / widths[:, None]
        values = number, waiting, seen.busy[now] / queue.servers, throughput
        return {name: (value, ones) for name, value in zip(_SEEN, values, strict=True)}


class _AtBatches(_Survey):
    """Just before given batches come to the watched replica."""

    question = "at_arrival"

    def __init__(self, queue: Queue, ask: Ask, seed: int) -> None:
        outlook = Outlook(queue)
        if outlook.clients and max(ask.initial) * queue.replicas == outlook.clients:
            raise ModelError(f"initial leaves none of the {outlook.clients} Clients to send batch 0", "lower initial")
        slot = outlook.source.slot
        elapsed = math.floor(ask.elapsed / slot + 1e-9) * slot if slot else ask.elapsed
        self.begun = begun_laws(queue, list(ask.initial), elapsed)
        span = float(ask.axis.max()) * queue.arrivals.sizes.mean / outlook.rate if outlook.rate else 0.0
        super().__init__(outlook, ask, seed, np.append(ask.axis, 0), span)  # Every run stops to send batch 0.

    def _points(self, probing: bool) -> Records[Point]:
        points = points_at(self.outlook, np.zeros(len(self.marks)))
        rows = columns(points)
        rows.time[:] = math.inf if self.outlook.rate else self.outlook.last_change
        rows.nth[:], rows.probe[:] = self.marks + 1, NTH
        return points


def transient_stages(queue: Queue, ask: Ask, seed: int) -> Iterator[Stage]:
    yield from _AtTimes(queue, ask, seed).stages()


def at_arrival_stages(queue: Queue, ask: Ask, seed: int) -> Iterator[Stage]:
    yield from _AtBatches(queue, ask, seed).stages()


def replicated(queue: Queue, times: Floats, initial: Mapping[int, float], count: int, seed: int) -> OutcomeOverTime:
    """Exactly so many replications."""
    survey = _AtTimes(queue, Ask(axis=times, initial=initial), seed)
    survey.require(count, survey.pace)
    survey.customers = count * survey.pace
    whole, rest = divmod(count, largest := chunks(count, len(times))[0])
    counts = (largest,) * whole + ((rest,) if rest else ())
    outcome = survey.outcome(counts, counts)
    outcome.customers = survey.seen.first(counts)[-1].offered
    return outcome
