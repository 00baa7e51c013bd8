"""The law that batch 10,000 finds, against Brockwell's recursion run by `scipy.signal.lfilter`."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.signal import lfilter

import bulkq as bq
from benchmarks.measure import seconds, table, timed
from bulkq.results.record import Result

BATCH_NUMBER = 10_000
UNIT = bq.Exponential(mean=1.0)
MIXED = bq.PhaseType([0.8, 0.2], [[-2.0, 0.0], [0.0, -1 / 3]])


def recursion(size: int, load: float) -> np.ndarray:
    """One exponential server from empty, keeping the counts up to the last that has a chance of 1e-18."""
    beta, law = 1 / (1 + load / size), np.ones(1)
    for _ in range(BATCH_NUMBER):
        law = lfilter([1 - beta], [1, -beta], np.append(np.zeros(size), law)[::-1] + 1e-200)[::-1]
        law[0] /= 1 - beta
        law = law[: len(law) - int((law[::-1] > 1e-18).argmax())]
    return law


def _ours(queue: bq.Queue) -> Result:
    return bq.at_arrival(queue, BATCH_NUMBER)


def _rows() -> Iterator[list[str]]:
    for size, load in [(3, 0.9), (3, 1.0), (3, 1.5), (20, 1.0)]:
        ours, result = timed(partial(_ours, bq.Queue(bq.Poisson(load / size, size), UNIT)), budget=0.3)
        peer, law = timed(partial(recursion, size, load), warm=False, budget=0)
        difference = np.abs(result.number.pmf(np.arange(len(law))) - law).max()
        yield [
            f"batches of {size}",
            f"{load}",
            seconds(ours),
            f"{seconds(peer)} ({peer / ours:.0f}x)",
            f"{difference:.0e}",
        ]
    for name, law, servers in [("2 servers", UNIT, 2), ("hyperexponential service", MIXED, 1)]:
        for load in (0.9, 1.0, 1.5):
            ours, _ = timed(partial(_ours, bq.Queue(bq.Poisson(load * servers / 3, 3), law, servers)), budget=0)
            yield [f"batches of 3, {name}", f"{load}", seconds(ours), "", ""]


def run() -> None:
    table(["Queue", "Load", "bulkq", "Recursion", "Largest difference"], _rows())
