"""First passages and busy periods, from many paths. See "Paths that may never end" in docs/theory/simulation.md."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from bulkq.errors import LimitError, ModelError, Remedy
from bulkq.limits import DEFAULTS, limit, require
from bulkq.model.features import F, has
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.results.record import COUNTS
from bulkq.simulation.engine import OPERATIONS
from bulkq.simulation.growing import least_customers
from bulkq.simulation.intervals import Estimate, Interval
from bulkq.simulation.kernels.passing import AT_ONCE, FIRST_BATCH, FORCED_BATCH, NEXT_BATCH, Course, Path, pass_through
from bulkq.simulation.kernels.replicating import RESTART
from bulkq.simulation.long_run import heavy_tails
from bulkq.simulation.observed import Cells, Observed, ObservedCounts, tidied
from bulkq.simulation.outcome import Simulated
from bulkq.simulation.outlook import RETURNING, Outlook
from bulkq.simulation.records import columns, table
from bulkq.simulation.runs import ENOUGH, FEWEST, FIRST_EVENTS, ROW_EVENTS, Runs, chunks, enough, growth
from bulkq.simulation.samples import Sample
from bulkq.simulation.stages import Stage
from bulkq.simulation.state import NEVER, WATCHED, Shared
from bulkq.solvers.registry import FIELDS, Ask

_REMEDY = "ask for a nearer level"
# The events of one path, beyond `_TIMES` as many as were foreseen or seen, after which it is given up where it may be
# trapped; left unfinished at load 1; or else refused.
_TRAPPED, _UNFINISHED, _TOO_LONG, _TIMES = 1e4, 1e6, 1e7, 10
_MEMORIES, _FEWEST_CYCLES = 300, 8  # Of the arrivals, in a sound run of successive periods and in any.
_NARROW = 0.05  # The largest coefficient of variation at which (S25) is used.


class _Concentrated(Observed):
    """A time that is the sum of a great many parts, so that a few runs show its spread, if not its tails."""

    def _quantile(self, level: float, confidence: float) -> Interval:
        """Where there are too few runs for (S10) to have an end, Cantelli's inequality gives one: (S25)."""
        from scipy.special import chdtri

        low, high = super()._quantile(level, confidence)
        if not 0 < level < 1:
            return low, high
        least, most = self.interval("mean", confidence=confidence)
        spread = math.sqrt(self.var() * self._trials / chdtri(self._trials - 1, (1 + confidence) / 2))
        low = low or min(max(least - spread * math.sqrt((1 - level) / level), 0.0), self._lows[0])
        return low, high if high < math.inf else max(most + spread * math.sqrt(level / (1 - level)), self._highs[-1])


class _Boundless(Observed):
    """Of a fall at a load of 1 or more, which has no finite moment, whatever the runs saw. At 1 it is `sure` to end."""

    def __init__(self, cells: Cells, sure: bool) -> None:
        super().__init__(cells)
        self._sure, self.mass = sure, 1.0 if sure else self.mass

    def _moment(self, order: int) -> float:
        return math.inf

    def var(self) -> float:
        return math.inf

    def _bounds(self, statistic: str, x: Any, confidence: float) -> Interval:
        return (math.inf, math.inf) if x is None else super()._bounds(statistic, x, confidence)

    def _chance_finite(self) -> Estimate:
        return super()._chance_finite() if self._sure else self._estimate("cdf", 1e300)


class _BoundlessCounts(_Boundless, ObservedCounts):
    pass


