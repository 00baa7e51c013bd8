"""How often the 95% interval of a run that stops by `rtol` holds the exact value.

python -m tools.covering --seeds 400 --rtol 0.1
"""

import argparse

import numpy as np

import bulkq as bq
from benchmarks.measure import table
from benchmarks.simulation import V100

UNIT = bq.Exponential(mean=1.0)
# Bursts are a tenth of the time, last for about 20 services, and bring twice what can be served.
BURSTS = bq.MarkovArrivals([[-0.355, 0.005], [0.05, -2.05]], [[0.35, 0], [0, 2.0]])
MODELS = {
    "M/M/1 at load 0.8": bq.Queue(bq.Poisson(0.8), UNIT),
    "Bursts of overload": bq.Queue(BURSTS, bq.Deterministic(1.0)),
    "One batch in 50 has 40": bq.Queue(bq.Poisson(0.7, {1: 49, 40: 1}), bq.Erlang(2, 1.0), servers=2),
    "A V100's batches at load 0.8": bq.Queue(bq.Poisson(1.63), bq.BySize(V100), batching=bq.Batching(32, timeout=5.0)),
    "Bursts into a buffer of 10": bq.Queue(BURSTS, UNIT, buffer=10),
}
FIGURES = {
    "sojourn.mean": lambda result: result.sojourn.mean(),
    "sojourn.p99": lambda result: result.sojourn.ppf(0.99),
    "number.mean": lambda result: result.number.mean(),
    "utilization": lambda result: result.utilization,
    "loss": lambda result: result.loss,
}


def coverage(queue, seeds, rtol):
    """For each figure that is not 0, the share of so many seeds whose interval holds it."""
    exact = {name: value for name, read in FIGURES.items() if (value := read(bq.steady(queue)))}
    held = []
    for seed in range(seeds):
        result = bq.steady(queue, method="simulation", rtol=rtol, seed=seed)
        intervals = {name: FIGURES[name](result).interval() for name in exact}
        held.append([low <= exact[name] <= high for name, (low, high) in intervals.items()])
    return dict(zip(exact, np.mean(held, axis=0), strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=400)
    parser.add_argument("--rtol", type=float, default=0.1)
    options = parser.parse_args()

    def row(name):
        shares = coverage(MODELS[name], options.seeds, options.rtol)
        return [name, *(f"{shares[figure]:.1%}" if figure in shares else "–" for figure in FIGURES)]

    table(["Model", *FIGURES], map(row, MODELS))


if __name__ == "__main__":
    main()
