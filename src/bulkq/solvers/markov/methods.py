"""Declares the Markov engine for `steady`, `transient` and `at_arrival`."""

from functools import partial

from bulkq.model.arrivals import Bernoulli
from bulkq.model.features import ANY_SCHEDULE, F
from bulkq.model.queue import Queue
from bulkq.solvers.heavy_traffic import least_error
from bulkq.solvers.markov.measures import at_arrival, steady, transient
from bulkq.solvers.markov.scope import BOTH, CONTINUOUS, DISCRETE
from bulkq.solvers.registry import Ask, Method


def _lacks(queue: Queue, long_run: bool = False) -> dict[str, str]:
    waits, epochs = ("wait", "batch_wait"), ("served_batch", "at_service_start")
    if isinstance(queue.arrivals, Bernoulli):
        return dict.fromkeys((*waits, "sojourn", *epochs), F.BERNOULLI.words)
    lacking = {"sojourn": "servers serve in batches"} if queue.batches else {}
    if queue.rule.min > 1:
        # In the long run the flow of those who abandon gives their share, if anyone arrives.
        fates = waits if long_run and queue.arrivals.batch_rate else (*waits, "abandonment")
        lacking |= dict.fromkeys(fates, "with batching min above 1 a wait depends on later arrivals")
    if queue.rule.min and not queue.arrivals.batch_rate:
        lacking |= dict.fromkeys(epochs, "no service ever starts")
    return lacking


def _no_next_batch(queue: Queue, ask: Ask) -> str | None:
    reason = "the arrival rate is 0, so no batch follows batch 0"
    return reason if ask.axis[-1] and not queue.arrivals.batch_rate else None


_WITH_LONG_RUN = (CONTINUOUS.without(F.ONE_OFF_SCHEDULE), DISCRETE)
_markov = partial(Method, "markov", rank=30, lacks=_lacks)
_steady = partial(_markov, "steady", lacks=partial(_lacks, long_run=True), least_error=least_error)
METHODS = [
    *(_steady(each, steady) for each in _WITH_LONG_RUN),
    *(_markov("transient", each, transient) for each in BOTH),
    _markov("at_arrival", CONTINUOUS.without(*ANY_SCHEDULE, F.CLIENTS), at_arrival, refuses=_no_next_batch),
]
