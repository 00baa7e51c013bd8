"""The time to settle, from replications held against a long run: (S26) and (S27) of docs/theory/simulation.md."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bulkq.errors import LimitError, Remedy
from bulkq.limits import DEFAULTS, limit
from bulkq.model.arrivals import Poisson
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.simulation.cycles import shortened
from bulkq.simulation.following import Follower, points_at
from bulkq.simulation.intervals import Estimate, Interval
from bulkq.simulation.long_run import heavy_tails
from bulkq.simulation.outcome import Simulated
from bulkq.simulation.outlook import Outlook
from bulkq.simulation.runs import FEWEST, ROW_EVENTS, chunks
from bulkq.simulation.stages import Stage
from bulkq.solvers.registry import Ask

_EFFORT, _PILOT_EFFORT, _MOST_EFFORT = 3e7, 1.5e6, 2e8  # Events: for the answer, for a trial horizon, and in all.
_FEWEST, _MOST = 16, 2**17  # Replications.
_TIMES = 48  # At which the distance is measured, after time 0.
_BINS, _BATCHES = 16, 32
_CLEAR = 5  # Standard errors above the noise, at which a distance can be measured.
_HIGHEST = 0.6  # A distance that is taken to be measured, however few the runs.
_APART = 0.95  # While the laws are so far apart, there is no need to look closely.
_SLOWING = 2.5  # How much slower than its last measured pace the distance may go on falling.
_NEVER = 6  # Doublings of the horizon, after which a queue that may be trapped is taken never to settle.


class _Distances(NamedTuple):
    """(S26) at each of the `times`. Below the `floor` a distance cannot be told from noise."""

    times: Floats
    raw: Floats
    noise: Floats
    errors: Floats
    floor: float
    slot: float

    @property
    def corrected(self) -> Floats:
        return np.sqrt(np.maximum(self.raw**2 - self.noise**2, 0.0))

    def crossing(self, distances: Floats, level: float) -> tuple[float, float, float]:
        """The last time at which these are above the level, a guess at when they fall to it, and the next time."""
        far = np.flatnonzero(distances > level)
        if not len(far):
            return (first := float(self.times[0])), first, first
        if (last := far[-1]) == len(distances) - 1:
            return float(self.times[last]), float(self.times[last]), math.inf
        before, after = map(float, self.times[last : last + 2])
        share = (distances[last] - level) / (distances[last] - distances[last + 1])
        return before, before + float(share) * (after - before), after

    def beyond(self, within: float) -> float:
        """(S27): how long the distance takes from the floor down to `within`, at the pace at which it came there."""
        if within >= self.floor:
            return 0.0
        higher = min(3 * self.floor, (1 + self.floor) / 2)
        late, early = (self.crossing(self.corrected, level)[1] for level in (self.floor, higher))
        return (late - early) * math.log(self.floor / within) / math.log(higher / self.floor)

    def bounds(self, within: float, confidence: float) -> Interval:
        from scipy.special import ndtri

        level, margins = max(within, self.floor), float(ndtri((1 + confidence) / 2)) * self.errors
        low, high = self.crossing(self.corrected - margins, level)[0], self.crossing(self.raw + margins, level)[2]
        step = float(self.times[1] - self.times[0]) if within < self.floor else 0.0
        return low, high + _SLOWING * max(self.beyond(within), step)

    def time(self, within: float) -> Estimate:
        time = self.crossing(self.corrected, max(within, self.floor))[1] + self.beyond(within)
        time = math.ceil(time / self.slot - 1e-9) * self.slot if self.slot else time
        return Estimate.bounded(time, partial(self.bounds, within))


def _worth(steady: Floats, most: int) -> int:
    """How many independent draws these successive counts are worth, by the batch means of a half-and-half event."""
    middle = np.median(steady)
    upper = max(steady > middle, steady >= middle, key=np.var)
    means = np.array([part.mean() for part in np.array_split(upper, min(len(upper), _BATCHES))])
    return int(np.clip(len(means) * upper.var() / means.var(ddof=1), 2, most)) if means.var() else most


def _distance(numbers: Floats, steady: Floats, runs: int, sure: bool) -> tuple[Floats, Floats, Floats]:
    """For each row of `numbers`, the distance from the law of `steady`, its bias if the laws are alike, and its error.

    Counts are pooled into bins of equal steady chance. One more holds those that the long run never saw, since a
    remainder that is left for ever shows only there.
    """
    counts, weights = np.unique(steady, return_counts=True)
    width = int(np.clip(runs // 8, 2, _BINS))
    bins = ((np.cumsum(weights) - weights / 2) * width / weights.sum()).astype(np.int64)
    target = np.bincount(bins, weights, width + 1) / weights.sum()
    places = np.minimum(np.searchsorted(counts, numbers), len(counts) - 1)
    # Where the long run saw many counts only once, one that it missed is nothing new.
    strange = (counts[places] != numbers) & (np.mean(weights == 1) * len(counts) < steady.size / 100)
    strange |= (numbers > 2 * counts[-1] - counts[0]) | (numbers < 2 * counts[0] - counts[-1])
    laws = np.array([np.bincount(row, minlength=width + 1) for row in np.where(strange, width, bins[places])])
    raw = np.abs(laws / numbers.shape[1] - target).sum(axis=1) / 2
    spread = 0.0 if sure else math.sqrt(1 / numbers.shape[1] + 1 / runs)
    noise = spread * np.sqrt(target * (1 - target) / (2 * math.pi)).sum()
    return raw, np.full(len(raw), noise), spread * np.sqrt(np.minimum(1 - target.max() + raw + spread**2, 0.25))


class _Settling:
    def __init__(self, queue: Queue, ask: Ask, seed: int) -> None:
        self.ask, self.outlook, self.seeds, self.spent = ask, Outlook(queue), np.random.SeedSequence(seed), 0.0
        self.sure = len(ask.initial) == 1 and self.outlook.is_determined() and not self.outlook.rate

    def _numbers(self, follower: Follower, count: int) -> Floats:
        parts = [follower.snapshots(each).number.astype(np.float32) for each in chunks(count, _TIMES + 1)]
        self.spent += follower.events + ROW_EVENTS * _TIMES * count
        return np.hstack(parts)

    def _long_run(self, marks: Floats) -> tuple[Outlook, Floats, float]:
        """The queue of the long run, where it is seen, and the length of each of its stretches, on its clock."""
        queue, span = self.outlook.queue, float(2 * marks[-1] - marks[-2])
        if self.outlook.period and queue.schedule:
            schedule, moved = shortened(queue, queue.schedule, marks)
            period = schedule.period or 0.0
            outlook = Outlook(replace(queue, arrivals=Poisson(schedule, queue.arrivals.batch)))
            return outlook, moved, math.ceil(span / period) * period
        if queue.schedule:
            queue = replace(queue, arrivals=Poisson(queue.arrivals.batch_rate, queue.arrivals.batch))
        spread = np.linspace(0, span, len(marks), endpoint=False)
        return Outlook(queue), np.floor(spread) if self.outlook.source.slot else spread, span

    def distances(self, first: float, horizon: float, effort: float) -> _Distances:
        """Between replications from the start, and successive stretches of one long run."""
        outlook, slot = self.outlook, self.outlook.source.slot or 0.0
        step, laps = (horizon - first) / _TIMES, np.arange(_TIMES + 1.0)
        marks = round(first / slot) + laps * math.ceil(step / slot) if slot else first + laps * step
        lasting, seen, stretch = self._long_run(marks)
        pace = outlook.events(max(self.ask.initial), horizon) + lasting.events(0, stretch * (slot or 1.0))
        pace += 2 * ROW_EVENTS * _TIMES
        count = FEWEST if self.sure else 2 ** round(math.log2(np.clip(effort / pace, _FEWEST, _MOST)))
        if (events := self.spent + count * pace) > _MOST_EFFORT * limit("operations") / DEFAULTS["operations"]:
            cause = f"simulating until the queue settles needs {events:.2g} events or more, which is too many"
            raise LimitError(cause, "start lower", "lower the load", Remedy.MORE_OPERATIONS)
        (one, other), (seen, places) = self.seeds.spawn(2), np.unique(seen, return_inverse=True)
        numbers = self._numbers(Follower(outlook, self.ask.initial, points_at(outlook, marks), one), count)
        long_run = Follower(lasting, {0: 1.0}, points_at(lasting, seen), other, cycle=stretch)
        if outlook.period:
            steady = self._numbers(long_run, count)
            runs = int(np.median([_worth(then, count) for then in steady]))
            pairs = zip(numbers, steady[places], strict=True)
            raw, noise, errors = np.hstack([_distance(row[None], then, runs, self.sure) for row, then in pairs])
        else:  # All times of the long run are alike, so a stretch is worth more.
            steady = self._numbers(long_run, max(count // 2, FEWEST))
            raw, noise, errors = _distance(numbers, steady, _worth(steady.T.ravel(), 4 * count), self.sure)
        quiet = errors[raw <= np.median(raw)].max()
        floor = min(float(noise.max() + _CLEAR * quiet), _HIGHEST)
        return _Distances(marks * (slot or 1.0), raw, noise, errors, floor, slot)

    def _may_never(self) -> bool:
        """Whether a remainder, a jam or a rhythm of fixed times may keep the law away for ever."""
        outlook, queue = self.outlook, self.outlook.queue
        lattice = all(law.atoms is not None for law in queue.laws)
        rhythm = lattice and (queue.rule.min == 0 or bool(outlook.clients)) and not queue.catastrophe_rate
        return rhythm or not outlook.rate or outlook.may_stay_above(0) or outlook.is_determined(from_batch=True)

    def time(self) -> Estimate:
        """Trial horizons are doubled until the queue is seen to settle well within one. That sets the last."""
        outlook, within = self.outlook, self.ask.within
        queue, peak = outlook.queue, float(max(self.ask.initial))
        for start, end, rate in queue.schedule.pieces(0, outlook.last_change) if queue.schedule else ():
            peak += max(rate * queue.arrivals.sizes.mean / queue.replicas - outlook.capacity, 0) * (end - start)
        first, horizon = 0.0, 1.5 * outlook.travel(peak, 0) + outlook.relaxation
        effort, doublings = _PILOT_EFFORT, 0
        while True:
            found = self.distances(first, horizon, effort)
            level = max(within, found.floor)
            settled = found.crossing(found.corrected, level)[2]
            if settled > first + 0.75 * (horizon - first):
                if doublings >= _NEVER and self._may_never():
                    return Estimate.bounded(math.inf, _never)
                horizon, doublings = 2 * horizon - first, doublings + 1
            elif effort == _EFFORT or self.sure:
                return found.time(within)
            else:
                # The longer run has a lower floor, which the distance reaches later.
                reach = settled + 2 * found.beyond(max(within, found.floor * math.sqrt(effort / _EFFORT)))
                first, effort = found.crossing(found.corrected, max(within, _APART))[0], _EFFORT
                least = max(1.5 * outlook.last_change, first + horizon / 16)
                horizon = max(first + 1.5 * (reach - first), least)


def _never(confidence: float) -> Interval:
    return math.inf, math.inf


def settling_stages(queue: Queue, ask: Ask, seed: int) -> Iterator[Stage]:
    """There is one stage, since the error falls too slowly for a longer run to be worth its time."""
    settling = _Settling(queue, ask, seed)
    time = settling.time()
    outcome = Simulated("settling_time", queue, "simulation", 0.0, {"time": lambda: time})
    outcome.seed, outcome.warnings = seed, tuple(heavy_tails(queue))
    yield Stage(outcome, settling.spent)
