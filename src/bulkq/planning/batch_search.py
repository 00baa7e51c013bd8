"""The batch size and timeout that use the server least, or carry the most load.

Latency rises and falls with both, so each is scanned over its whole range before the best is refined.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bulkq.errors import ModelError, UnsupportedError
from bulkq.model.arrivals import Clients
from bulkq.model.by_size import BySize
from bulkq.planning.metrics import Target
from bulkq.planning.ranges import range_for
from bulkq.planning.search import boundary, cheapest, digits
from bulkq.planning.settings import capacity, changed
from bulkq.planning.trials import Trial, Trials

MAX, TIMEOUT, RATE = "batching.max", "batching.timeout", "arrivals.rate"
_EVERY = 64  # With no timeout to vary, every size up to this is tried.
_LARGEST = 1024
_SECOND_LOOKS = 3  # Sizes that a rough scan left in doubt, and that get a full simulation.
# Timeouts that are tried, as shares of their range: for the least use, and for the most load.
_SHARES = (1.0, 0.85, 0.7, 0.55, 0.4, 0.25, 0.12, 0.05, 0.0)
_FEW_SHARES = (0.0, 0.08, 0.2, 0.45)
_BETTER = 1.001  # A smaller batch wins unless a larger one is better by this factor, or by `rtol` if simulated.


def _latency(target: Target) -> float | None:
    """A time that the target lets few customers exceed, if it is about latency."""
    metric = target.metric
    if metric.name not in ("wait", "sojourn", "batch_wait") or target.upper == (metric.statistic == "cdf"):
        return None
    if metric.statistic in ("sf", "cdf"):
        return metric.point
    return target.limit * (1 if metric.statistic == "ppf" and (metric.point or 0) >= 0.9 else 4)


class BatchSearch:
    def __init__(self, trials: Trials, names: Sequence[str], objective: str, bounds: Mapping[str, Any]) -> None:
        self.trials, self.names, self.by_load, self.bounds = trials, names, objective == "load", bounds
        self.best: Trial | None = None
        queue = trials.queue
        if MAX not in names and queue.batching is None:
            raise ModelError("a timeout needs a batch size", "give the queue a batching max, or vary batching")
        self.tabled = list(queue.service.table) if isinstance(queue.service, BySize) else []
        low, high = map(int, bounds.get(MAX, (1, max(self.tabled or [_LARGEST, queue.rule.max]))))
        if isinstance(queue.arrivals, Clients):  # More seats than clients are never filled.
            high = min(high, max(queue.arrivals.count, low, queue.rule.min))
        whole = queue.batching is not None and not queue.batching.split
        low = int(min(max(low, queue.arrivals.sizes.largest), high)) if whole else low  # Each request has to fit.
        self.low, self.high = max(low, 1), min(high, max(self.tabled, default=high))

    def cost(self, trial: Trial | None) -> float:
        if trial is None:
            return math.inf
        return 1 / trial.setting[RATE] if self.by_load else trial.figures["utilization"]

    @property
    def _better(self) -> float:
        return max(_BETTER, 1 + self.best.rtol) if self.best else _BETTER

    def _offer(self, trial: Trial) -> None:
        if trial.passes:
            size, held = (each.setting.get(MAX, 0) for each in (trial, self.best or trial))
            handicap = 1 if size == held else 1 / self._better if size < held else self._better
            if self.cost(trial) * handicap < self.cost(self.best):
                self.best = trial

    def _sizes(self) -> Iterator[int]:
        ladder = {step << power for power in range(self.high.bit_length()) for step in (2, 3)}
        rungs = {self.low, self.high, 1, *ladder, *(self.tabled if len(self.tabled) <= _EVERY else ())}
        dense = TIMEOUT not in self.names and not self.by_load and self.trials.judge.exact
        sizes = [size for size in sorted({*rungs, *range(_EVERY + 1 if dense else 0)}) if self.low <= size <= self.high]
        while sizes and not self.trials.simulated:
            yield sizes.pop(0)
        # A small batch carries most when it is nearly saturated, which is slow to simulate. A large one rules it out.
        yield from sorted(rungs.intersection(sizes), reverse=self.by_load and bool(self.tabled))

    def _timeouts(self, setting: Mapping[str, Any], shares: Sequence[float]) -> list[float]:
        """Out to the tightest limit on latency, past which a timeout could seldom be reached."""
        queue = changed(self.trials.queue, setting)
        if queue.rule.max == 1:
            return [0.0]
        limits = [limit for target in self.trials.targets if (limit := _latency(target)) is not None]
        filling = (2 * queue.rule.max + 16) / (queue.offered_rate / queue.replicas or math.inf)
        low, high = self.bounds.get(TIMEOUT, (0.0, min(limits or [filling])))
        return list(dict.fromkeys(min(max(digits(3)(low + share * (high - low)), low), high) for share in shares))

    def _least_use(self, setting: dict[str, Any]) -> None:
        if TIMEOUT not in self.names:
            self._offer(self.trials(setting))
            return

        def attempt(timeout: float) -> Trial:
            return self.trials(setting | {TIMEOUT: timeout})

        above = None
        for timeout in self._timeouts(setting, _SHARES):
            trial = attempt(timeout)
            if isinstance(trial.error, UnsupportedError):
                raise trial.error
            if trial.passes:
                self._offer(trial)
                if above is not None and not self._beaten(attempt(above), simulated=True):
                    self._offer(attempt(boundary(timeout, above, attempt, digits(3))[0]))
            # A shorter timeout makes smaller batches, which use the server more; and none cures overload.
            if trial.passes or self._beaten(trial) or (trial.error is not None and not trial.unsolved):
                break
            above = timeout

    def _beaten(self, trial: Trial, simulated: bool = False) -> bool:
        """Whether the best so far uses the server less. If `simulated`, also whether it is as good within `rtol`."""
        if not trial.figures or self.best is None:
            return False
        if not simulated:
            return self.cost(trial) >= self.cost(self.best) * self._better
        larger = trial.setting.get(MAX, 0) > self.best.setting.get(MAX, 0)
        return bool(trial.rtol) and larger and self.cost(trial) * self._better >= self.cost(self.best)

    def _most_load(self, setting: dict[str, Any]) -> None:
        for timeout in self._timeouts(setting, _FEW_SHARES) if TIMEOUT in self.names else [None]:
            self._carry(setting if timeout is None else setting | {TIMEOUT: timeout})

    def _carry(self, setting: dict[str, Any]) -> None:
        """Search for the highest rate, among those that would beat the best so far."""
        queue = changed(self.trials.queue, setting)
        span, beaten = range_for(RATE, Trials(queue, [], self.trials.judge)), self._better / self.cost(self.best)
        span = replace(span, snap=digits(4))
        if beaten:
            if queue.buffer is None and queue.patience is None and beaten >= capacity(queue):
                return
            higher = sorted(rate for rate in (span.start, *span.costlier, *span.cheaper) if rate > beaten * 1.01)
            # Latency may dip as batches begin to fill, so a higher rate is tried even if this one fails.
            starts = [beaten * 1.001, *(rate for rate in higher[:4:2] if rate <= span.start)]
            start = next((rate for rate in starts if self.trials(setting | {RATE: span.snap(rate)}).passes), None)
            if start is None:
                return
            span = replace(span, start=start, cheaper=[rate for rate in higher if rate > start])
        rate, _ = cheapest(span, lambda rate: self.trials(setting | {RATE: rate}))
        if rate is not None:
            self._offer(self.trials(setting | {RATE: rate}))

    def run(self) -> Trial | None:
        """The best setting that meets the targets. The scan is rough, and only its winner gets long simulations."""
        with self.trials.roughly():
            self._scan()
        if self.trials.doubtful:
            doubtful = [self.trials.made[key] for key in self.trials.made if key in self.trials.doubtful]
            leader = self.best or min(doubtful, key=lambda trial: trial.margin)
            self.best = None
            if self.by_load:
                self._carry({name: value for name, value in leader.setting.items() if name != RATE})
            else:
                hopes = [trial for trial in doubtful if TIMEOUT not in self.names and self._promising(trial, leader)]
                for trial in (leader, *sorted(hopes, key=self.cost)[:_SECOND_LOOKS]):
                    self._least_use({name: value for name, value in trial.setting.items() if name == MAX})
            self._offer(self.trials(leader.setting))
        with self.trials.roughly():
            return self._checked_below()

    def _promising(self, trial: Trial, leader: Trial) -> bool:
        return not leader.passes or self.cost(trial) * (1 + trial.rtol) < self.cost(leader)

    def _scan(self) -> None:
        search = self._most_load if self.by_load else self._least_use
        if MAX not in self.names:
            search({})
            return
        tried, useless = [], 0

        def visit(size: int) -> None:
            tried.append(size)
            try:
                changed(self.trials.queue, {MAX: size})
            except ModelError:
                self.trials({MAX: size})  # For its reason, should no size do.
            else:
                search({MAX: size})

        for size in self._sizes():
            before = self.best
            visit(size)
            # When service takes the same time for any batch, seats that are never filled change nothing.
            useless = useless + 1 if before is not None and before is self.best else 0
            if useless >= 4 and not self.tabled and self.best and size >= 2 * self.best.setting[MAX]:
                break
        while self.best is not None:
            size = int(self.best.setting[MAX])
            below = max((other for other in tried if other < size), default=size)
            above = min((other for other in tried if other > size), default=size)
            if not (fresh := sorted({(below + size) // 2, (above + size) // 2} - set(tried))):
                break
            for size in fresh:
                visit(size)

    def _checked_below(self) -> Trial | None:
        """Shorter timeouts at the best size: they show the trade-off, and might yet be better."""
        if self.best is not None and TIMEOUT in self.names and not self.by_load:
            setting, (least, _) = dict(self.best.setting), self.bounds.get(TIMEOUT, (0.0, math.inf))
            for share in (0.75, 0.5, 0.25, 0.0):
                self._offer(self.trials(setting | {TIMEOUT: max(digits(3)(share * setting[TIMEOUT]), least)}))
        return self.best

    def neighbours(self, best: Trial) -> list[Trial]:
        """The settings next to the best, those that fail first; if none does, the nearest size that does."""
        setting, steps = dict(best.setting), []
        if RATE in setting:
            steps.append({RATE: digits(4)(setting[RATE] * 1.01)})
        if setting.get(TIMEOUT):
            steps.append({TIMEOUT: digits(3)(setting[TIMEOUT] * 1.05)})
        if MAX in setting:
            steps += [{MAX: size} for size in (setting[MAX] + 1, setting[MAX] - 1) if self.low <= size <= self.high]
        with self.trials.roughly():
            found = sorted((self.trials(setting | step) for step in steps), key=lambda trial: trial.passes)
        failing = [trial for trial in self.trials.made.values() if not trial.passes and trial.setting.keys() == {MAX}]
        if failing and MAX in setting and all(trial.passes for trial in found):
            found.append(min(failing, key=lambda trial: abs(trial.setting[MAX] - setting[MAX])))
        return found
