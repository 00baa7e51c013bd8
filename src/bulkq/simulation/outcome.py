"""The records that a simulation returns: the fields of the exact ones, held by what has an `interval`."""

from bulkq.results.kinds import AtPoints, LongRun, Served
from bulkq.results.record import Result
from bulkq.simulation.intervals import Estimate, Estimates
from bulkq.simulation.observed import Observed, ObservedCounts, ObservedStack


class Simulated(Result):
    """A simulated answer. `error` is the longest arm of the 95% interval of a count's probability."""

    error_kind = "estimate"
    seed: int
    """It repeats the run."""
    customers: int
    """How many were measured."""
    warmup: int = 0
    """How many others were discarded before them."""
    replications: int = 1
    """The number of independent runs."""
    warnings: tuple[str, ...] = ()  # type: ignore[assignment]
    """What may make the intervals too narrow."""


class Outcome(Simulated, LongRun[ObservedCounts, Observed, Estimate]):
    """A long run, a replay, or the queue at one time. The last has no `sojourn`, `served_batch` or `at_service_start`.

    The fields mean what those of `steady` and `transient` do, and each has an `interval`.
    """


class OutcomeOverTime(Simulated, AtPoints[Outcome], Served[ObservedStack, ObservedStack, Estimates]):
    """The queue at several times, which are the first axis of each field. `result[i]` is the `Outcome` at one."""

    _single = Outcome
