"""The wait as an Erlang mixture, from the law of the state that an arrival finds.

Equations (M12) to (M16) of docs/theory/markov.md. A tagged customer waits for a known number of completions by
servers that never run dry. After uniformization those take a random number of jumps of one Poisson process.
"""

import math
from typing import NamedTuple

import numpy as np

from bulkq import progress
from bulkq.chains.state_vector import StateVector
from bulkq.errors import Remedy
from bulkq.limits import require, require_error
from bulkq.numerics.arrays import EPS, Floats, tail_sums
from bulkq.numerics.erlang_mixture import EVENTS, FLOOR, SOURCE, TARGET, count_down, prolong
from bulkq.results.counts import Counts
from bulkq.results.durations import Duration
from bulkq.results.erlangs import ErlangMixture, Never
from bulkq.solvers.markov import scope
from bulkq.solvers.markov.arrival_position import Positions, positions
from bulkq.solvers.markov.generator import System
from bulkq.solvers.markov.service_process import phase_type

_SLICE = 3e8  # Operations in one kernel call, so that Ctrl-C is heard.
_REMEDY = ("use service phases of more similar rates or a shorter line", Remedy.SIMULATE)


def within_tolerance(duration: Duration, name: str, tolerance: float) -> Duration:
    """The duration of the field `name`, unless its error is too large."""
    require_error(name, duration.error, tolerance)
    return duration


class StateLaw(NamedTuple):
    """The law of the state over the time in which an arrival may come. With a `decay` it goes on geometrically.

    If its error is `relative`, rare states are as good as common ones, and a small share of them does not magnify it.
    """

    mass: StateVector
    error: float
    decay: float | None = None
    relative: bool = False


