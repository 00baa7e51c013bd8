"""The record that a simulation returns."""

from collections.abc import Callable, Mapping
from typing import Any

from bulkq.model.queue import Queue
from bulkq.results.record import Result


class Outcome(Result):
    """A simulated answer, whose fields have confidence intervals.

    `seed` repeats the run. `customers` were measured, after `warmup` others were discarded. `warnings` say what
    may make the intervals too narrow. `error` is the longest arm of the 95% interval of a count's probability.
    """

    error_kind = "estimate"

    def __init__(
        self,
        question: str,
        queue: Queue,
        makers: Mapping[str, Callable[[], Any]],
        *,
        seed: int,
        customers: int,
        warmup: int = 0,
        replications: int = 1,
        warnings: tuple[str, ...] = (),
        refusals: Mapping[str, str] | None = None,
        times: Any = None,
    ) -> None:
        super().__init__(question, queue, "simulation", 0.0, makers, refusals=refusals, times=times)
        self.seed, self.customers, self.warmup, self.replications = seed, customers, warmup, replications
        self.warnings = warnings
