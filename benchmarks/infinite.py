"""The steady law with infinitely many servers, against SciPy's quad_vec and one plain FFT."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import fft, integrate, stats

import bulkq as bq
from benchmarks.measure import peak_megabytes, seconds, table, timed

_TEN = dict.fromkeys(range(1, 11), 0.1)
_LOGNORMAL = stats.lognorm(1, scale=math.exp(-0.5))
# The mean number present, the batch sizes, and a holding time of mean 1.
WORKLOADS = {
    "mean 20, ten sizes, deterministic": (20, _TEN, bq.Deterministic(1)),
    "mean 20, ten sizes, gamma": (20, _TEN, stats.gamma(2.5, scale=0.4)),
    "mean 100,000, batches of 100, lognormal": (1e5, {100: 1.0}, _LOGNORMAL),
    "mean 1,000,000, batches of 100, lognormal": (1e6, {100: 1.0}, _LOGNORMAL),
}


def _queue(name: str) -> bq.Queue:
    mean, batch, holding = WORKLOADS[name]
    return bq.Queue(bq.Poisson(mean / sum(size * share for size, share in batch.items()), batch), holding, math.inf)


def ours(name: str):
    return bq.steady(_queue(name)).number


def peer(name: str, count: int) -> np.ndarray:
    """The first `count` probabilities, to about 1e-16: it is told that nothing lies beyond."""
    queue, batch = _queue(name), WORKLOADS[name][1]
    sizes, shares, left = np.array(list(batch))[:, None], np.array(list(batch.values())), np.arange(1, max(batch) + 1)
    law = queue.law()
    clumps, _ = integrate.quad_vec(
        lambda age: shares @ stats.binom.pmf(left, sizes, law.sf(age)), 0, law.support[1], epsrel=1e-11
    )
    length = fft.next_fast_len(count, real=True)
    exponent = queue.arrivals.rate * (fft.rfft(np.append(0, clumps), length) - clumps.sum())
    return fft.irfft(np.exp(exponent), length)[:count]


def _rows() -> Iterator[list[str]]:
    for name in WORKLOADS:
        time, law = timed(partial(ours, name))
        count = law.reach(1e-17)
        plain, reference = timed(partial(peer, name, count), warm=False)
        yield [
            name,
            seconds(time),
            f"{seconds(plain)} ({plain / time:.1f}x)",
            f"{np.abs(law.pmf(np.arange(count)) - reference).max():.0e}",
            f"{peak_megabytes(ours, name):.0f} MB",
        ]


def run() -> None:
    table(["Workload", "bulkq", "quad_vec and FFT", "Largest difference", "Peak memory"], _rows())