class SaturatedService:
    """The service process while customers wait, uniformized at the rate `speed`: P_0 and P_1 of (M13).

    Its `moves` are in the columns of `count_down`, whose events are completions.
    """

    def __init__(self, system: System) -> None:
        self.system, queue, service = system, system.queue, system.service
        scope.WAITS.require(queue, "the wait as an Erlang mixture", Remedy.SIMULATE)
        self.serving = serving = service.serving()[-1].astype(np.int64)
        # Service phases of one kind are lumped: the size of the batch in service matters only if the law depends on it.
        self.kinds = kinds = np.maximum(np.arange(service.phases) - min(service.busy_from), 0)
        if queue.batches and len(queue.laws) == 1:
            kinds %= len(phase_type(queue.law()).alpha)
        self.phases = int(kinds.max()) + 1
        shown = {int(kinds[phase]): phase for phase in service.busy_from}
        kept = [move for move in service.moves(service.boundary) if shown[int(kinds[move.source])] == move.source]
        sources, leaving, targets, rates = map(np.array, zip(*kept, strict=True))
        totals = np.bincount(kinds[sources], rates, self.phases)
        self.speed = float(totals.max())
        moves = np.column_stack((kinds[sources], kinds[targets], leaving + serving[targets] > serving[sources]))
        slow = np.flatnonzero(totals < self.speed * (1 - 8 * EPS))  # These also make jumps that change nothing.
        self.moves = np.concatenate((moves, np.column_stack((slow, slow, 0 * slow))))
        self.chances = np.append(rates, self.speed - totals[slow]) / self.speed
        self.completing = np.bincount(self.moves[:, SOURCE], self.chances * self.moves[:, EVENTS], self.phases)

    def needs(self, law: StateLaw, first: bool, unit: int) -> Positions:
        """(M12): the positions as the groups of `unit` who wait ahead. `at_once` has all who need not wait."""
        arriving = positions(self.system, law.mass, first, -(law.decay or 0.0))
        rates, at_once, most = arriving.rates, arriving.at_once, int(self.serving.max())
        base = max(rates.base - most - 1, 0) // unit
        # Past the levels held, positions lack what the geometric tail would add to them.
        end = rates.end // unit + 1 if law.decay is None else (law.mass.end - most - 1) // unit
        needs = np.zeros((self.phases, end - base))
        for phase in self.system.service.busy_from:
            row, ahead = StateVector(rates.base, rates.values[phase : phase + 1]), int(self.serving[phase]) + 1
            at_once += row.values[0, : max(ahead - rates.base, 0)].sum()
            needs[self.kinds[phase]] += row.window(ahead + base * unit, ahead + end * unit).reshape(-1, unit).sum(1)
        return Positions(StateVector(base, needs), at_once, arriving.peak)

    def stages(self, law: StateLaw, first: bool) -> Counts | None:
        """J of (M13): the jumps that a customer, or the `first` of a batch, would wait but for catastrophes."""
        needs, at_once, peak = self.needs(law, first, self.system.queue.rule.max)
        decay = None if law.decay is None else law.decay * self.system.queue.rule.max
        total = at_once + needs.values.sum() + (needs.values[:, -1].sum() / math.expm1(-decay) if decay else 0.0)
        if not total:
            return None
        needs, at_once = StateVector(needs.base, needs.values / total), at_once / total
        start, pmf = needs.base, needs.values[0]
        if self.phases > 1:
            start, (pmf, decay) = 0, self._jumps(_shortened(needs, decay), decay)
        # The law's error counts in the rates and in their total, at up to `peak` for each unit of mass.
        error = 2 * law.error if law.relative else 2 * law.error * peak / total
        error = error + EPS * (64 + len(pmf)) + self.cut_share(first)
        pmf = np.append(at_once, pmf)
        skipped = int((pmf > 0).argmax())
        return Counts(pmf[skipped:], error, start=start + skipped, decay=decay)

    def cut_share(self, first: bool) -> float:
        """The share of customers who stand past the end of a batch law that was cut short."""
        queue = self.system.queue
        if first or self.system.bounded or len(self.system.streams) > 1:
            return 0.0
        pmf = self.system.streams[0].pmf
        return max(1 - float(pmf @ np.arange(len(pmf))) / queue.arrivals.sizes.mean, 0.0)

    def slowest(self) -> float:
        """The most jumps that any phase takes to a completion, on average."""
        quiet = self.moves[:, EVENTS] == 0
        matrix = np.eye(self.phases)  # I - P_0
        np.subtract.at(matrix, (self.moves[quiet, SOURCE], self.moves[quiet, TARGET]), self.chances[quiet])
        return float(np.linalg.solve(matrix, np.ones(self.phases)).max())

    def _foresee(self, completions: int) -> float:
        """Refuse a count that would take too long; else the operations in one jump."""
        law, servers = self.system.queue.law(), self.system.queue.servers
        each = self.speed * law.mean / servers
        variation = max(law.moment(2) / law.mean**2 - 1 - 1 / (each * servers), 0.0)
        jumps = each * (completions + 10 * math.sqrt(variation * completions))
        jumps += (50 if len(self.moves) > self.phases else 1) * self.slowest()
        width = min(completions, 20 * math.sqrt(variation * completions) + 40 * variation)
        cost = (width + 10) * (len(self.moves) + 2 * self.phases)
        require("the law of this wait", _REMEDY, operations=jumps * cost, states=jumps)
        return cost

    def _jumps(self, needs: StateVector, decay: float | None) -> tuple[Floats, float | None]:
        """(M13): the chance that the last completion needed is jump 1, 2, ..., and the decay of what follows."""
        cost, ratio = self._foresee(needs.end), 0.0 if decay is None else math.exp(decay)
        require("the law of this wait", _REMEDY, states=self.phases * needs.end)
        work, span = np.zeros((2, self.phases, needs.end)), np.array([0, 1, 0])
        work[0, :, 0] = self.completing  # f_1(1) = P_1 1
        values, parts, done = np.ascontiguousarray(needs.values), [], 0
        low, high, current = span  # The window of completions in which f is not 0, and the half of `work` that holds f.
        while low < needs.end - 1:
            out = np.empty(int(min(_SLICE / cost, 4096 + done)) + 1)
            parts.append(out[: count_down(self.moves, self.chances, values, needs.base, ratio, work, span, out)])
            done, (low, high, current) = done + len(out), span
            require("the law of this wait", _REMEDY, operations=done * cost, states=done)
            progress.report("following a customer down the line", low / needs.end)
        if decay is None:
            return np.concatenate(parts), None
        # (M15): the phases of a geometric tail are an eigenvector of a jump, so from here on J is geometric too.
        last = values[:, -1]
        parts.append(np.array([last @ work[current, :, -1] if high == needs.end else 0.0]))
        return np.concatenate(parts), math.log1p(math.expm1(decay) * float(last @ self.completing / last.sum()))

    def with_service(self, stages: Counts, speed: float) -> Counts:
        """Add the jumps of the customer's own service, at this `speed`."""
        law = self.system.queue.law()
        alpha, generator = phase_type(law)
        step = np.maximum(generator / speed + np.eye(len(alpha)), 0.0)
        mean = speed * law.reach(FLOOR)
        count = len(stages.head) + mean + 10 * math.sqrt(mean) + 40
        require("the law of this sojourn", _REMEDY, states=count, operations=8 * count * np.count_nonzero(step))
        pmf = stages.pmf(stages.start + np.arange(int(count)))
        exits = np.maximum(-generator.sum(axis=1), 0.0) / speed
        prolong(pmf, alpha, np.ascontiguousarray(np.argwhere(step)), step[step > 0], exits)
        return Counts(pmf, stages.error + EPS * count, start=stages.start, decay=stages.decay)


