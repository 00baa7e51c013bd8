"""Endless queues near load 1, where rounding is magnified."""

from bulkq.model.queue import Queue
from bulkq.numerics.arrays import EPS


def nearly_full(queue: Queue) -> bool:
    """Whether the balance of customers in and out says more about the tail than elimination does."""
    return queue.buffer is None and not queue.catastrophe_rate and queue.load > 0.998


def load_error(queue: Queue) -> float:
    """How far the last bits of the rates can move a probability.

    A relative change d in the load moves an exponential tail by at most d / (e (1 - load)).
    """
    return 0.4 * 2 * EPS * len(queue.arrivals.hidden) / (1 - queue.load)
