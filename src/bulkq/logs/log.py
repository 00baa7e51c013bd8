"""What a log holds once read."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from bulkq.errors import LogError


@dataclass(frozen=True, eq=False)
class Log:
    """Batches of `sizes` at `times`: distinct, sorted, in seconds from the first.

    `service_times` and `row_sizes` have one entry for each row in order of arrival, if the log has those columns.
    `start` is the first time, if the log gives dates. `notes` say which rows were left out or changed, and why.
    """

    times: NDArray[np.float64]
    sizes: NDArray[np.int64]
    service_times: NDArray[np.float64] | None = None
    time_column: str | None = None
    row_sizes: NDArray[np.int64] | None = None
    start: datetime | None = None
    notes: tuple[str, ...] = ()

    @property
    def batch_rate(self) -> float:
        """Batches a second. The log starts and ends on an arrival, so gaps are counted."""
        if len(self.times) < 2:
            raise LogError("a rate needs at least two distinct times: check the time column")
        return (len(self.times) - 1) / float(self.times[-1])
