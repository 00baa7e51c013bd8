"""The long run of very large queues: time and peak memory for a mean, percentiles and a pmf."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

import bulkq as bq
from benchmarks.measure import peak_megabytes, seconds, table, timed

_LAWS = {
    "exponential": bq.Exponential(mean=1.0),
    "deterministic": bq.Deterministic(1.0),
    "lognormal": stats.lognorm(1, scale=math.exp(-0.5)),
}
_BAILEY = bq.Queue(bq.Poisson(99_900), _LAWS["deterministic"], batching=bq.Batching(100_000, min=0))
# A queue, and the field to work out.
CASES = {
    **{f"100,000 seats at load 0.999: {field}": (_BAILEY, field) for field in ("at_service_start", "number", "wait")},
    **{
        f"Infinite servers, batches of {size}, {name}: number": (
            bq.Queue(bq.Poisson(1e6 / size, size), law, math.inf),
            "number",
        )
        for size in (1, 100)
        for name, law in _LAWS.items()
    },
    **{
        f"Batches of 2,000 at load 0.99, {name}: {field}": (bq.Queue(bq.Poisson(0.99 / 2000, 2000), _LAWS[name]), field)
        for name in ("exponential", "deterministic")
        for field in ("number", "wait")
    },
}


def solve(name: str) -> float:
    queue, field = CASES[name]
    law = getattr(bq.steady(queue), field)
    last = law.ppf([0.5, 0.9, 0.99])[-1]
    if law.discrete:
        law.pmf(np.arange(last))
    return law.mean()


def _rows() -> Iterator[list[str]]:
    for name in CASES:
        time, mean = timed(partial(solve, name), budget=0.3)
        yield [name, f"{mean:.12g}", seconds(time), f"{peak_megabytes(solve, name):.0f} MB"]


def run() -> None:
    table(["Case", "Mean", "Time", "Peak memory"], _rows())
