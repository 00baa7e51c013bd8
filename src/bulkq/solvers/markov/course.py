"""The quantities read off the course of a queue's Markov chain."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from bulkq.limits import require
from bulkq.numerics.arrays import Floats, Ints
from bulkq.numerics.stepping import Block
from bulkq.results.counts import CountRows
from bulkq.solvers.markov.system import System

_KEPT = 1e7  # Numbers kept for later fields. Beyond that, a later field runs the chain again.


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
