"""Runs an engine in batches, and keeps what each batch saw: the Yᵢ and Bᵢ of (S7) in docs/theory/simulation.md."""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import partial

import numpy as np

from bulkq import progress
from bulkq.errors import Message, Remedy
from bulkq.numerics.arrays import Floats, Ints
from bulkq.simulation.engine import Engine
from bulkq.simulation.histogram import DURATIONS, Histogram, merge_rows
from bulkq.simulation.intervals import BATCHES, Estimate, correlation, residuals_of
from bulkq.simulation.kernels.cells import AT_START, NUMBER, SERVED_BATCH, WAITING, cell_range
from bulkq.simulation.observed import Cells, Observed, ObservedCounts
from bulkq.simulation.outcome import Outcome
from bulkq.simulation.records import columns, doubled, table
from bulkq.simulation.state import NEVER, UNMEASURED, Totals, Visits

_NOBODY = "check the rate, buffer and patience"


class Meter:
    """Runs an engine batch by batch, and keeps what each batch saw. Durations are kept for so many `batches`."""

    def __init__(self, engine: Engine, batches: int, label: str, customers: float) -> None:
        self.engine, self.batches, self.label, self.customers = engine, batches, label, max(customers, 1)
        self.counts: list[list[tuple[Ints, Floats]]] = []
        self._totals, self.offered = table(Totals[float], BATCHES), 0
        # Of each batch, summed over the replicas: its length, and the integral of the number.
        self.time, self.area = np.zeros(0), np.zeros(0)
        self.wait, self.sojourn, self.batch_wait = (Histogram(kind, engine.scale, batches) for kind in DURATIONS)
        if engine.rules.requests or (not engine.rules.draining and engine.queue.arrivals.sizes.largest == 1):
            self.batch_wait = self.wait

    @property
    def _histograms(self) -> set[Histogram]:
        return {self.wait, self.sojourn, self.batch_wait}

    def take(self, visits: Visits, rows: int) -> None:
        for histogram in self._histograms if rows else ():
            histogram.add(visits, rows)
        progress.report(self.label, min((self.offered + int(self.engine.state.totals.offered)) / self.customers, 1.0))

    def batch(self, customers: int = NEVER, time: float = math.inf) -> None:
        """Go on until so many more customers have come, or so much time has passed."""
        engine, state, batch = self.engine, self.engine.state, len(self.counts)
        state.quota, state.until, state.batch = customers, state.now + time, batch if self.batches else UNMEASURED
        engine.advance(self.take)
        self.counts.append(engine.tallies())
        cells, times = self.counts[-1][NUMBER]
        self.time = np.append(self.time, times.sum())
        self.area = np.append(self.area, cell_range(cells)[0] @ times)
        self.offered += int(state.totals.offered)
        if batch == len(self._totals):
            self._totals = doubled(self._totals)
        self._totals[batch], state.totals = state.totals, table(Totals[float])[0]

    def measure(self, amount: int, batches: int) -> None:
        """Spread so many more customers over so many batches; or under a repeating schedule, so many periods."""
        period, start = self.engine.source.period, self.offered
        for batch in range(batches):
            end = amount * (batch + 1) // batches
            if period < math.inf:
                self.batch(time=(end - amount * batch // batches) * period)
            else:
                self.batch(max(start + end - self.offered, 1))

    def halve(self) -> None:
        """Merge neighbouring batches, so that the run can go on in as many again."""
        self.counts = [list(map(_together, *pair)) for pair in zip(self.counts[::2], self.counts[1::2], strict=True)]
        self.time, self.area = self.time[::2] + self.time[1::2], self.area[::2] + self.area[1::2]
        for column in vars(columns(self._totals)).values():
            merge_rows(column)
        for histogram in self._histograms:
            histogram.halve()
        columns(self.engine.world.groups).batch //= 2

    @property
    def totals(self) -> Totals[Floats]:
        return columns(deepcopy(self._totals), 0, len(self.counts))

    def mean(self, row: int) -> Estimate:
        """The time average of a count."""
        areas = [cell_range(cells)[0] @ times for cells, times in (batch[row] for batch in self.counts)]
        return Estimate.of(np.array(areas), self.time)

    def law(self, row: int) -> Callable[[], Observed]:
        """A way to make the law of a count, which does not hold on to the engine."""
        trials = (self.totals.arrivals.sum() or math.inf) if row in (NUMBER, WAITING) else None
        return partial(_count, [batch[row] for batch in self.counts], trials)

    def _duration(self, histogram: Histogram) -> Callable[[], Observed]:
        """A way to make the law of a duration. The cells are read now only if the run may go on and change them."""
        engine = self.engine
        cells = partial(histogram.cells, engine.unit, engine.known_times(), len(self.counts))
        return partial(_observed, cells) if engine.rules.draining else partial(Observed, cells())

    def outcome(self, question: str, seed: int, warmup: int, warnings: list[str]) -> Outcome:
        """What has been seen. It stays as it is if the run goes on."""
        engine, queue, totals = self.engine, self.engine.queue, self.totals
        never_waits = queue.buffer == 0 or (queue.servers == math.inf and queue.rule.min == 1)

        def share(customers: Floats, *, possible: bool) -> Callable[[], Estimate]:
            """Of those offered. What is `possible` may have been too rare to show."""
            return partial(Estimate.of, customers, totals.offered, 1.0, possible * totals.arrivals.sum() or None)

        makers: dict[str, Callable[[], object]] = {
            "number": self.law(NUMBER),
            "waiting": self.law(WAITING),
            "utilization": partial(Estimate.of, totals.busy_time / queue.servers, self.time, 1.0),
            "throughput": partial(Estimate.of, totals.served, self.time * engine.unit / queue.replicas),
            "loss": share(totals.offered - totals.admitted, possible=queue.buffer is not None),
            "abandonment": share(totals.abandoned, possible=queue.patience is not None and not never_waits),
        }
        seen = {each: self._duration(each) for each in self._histograms if each.records}
        refusals = {}
        for name, histogram in (("wait", self.wait), ("batch_wait", self.batch_wait), ("sojourn", self.sojourn)):
            if histogram.records:
                makers[name] = seen[histogram]
            else:
                cause = f"no customer was served in the run, so it has no {name}"
                refusals[name] = Message(cause, _NOBODY)
        for name, row in (("served_batch", SERVED_BATCH), ("at_service_start", AT_START)):
            if any(len(batch[row][0]) for batch in self.counts):
                makers[name] = self.law(row)
            else:
                refusals[name] = Message(f"the run had too few services, so it has no {name}", _NOBODY)
        if question == "steady" and not queue.offered_rate:
            cause = "nobody arrives in the long run, so it has no "
            refusals = {
                name: Message(
                    cause + name, "raise the last rate" if queue.schedule else "raise the rate", Remedy.TRANSIENT
                )
                for name in refusals
            }
        outcome = Outcome(question, queue, "simulation", 0.0, makers, refusals=refusals)
        outcome.seed, outcome.warnings = seed, tuple(warnings)
        outcome.customers, outcome.warmup = self.offered, warmup
        return outcome

    def sluggish(self) -> bool:
        """Whether the backlog in one batch says much about that in the next."""
        area, time = self.area, self.time
        residuals = residuals_of(area, time)
        varies = np.abs(residuals).sum() > 1e-9 * area.sum() / time.sum()
        return bool(varies and correlation(residuals) > 3.2 / math.sqrt(max(len(time), 20)))


def _observed(cells: Callable[[], Cells]) -> Observed:
    return Observed(cells())


def _together(one: tuple[Ints, Floats], other: tuple[Ints, Floats]) -> tuple[Ints, Floats]:
    """The cells and weights of two batches, as those of one."""
    cells, places = np.unique(np.append(one[0], other[0]), return_inverse=True)
    return cells, np.bincount(places, np.append(one[1], other[1]))


def _count(seen: list[tuple[Ints, Floats]], trials: float | None) -> Observed:
    """From the cells and weights of each batch. With no `trials`, the weights count them."""
    cells, weights = (np.concatenate(column) for column in zip(*seen, strict=True))
    batches = np.repeat(np.arange(len(seen)), [len(own) for own, _ in seen])
    return ObservedCounts(Cells.of(*cell_range(cells), weights, batches, len(seen), trials or weights.sum()))
