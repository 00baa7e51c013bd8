"""A service time that depends on how many are served together."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from bulkq.errors import ModelError
from bulkq.model import checks
from bulkq.model.laws import Deterministic, Law, as_law


@dataclass(frozen=True)
class BySize:
    """Service time by the size of the batch served: `{size: time or law}`.

    Plain times are deterministic, and interpolated linearly between sizes. Nothing is extrapolated.
    """

    table: Mapping[int, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.table, Mapping) or not self.table:
            raise ModelError(f"BySize takes a table {{size: time or law}} that is not empty, not {self.table!r}")
        table = {}
        for size, entry in self.table.items():
            field = f"the BySize time for size {size}"
            checked = checks.number(entry, field, positive=True) if isinstance(entry, Real) else as_law(entry, field)
            table[checks.whole(size, "each size in BySize")] = checked
        checks.settle(self, table=checks.FrozenDict(sorted(table.items())))

    def law(self, size: int) -> Law:
        """The law of the time to serve `size` customers together."""
        if size in self.table:
            entry = self.table[size]
            return entry if isinstance(entry, Law) else Deterministic(entry)
        below = max((known for known in self.table if known < size), default=None)
        above = min((known for known in self.table if known > size), default=None)
        if below is None or above is None:
            raise ModelError(
                f"service BySize covers sizes {min(self.table)} to {max(self.table)}, but a batch of {size} can "
                "be served: add that size, or change batching min or max. Times are never extrapolated"
            )
        low, high = self.law(below), self.law(above)
        if not (isinstance(low, Deterministic) and isinstance(high, Deterministic)):
            raise ModelError(f"service BySize has no law for size {size}: add it. Only plain times are interpolated")
        return Deterministic(low.value + (high.value - low.value) * (size - below) / (above - below))