class _Passages:
    """Paths to a `level`: from the `initial` counts, or else from batches that enter the empty queue."""

    def __init__(self, queue: Queue, initial: Mapping[int, float], level: int, start: int, seed: int) -> None:
        self.queue, self.initial, self.level, self.start, self.seed = queue, initial, level, start, seed
        self.question = "first_passage" if start == AT_ONCE else "busy_period"
        outlook = self.outlook = Outlook(queue)
        counts = list(initial) if start == AT_ONCE else [max(round(queue.arrivals.sizes.mean), 1)]
        falls, rises = max(counts) > level, min(counts) < level <= outlook.most_present
        self.adrift = level + outlook.adrift()
        trapped = (falls and outlook.may_stay_above(level)) or (rises and outlook.may_stay_below(level))
        trapped = trapped or outlook.is_determined(from_batch=True)
        self.boundless = falls and not queue.stable and not trapped and not outlook.last_change
        self.critical = falls and not queue.stable and self.adrift == math.inf and not trapped
        determined = len(initial) == 1 and outlook.is_determined(from_batch=start != AT_ONCE)
        # Where the model alone tells what every path does, the first few are worth so many.
        self.worth = 1 / RETURNING if start == AT_ONCE and min(counts) >= self.adrift else 0.0
        if determined or not (falls or rises or (level in counts and len(counts) > 1)):
            self.worth = math.inf

        moving = [count for count in counts if count < self.adrift and (count > level or rises)]
        spans = {count: outlook.travel(count, level) for count in moving}
        self.foreseen = max((outlook.events(count, span) for count, span in spans.items()), default=0.0)
        self._require(FEWEST * self.foreseen)
        self.runs = Runs(queue, np.random.SeedSequence(seed))
        if self.critical:
            self.runs.cursor.allowance = int(_UNFINISHED + _TIMES * self.foreseen)
        elif trapped:
            turning = outlook.events(max(counts), outlook.relaxation if queue.stable else queue.law().mean)
            climbing = outlook.events(0, outlook.travel(0, self.adrift)) if self.adrift < math.inf else 0.0
            foreseen = max(self.foreseen, turning, climbing, outlook.events(0, outlook.period))
            self.runs.cursor.allowance = int(min(_TRAPPED + _TIMES * foreseen, NEVER))

    def _require(self, events: float) -> None:
        require("following the queue to this level", _REMEDY, operations=OPERATIONS * events)

    def _refuse_if_endless(self, events: int) -> None:
        """A path that has gone on for so many events is too long for enough of its kind to be simulated."""
        engine, allowed = self.runs.engine, _TOO_LONG * limit("operations") / DEFAULTS["operations"]
        if events > allowed + _TIMES * max(self.foreseen, int(self.runs.cursor.longest)):
            state, number = engine.world.state[0], engine.world.stations[WATCHED].number
            cause = (
                f"reaching {self.level} present is too rare to simulate: it may well take more than"
                f" {(state.origin + state.now) * engine.unit:.3g}, which is how long a path ran without doing so"
                f" ({events:.2g} events, ending with {number} present)"
            )
            raise LimitError(cause, _REMEDY if self.start == AT_ONCE else "lower the load", Remedy.MORE_OPERATIONS)

    def _follow(self, count: int) -> Path[Floats] | None:
        """So many paths, with infinities where they did not end. None if some were given up too soon."""
        runs, engine, level = self.runs, self.runs.engine, self.level
        openings, rows = runs.openings(self.initial, count), table(Path[float], count)
        paths: Path[Floats] = columns(rows)
        present = columns(openings).present
        rising = (present < level) & (self.start == AT_ONCE)
        paths.floor[:] = np.where(rising, -1, level)
        paths.ceiling[:] = np.where(rising, level * (level <= self.outlook.most_present), min(self.adrift, NEVER))
        course, marks = Course(runs.cursors, engine.blank, self.start, openings, rows), dict[int, int]()

        def go_on(shared: Shared) -> bool:
            done = pass_through(engine.world, shared, course)
            self._refuse_if_endless(runs.events - marks.setdefault(int(runs.cursor.replication), runs.events))
            return done or (runs.hasty and not self.critical)

        runs.drive(go_on, count, _REMEDY)
        if runs.hasty and not self.critical:
            runs.allow_more()
            runs.cursor.stage = RESTART
            return None
        paths.time[:] = tidied(paths.time * engine.unit, engine.known_times())
        endless = ~np.where(rising, paths.number >= level, paths.number <= level)
        paths.time[endless] = paths.batches[endless] = paths.customers[endless] = math.inf
        paths.time[(present == level) & (self.start == AT_ONCE)] = 0.0
        return paths

    def _is_concentrated(self, parts: list[Sample]) -> bool:
        """Whether each path has met the rare things many times over, and no one chance could set it apart."""
        queue = self.queue
        if self.start != AT_ONCE or len(self.initial) > 1 or queue.catastrophe_rate or queue.schedule:
            return False
        if self.worth or self.foreseen < least_customers(queue):
            return False
        times = Sample.joined(parts).values
        return bool(np.isfinite(times).all() and times.std() < _NARROW * times.mean())

    def _law(self, name: str, parts: tuple[Sample, ...], concentrated: bool) -> Observed:
        cells = Sample.joined(parts).cells(self.worth)
        if self.boundless or self.critical:
            return (_BoundlessCounts if name in COUNTS else _Boundless)(cells, self.critical)
        return (ObservedCounts if name in COUNTS else _Concentrated if concentrated else Observed)(cells)

    def _warnings(self) -> list[str]:
        cursor, found = self.runs.cursor, heavy_tails(self.queue)
        if cursor.given_up and not self.worth:
            fate = "count as infinite, though at load 1 each would end" if self.critical else "are taken never to end"
            found.append(f"{cursor.given_up:,} paths were still going after {cursor.allowance:.2g} events, and {fate}")
        return found

    def _warm_up(self) -> float:
        """Successive periods begin in whatever phase the last ones left. Gives the time in which that is forgotten."""
        queue, outlook = self.queue, self.outlook
        if self.start != NEXT_BATCH:
            return 0.0
        memory = max(outlook.period, outlook.phase_memory)
        if outlook.clients or queue.rule.min == 0 or has(queue, F.LEAST_LOADED):
            memory = max(memory, outlook.relaxation)
        self._require(outlook.events(0, _FEWEST_CYCLES * memory))
        count = FEWEST
        while self.runs.cursor.span * self.runs.engine.unit < memory:
            self._follow(count)
            count = chunks(2 * count)[0]
        self.runs.cursor.span = 0.0
        return memory

    def stages(self) -> Iterator[Stage]:
        runs, names, memory = self.runs, FIELDS[self.question], self._warm_up()
        samples, done, counts = {name: list[Sample]() for name in names}, 0, [FEWEST]
        while True:
            for count in counts:
                if (paths := self._follow(count)) is None:
                    samples, done = {name: [] for name in names}, 0
                    break
                begun = 1.0 if self.start == AT_ONCE else 1.0 * (paths.batches > 0)
                for name, values in zip(names, (paths.time, paths.batches, paths.customers), strict=False):
                    samples[name].append(Sample.of(values, begun, done).thinned(runs.generator))
                done += count
            events, span = runs.events + 2 * ROW_EVENTS * done, runs.cursor.span * runs.engine.unit
            counts = chunks(max(done * (growth(events) - 1), FEWEST))
            trials = sum(part.trials for part in samples[names[0]])
            ready = trials >= ENOUGH or self.worth or events >= FIRST_EVENTS
            if trials < FEWEST or not ready or span < _FEWEST_CYCLES * memory:
                continue
            concentrated = self._is_concentrated(samples[names[0]])
            makers = {name: partial(self._law, name, tuple(samples[name]), concentrated) for name in names}
            outcome = Simulated(self.question, self.queue, "simulation", 0.0, makers)
            outcome.seed, outcome.replications, outcome.warnings = self.seed, trials, tuple(self._warnings())
            plenty = trials >= enough(self.initial) and events >= least_customers(self.queue)
            yield Stage(outcome, events, self.worth > 0 or concentrated or (plenty and span >= _MEMORIES * memory))
            if self.worth:
                return


def first_passage_stages(queue: Queue, ask: Ask, seed: int) -> Iterator[Stage]:
    yield from _Passages(queue, ask.initial, ask.level, AT_ONCE, seed).stages()


def busy_period_stages(queue: Queue, ask: Ask, seed: int) -> Iterator[Stage]:
    outlook, sizes = Outlook(queue), queue.arrivals.sizes
    # Past this size, a batch that finds the queue empty fares as a smaller one does.
    top = int(min(sizes.largest, (queue.buffer or 0) + queue.rule.min + 1, 2**20))
    possible = np.append(np.flatnonzero(sizes.pmf(top + 1)), sizes.sample(np.random.default_rng(0), ENOUGH))
    if not queue.admitted(0, possible).any():
        raise ModelError("no batch ever enters the empty queue, so it has no busy period", "raise the buffer")
    if outlook.last_change or not outlook.rate:
        start = FORCED_BATCH
    else:
        start = NEXT_BATCH if queue.stable and not outlook.may_jam else FIRST_BATCH
    yield from _Passages(queue, {0: 1.0}, 0, start, seed).stages()
