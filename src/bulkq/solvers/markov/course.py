"""The course of a queue's Markov chain over time, and the quantities read off it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from bulkq.limits import require
from bulkq.numerics.arrays import Floats, Ints
from bulkq.numerics.chain import Mass
from bulkq.numerics.evolve import Evolution
from bulkq.numerics.stepping import Block
from bulkq.results.counts import CountRows
from bulkq.solvers.markov.long_run import Stationary
from bulkq.solvers.markov.scope import system as system_of
from bulkq.solvers.markov.system import System

_KEPT = 1e7  # Numbers kept for later fields. Beyond that, a later field runs the chain again.


def _remainders(system: System, mass: Mass | None) -> dict[int, float]:
    """The law of how many may be left over for ever, when batches come and go in multiples of some size."""
    queue = system.queue
    if mass is None or queue.rule.min < 2 or queue.catastrophe_rate or queue.buffer is not None:
        return {0: 1.0}
    unit = math.gcd(queue.rule.max, *(int(np.gcd.reduce(np.flatnonzero(stream.pmf))) for stream in system.streams))
    weights = np.bincount(np.arange(mass.base, mass.end) % unit, mass.values.sum(axis=0))
    return {int(left): float(weights[left]) for left in np.flatnonzero(weights)}


def settled(system: System, budget: float, mass: Mass | None = None) -> Callable[[], tuple[Mass, float]] | None:
    """A way to get the law that the system tends to from `mass` (by default, from empty), with its error."""

    @cache
    def law() -> tuple[Mass, float]:
        whole, parts, error = system_of(system.queue), [], 0.0
        for left, weight in _remainders(system, mass).items():
            stationary = Stationary(whole, left)
            parts.append((weight, stationary.mass(budget / 100)))
            error = max(error, stationary.law.error)
        end = max(part.end for _, part in parts)
        return Mass(0, np.asarray(sum(weight * part.window(0, end) for weight, part in parts))), error + budget / 100

    return law if system.queue.stable and system.queue.schedule is None else None


def follow(system: System, mass: Mass, times: Floats, budget: float, *, exact_tails: bool = False) -> Iterator[Block]:
    """The law at each of these ascending times, through any schedule of rates."""
    schedule = system.queue.schedule
    if schedule is None or not times[-1]:
        evolution = Evolution(system.chain(), budget, settled(system, budget, mass), exact_tails=exact_tails)
        if tick := evolution.chain.tick:  # Nothing happens between marks.
            times = np.floor(times / tick * (1 + 1e-14) + 1e-9) * tick
        yield from evolution.run(mass, times)
        return
    pieces = len(schedule.rates) * (times[-1] / schedule.period + 1 if schedule.period else 1)
    require("following the schedule this long", "ask for an earlier time", operations=2e6 * pieces)
    chains = {rate: system.chain(rate) for rate in set(schedule.rates.values())}
    done, error, kind = 0, 0.0, "bound"
    for start, end, rate in schedule.pieces(0.0, float(times[-1])):
        wanted = int(np.searchsorted(times, end, side="right")) - done
        evolution = Evolution(chains[rate], budget / pieces, exact_tails=exact_tails)
        for block in evolution.run(mass, np.append(times[done : done + wanted], end) - start):
            kind = "estimate" if block.error_kind == "estimate" else kind
            if shown := min(wanted, len(block.values)):
                yield replace(block, values=block.values[:shown], error=error + block.error, error_kind=kind)
            wanted, done = wanted - shown, done + shown
        spare = budget / (16 * pieces)
        mass, error = block.mass(-1).trimmed(spare), error + block.error + spare


class Course:
    """The laws that `blocks` yields, one for each point of `axis`. `extra` is a further error in them all."""

    def __init__(
        self, system: System, blocks: Callable[[], Iterable[Block]], axis: Floats, label: str, extra: float = 0.0
    ) -> None:
        self.system, self.axis, self.label, self._extra = system, axis, label, extra
        self._source, self._kept = blocks, None  # type: Callable[[], Iterable[Block]], list[Block] | None
        self.number = self._counts(self._number)

    def blocks(self) -> Iterator[Block]:
        if self._kept is not None:
            yield from self._kept
            return
        kept: list[Block] = []
        size = 0
        for block in self._source():
            size += block.values.size
            kept = [*kept, block] if size <= _KEPT else []
            yield block
        self._kept = kept or None

    def _counts(self, reduce: Callable[[Block], tuple[int, Floats]]) -> CountRows:
        parts, width, kind = [], 0, "bound"
        for block in self.blocks():
            width, kind = max(width, block.values.shape[2]), block.error_kind
            require("keeping every time", "ask for fewer times", memory=16 * len(self.axis) * width)
            parts.append((*reduce(block), block.error + self._extra))
        lengths = [len(rows) for _, rows, _ in parts]
        table = parts[0][1]
        if len(parts) > 1:
            table = np.zeros((len(self.axis), max(rows.shape[1] for _, rows, _ in parts)))
            for (_, rows, _), end in zip(parts, np.cumsum(lengths), strict=True):
                table[end - len(rows) : end, : rows.shape[1]] = rows
        starts: Ints = np.array([start for start, _, _ in parts]).repeat(lengths)
        errors = np.array([error for _, _, error in parts]).repeat(lengths)
        return CountRows(table, starts, errors, kind, self.axis, self.label)

    @staticmethod
    def _number(block: Block) -> tuple[int, Floats]:
        return block.base, block.values[:, 0] if block.values.shape[1] == 1 else block.values.sum(axis=1)

    def waiting(self) -> CountRows:
        def reduce(block: Block) -> tuple[int, Floats]:
            end = block.base + block.values.shape[2]
            serving = self.system.serving(block.base, end).astype(np.int64)
            counts = np.maximum(np.arange(block.base, end) - serving, 0).ravel()
            start = int(counts.min())
            return start, np.array([np.bincount(counts - start, values.ravel()) for values in block.values])

        return self._counts(reduce)

    def average(self, function: Callable[[int, int], Floats]) -> Floats:
        """The mean at each point of a function of the state, given for a range of levels."""
        return np.concatenate(
            [
                np.tensordot(block.values, function(block.base, block.base + block.values.shape[2]))
                for block in self.blocks()
            ]
        )
