"""One server with any service law, by the chain embedded at the ends of its services."""

from bulkq.model.arrivals import Bernoulli
from bulkq.model.queue import Queue
from bulkq.solvers.registry import FIELDS, Ask, Method, Solution, has_oldest_timer


def obstacle(queue: Queue, ask: Ask) -> str | None:
    slotted = isinstance(queue.arrivals, Bernoulli)
    reasons = {
        "there are several servers": queue.servers > 1,
        "the arrival rate follows a schedule": queue.schedule is not None,
        "nobody arrives": not queue.arrivals.customer_rate,
        "there are catastrophes": queue.catastrophe_rate > 0,
        "customers join a service in progress": queue.rule.join,
        "Bernoulli arrivals meet a buffer": slotted and queue.buffer is not None,
        "Bernoulli arrivals meet a timeout": slotted and queue.rule.timeout is not None,
        'customers arrive in batches under the "oldest" timer': has_oldest_timer(queue)
        and queue.arrivals.sizes.largest > 1,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _solve(queue: Queue, ask: Ask) -> Solution:
    from bulkq.solvers.cycles.fields import solution

    return solution(queue, ask)


def _rank(queue: Queue, field: str) -> float:
    """The Markov engine needs a phase for each size in service and each slot, so it leads only without them."""
    return 20 if queue.batches or isinstance(queue.arrivals, Bernoulli) else 40


METHODS = [Method("embedded", "steady", FIELDS["steady"], obstacle, _solve, _rank)]
