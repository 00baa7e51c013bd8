"""The questions that the simulator answers."""

from collections.abc import Collection
from typing import Protocol, overload

import numpy as np

from bulkq.errors import LogError, ModelError, Remedy
from bulkq.model import checks, held
from bulkq.model.features import DEPLOYED, Scope
from bulkq.model.inputs import Initial, Seed, Time, Times
from bulkq.model.queue import Queue, checked_queue
from bulkq.simulation.long_run import long_run, replayed
from bulkq.simulation.outcome import Outcome, OutcomeOverTime
from bulkq.simulation.replications import replicated

_SCOPE = Scope(DEPLOYED)
_CUSTOMERS = 1_000_000
_REPLICATIONS = 10_000


class ArrivalLog(Protocol):
    @property
    def times(self) -> Times: ...
    @property
    def sizes(self) -> Collection[float]: ...


def _length(value: float, field: str, least: int) -> int:
    """A whole number. One that is too large is left for the limits to refuse, since they say what to do."""
    return int(value) if checks.number(value, field) > 2**53 else checks.whole(value, field, least)


@overload
def simulate(
    queue: Queue, customers: float = ..., seed: Seed = ..., *,
    times: Time | None = ..., initial: Initial = ..., replications: float = ...,
) -> Outcome: ...  # fmt: skip
@overload
def simulate(
    queue: Queue, *, seed: Seed = ..., times: Collection[Time], initial: Initial = ..., replications: float = ...
) -> OutcomeOverTime: ...
def simulate(
    queue: Queue,
    customers: float = _CUSTOMERS,
    seed: Seed = None,
    *,
    times: Time | Collection[Time] | None = None,
    initial: Initial = 0,
    replications: float = _REPLICATIONS,
) -> Outcome | OutcomeOverTime:
    """Simulate any queue. The result has the fields of `steady`, or with `times` of `transient`, with intervals.

    Args:
        queue: The model. Without `times` it must be stable.
        customers: How many arrive in the one long run, after its warm-up.
        seed: A whole number that repeats a run, or a NumPy generator to draw one from. By default, a new one.
        times: One time or several, at which to see the queue in place of its long run.
        initial: With `times`, the number present at time 0, or `{count: weight}`.
        replications: With `times`, the number of independent runs.

    >>> import bulkq as bq
    >>> result = bq.simulate(bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1)), customers=200_000, seed=1)
    >>> low, high = result.sojourn.interval("mean", confidence=0.999)
    >>> low < 2 < high < 2.1
    True
    """
    _SCOPE.require(checked_queue(queue), "the simulator")
    customers, replications = _length(customers, "customers", 1), _length(replications, "replications", 2)
    counts = queue.starting_counts(initial)
    if times is None:
        if set(counts) != {0} or replications != _REPLICATIONS:
            raise ModelError("initial and replications do not change the long run", "give times too, or leave them out")
        queue.require_stable()
        return long_run(queue, customers, checks.seed(seed))
    if customers != _CUSTOMERS:
        raise ModelError("customers is the length of one long run", "with times, give replications instead")
    points, single = checks.points(times, "times", times=True)
    result = replicated(queue, points, counts, replications, checks.seed(seed))
    return result[0] if single else result


def replay(log: ArrivalLog, queue: Queue, seed: Seed = None) -> Outcome:
    """Feed a log's own arrivals to a queue that starts empty. The result has the fields of `simulate`.

    Everyone admitted is followed to the end. With no timeout, a last group smaller than the batching `min` is
    served as soon as the log has ended and a server is free.

    Args:
        log: From `read_log`, or anything with the `times` and `sizes` of batches.
        queue: The model, whose own arrivals are not used. With `split=False`, each batch of the log is one request.
        seed: For service times, patience, routing and catastrophes, as in `simulate`.

    >>> import bulkq as bq
    >>> from types import SimpleNamespace
    >>> log = SimpleNamespace(times=[0, 1], sizes=[2, 1])
    >>> bq.replay(log, bq.Queue(bq.Poisson(1), bq.Deterministic(2))).wait.ppf([0.1, 0.5, 0.9])
    array([0., 2., 3.])
    """
    if not (hasattr(log, "times") and hasattr(log, "sizes")):
        raise LogError(f"replay takes a log with times and sizes, not a {type(log).__name__}", Remedy.READ_LOG)
    _SCOPE.require(checked_queue(queue), "the simulator")
    try:
        times, sizes = held.unmasked(log.times, log.sizes)
        times, sizes = checks.array(times, "times", 1, signed=True, times=True), checks.array(sizes, "sizes", 1)
    except ModelError as error:
        raise LogError(error.message.after("the log's ")) from None
    if len(times) != len(sizes):
        raise LogError(f"the log has {len(times)} times but {len(sizes)} sizes", "give one size for each time")
    if (sizes % 1).any() or not 0 < sizes.sum() <= 2**53:
        raise LogError("the log's sizes must be whole numbers, with a total from 1 to 2**53")
    times, sizes = times[sizes > 0], sizes[sizes > 0]
    if queue.batching is not None and not queue.batching.split:  # Requests that come together stay apart.
        order = np.argsort(times, kind="stable")
        times, sizes = times[order], sizes[order]
    elif (times[1:] <= times[:-1]).any():
        times, batches = np.unique(times, return_inverse=True)
        sizes = np.bincount(batches, sizes)
    return replayed(queue, times, sizes, checks.seed(seed))
