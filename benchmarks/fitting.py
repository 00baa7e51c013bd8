"""Fits of bursty logs, against a replay of the same log."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import bulkq as bq
from benchmarks.measure import seconds, table, timed
from bulkq.logs import Log


def bursty(rows: int) -> Log:
    """About so many rows of a Hawkes process: each arrival sets off 0.8 more, some three mean gaps later."""
    draw = np.random.default_rng(1)
    generations = [draw.uniform(0, rows, rows // 5)]
    while len(parents := np.repeat(generations[-1], draw.poisson(0.8, len(generations[-1])))):
        generations.append(parents + draw.exponential(3.0, len(parents)))
    times = np.unique(np.concatenate(generations))
    return Log(times - times[0], np.ones(len(times), np.int64))


def _rows() -> Iterator[list[str]]:
    bq.fit(bursty(2000))  # Loads the kernels.
    for rows, target in ((20_000, 10), (10_000_000, 60)):
        log = bursty(rows)
        plain = timed(partial(bq.fit, log, "poisson"), warm=False)[0]
        took, fitted = timed(partial(bq.fit, log), warm=False)
        queue = bq.Queue(fitted.arrivals, bq.Deterministic(0.6 / log.batch_rate))
        replaying, replayed = timed(lambda log=log, queue=queue: bq.replay(log, queue).sojourn.ppf(0.99), warm=False)
        ratio = bq.steady(queue).sojourn.ppf(0.99) / replayed
        times = [seconds(plain), seconds(took), f"{target} s", seconds(replaying)]
        yield [f"{rows:,}", *times, str(len(fitted.arrivals.hidden)), f"{ratio:.2f}"]


def run() -> None:
    table(["Rows", "poisson", "auto", "Target", "One replay", "Phases", "p99 at load 0.6, over the replay's"], _rows())