class Tagged:
    """A customer who is admitted when time is spent by `law`, and who waits for as long as it takes."""

    def __init__(self, service: SaturatedService, law: StateLaw) -> None:
        self.service, self.law = service, law

    def duration(self, field: str) -> Duration:
        """The `wait`, `batch_wait` or `sojourn`, by (M14). If nobody is admitted, no service ever starts."""
        service, rate = self.service, self.service.system.queue.catastrophe_rate
        stages = service.stages(self.law, field == "batch_wait")
        if stages is None:
            return Never()
        stages = service.with_service(stages, service.speed) if field == "sojourn" else stages
        return ErlangMixture(_interrupted(stages, rate / service.speed) if rate else stages, service.speed + rate)

    def abandons(self) -> float:
        """The chance of leaving unserved, for lack of patience."""
        return 0.0


def _shortened(needs: StateVector, decay: float | None) -> StateVector:
    """Without the columns that are negligible, or that the geometric tail could stand for."""
    values = needs.values
    if decay is None:
        kept = max(int((tail_sums(values.sum(axis=0)) > FLOOR).sum()), 1)
        return StateVector(needs.base, np.pad(values[:, :kept], ((0, 0), (0, 1))))
    fitted = np.outer(values[:, -1], np.exp(np.minimum(-decay * np.arange(values.shape[1])[::-1], 600)))
    kept = max(int((tail_sums(np.abs(fitted - values).sum(axis=0)) > 1e-14).sum()), 1)
    return StateVector(needs.base, np.column_stack((values[:, :kept], fitted[:, min(kept, values.shape[1] - 1)])))


def _interrupted(stages: Counts, odds: float) -> Counts:
    """(M16): the jumps of a faster process, each of which is a catastrophe with these odds, and ends the wait."""
    spared = -math.log1p(odds)
    counts = np.arange(min(stages.start + len(stages.head) + 1, int(-700 / spared) + 3))  # Then exp underflows.
    require("the law of this wait", _REMEDY, states=len(counts))
    pmf = np.exp(spared * counts) * (stages.pmf(counts) + odds * (counts > 0) * stages.sf(counts - 1))
    return Counts(pmf, stages.error, decay=None if stages.decay is None else stages.decay + spared)
