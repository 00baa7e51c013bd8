"""The result of each question, with the types and the meanings of its fields. `Result` makes them on first use."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Generic, SupportsIndex, TypeVar

from bulkq.numerics.arrays import Floats
from bulkq.results.distribution import Count, Stack
from bulkq.results.durations import Duration
from bulkq.results.record import Figure, Result

# What holds a count, a duration and a number: for one time a distribution or a float, for several a stack or an array.
C = TypeVar("C")
D = TypeVar("D")
X = TypeVar("X")
One = TypeVar("One", bound=Result)


class _Found(Result, Generic[C, D, X]):
    """The state of the queue, and how an arriving batch fares."""

    number: C
    """The number in the system, waiting or in service."""
    waiting: C
    """The number not yet in service."""
    loss: X
    """The share of arriving customers who are refused."""
    abandonment: X
    """The share of arriving customers who leave because their patience runs out."""
    wait: D
    """The time until service starts, for a random admitted customer who does not abandon."""
    batch_wait: D
    """The wait of the first admitted customer of an arriving batch."""


class Served(_Found[C, D, X]):
    """And the work of the servers."""

    utilization: X
    """The share of servers that hold a customer."""
    throughput: X
    """Customers served per unit of time, by all replicas. Those whom a catastrophe removes do not count."""


class LongRun(Served[C, D, X]):
    """And the services themselves, which only the long run describes."""

    sojourn: D
    """The time until service ends, for a random admitted customer who does not abandon."""
    served_batch: C
    """The number that one service takes. Empty services under `min=0` count too."""
    at_service_start: C
    """The number waiting just before a service starts."""


class AtPoints(Result, Generic[One]):
    """An answer at several points, each of which is a `One`."""

    if TYPE_CHECKING:

        def __getitem__(self, index: SupportsIndex) -> One: ...  # type: ignore[override]
        def __iter__(self) -> Iterator[One]: ...  # type: ignore[override]


class Steady(LongRun[Count, Duration, float]):
    """The long run. `number`, `waiting`, `utilization` and `throughput` are averages over time."""

    question = "steady"


class Transient(Served[Count, Duration, float]):
    """The queue at one time. `loss`, `wait` and `batch_wait` are those of a batch that arrives then."""

    times: float
    """That time."""


class TransientSeries(AtPoints[Transient], Served[Stack[Count], Stack[Duration], Floats]):
    """The queue at several times, which are the first axis of each field. `result[i]` is the queue at one."""

    question, _single = "transient", Transient
    times: Floats
    """The times, in the order given."""


class AtArrival(_Found[Count, Duration, float]):
    """The queue just before one batch arrives. `loss`, `wait` and `batch_wait` are those of that batch."""

    n: int
    """The number of that batch, from 0."""


class AtArrivalSeries(AtPoints[AtArrival], _Found[Stack[Count], Stack[Duration], Floats]):
    """The queue before several batches, which are the first axis of each field. `result[i]` is the queue at one."""

    question, _single = "at_arrival", AtArrival
    n: Floats
    """The numbers of the batches, in the order given."""


class BusyPeriod(Result):
    """From a batch that finds the system empty until it is empty again."""

    question = "busy_period"
    duration: Duration
    """How long it lasts."""
    batches: Count
    """The batches of which at least one customer is admitted, the first included."""
    customers: Count
    """The customers admitted, including any that a catastrophe removes."""


class FirstPassage(Result):
    """`first_passage` hands back its one field."""

    question = "first_passage"
    time: Duration


class Settling(Result):
    """`settling_time` hands back its one field."""

    question = "settling_time"
    time: Figure
