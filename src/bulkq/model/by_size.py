"""A service time that depends on how many are served together."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Mapping

from bulkq.errors import ModelError
from bulkq.lazy import cached_property
from bulkq.model import checks, held
from bulkq.model.inputs import Number, ScipyDistribution, Settled, Table, Time
from bulkq.model.laws import Deterministic, Law, law_of, time_or_law


@checks.frozen
class BySize:
    """Service time by the size of the batch served.

    Args:
        table: `{size: time or law}`. Plain times are deterministic, and interpolated linearly between sizes.
            Nothing is extrapolated.

    >>> import bulkq as bq
    >>> bq.BySize({1: 3.0, 9: 7.0}).law(5)
    Deterministic(value=5.0)
    """

    table: Settled[Table[Number, Time | Law | ScipyDistribution], Mapping[int, float | Law]]

    def __post_init__(self) -> None:
        if not (given := held.table(self.table, "BySize")):
            raise ModelError(f"BySize takes a table {{size: time or law}} that is not empty, not {self.table!r}")
        table = {}
        for size, entry in given.items():
            checked = time_or_law(entry, f"the BySize time for size {size}", positive=True)
            table[checks.whole(size, "each size in BySize")] = checked
        checks.settle(self, table=checks.FrozenDict(sorted(table.items())))

    @cached_property
    def _sizes(self) -> list[int]:
        return list(self.table)

    def require(self, sizes: range) -> None:
        """Refuse unless each of `sizes` has a law. Between two entries, one size speaks for all."""
        for size in (sizes[-1], sizes[0], *(known + 1 for known in self.table if known + 1 in sizes)):
            if size not in self.table:
                self.law(size)

    def law(self, size: int) -> Law:
        """The law of the time to serve `size` customers together."""
        if size in self.table:
            return law_of(self.table[size])
        if not 0 < (place := bisect(self._sizes, size)) < len(self.table):
            covered = f"service BySize covers sizes {min(self.table)} to {max(self.table)}"
            remedy = "add that size, or change batching min or max. Times are never extrapolated"
            raise ModelError(f"{covered}, but a batch of {size} can be served", remedy)
        below, above = self._sizes[place - 1 : place + 1]
        low, high = self.law(below), self.law(above)
        if not (isinstance(low, Deterministic) and isinstance(high, Deterministic)):
            raise ModelError(f"service BySize has no law for size {size}", "add it. Only plain times are interpolated")
        return Deterministic(low.value + (high.value - low.value) * (size - below) / (above - below))
