"""The whole law of the backlog over time, against uniformization on a CSR matrix."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

import bulkq as bq
from benchmarks import baseline
from benchmarks.measure import peak_megabytes, seconds, side_by_side, table, timed

RETAIL = Path(os.environ.get("RETAIL_LOG", Path(__file__).parents[2] / "shared/data/online_retail_2010-12-06.csv"))


@dataclass(frozen=True)
class Workload:
    """Exponential servers of rate 1. The peers are told to keep so many `states`."""

    name: str
    batch: dict[int, float]
    rate: float
    initial: int
    horizon: float
    points: int
    states: int
    servers: int = 1
    seats: int = 1

    @cached_property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.horizon, self.points)

    def ours(self) -> np.ndarray:
        batching = bq.Batching(self.seats) if self.seats > 1 else None
        batch = self.batch if len(self.batch) > 1 else max(self.batch)
        queue = bq.Queue(bq.Poisson(self.rate, batch), bq.Exponential(rate=1.0), self.servers, batching)
        return bq.transient(queue, self.times, self.initial).number.pmf(np.arange(self.states))

    def peer(self, solve=baseline.uniformization) -> np.ndarray:
        if self.seats == 1:
            return solve(baseline.generator(self.rate, self.batch, self.states, self.servers), self.initial, self.times)
        start = self.initial * (self.seats + 1) + min(self.initial, self.seats)
        laws = solve(baseline.bulk_generator(self.rate, self.seats, self.states), start, self.times)
        return laws.reshape(self.points, self.states, -1).sum(axis=2)


SMALL = Workload("small", {3: 1.0}, 0.3, 5, 80, 201, 200)
BACKLOG = Workload("backlog", {20: 1.0}, 0.045, 2000, 40_000, 101, 9000)
LONG = Workload("long", {3: 1.0}, 0.33, 0, 100_000, 2, 6000)


def _retail() -> Workload:
    """The retail log's batch law at load 0.9; without the log, a drawn law of the same mean and reach."""
    if RETAIL.exists():
        name, sizes = "retail", bq.read_log(RETAIL).sizes
    else:
        name, sizes = "like retail", np.append(np.ceil(np.random.default_rng(0).lognormal(2.6, 1.2, 112)), 675)
    values, counts = np.unique(sizes.astype(int), return_counts=True)
    batch = dict(zip(values.tolist(), (counts / counts.sum()).tolist(), strict=True))
    return Workload(name, batch, 0.9 / sizes.mean(), 500, 4800, 121, 12_000)


def _workloads() -> list[Workload]:
    geometric = {size: 0.25 * 0.75 ** (size - 1) for size in range(1, 105)}
    return [
        SMALL,
        BACKLOG,
        LONG,
        Workload("geometric", geometric, 0.225, 0, 2000, 101, 750),
        _retail(),
        Workload("bulk service", {1: 1.0}, 18.0, 0, 500, 101, 2100, seats=20),
        Workload("100 servers", {1: 1.0}, 95.0, 0, 100, 101, 600, servers=100),
    ]


def _rows() -> Iterator[list[str]]:
    for workload in _workloads():
        (ours, answer), (plain, reference) = side_by_side(workload.ours, workload.peer)
        scipy = "–"
        if workload in (SMALL, BACKLOG, LONG):
            time, _ = timed(partial(workload.peer, baseline.scipy_exponential), warm=False)
            scipy = f"{seconds(time)} ({time / ours:.0f}x)"
        yield [
            workload.name,
            seconds(ours),
            f"{seconds(plain)} ({plain / ours:.0f}x)",
            scipy,
            f"{np.abs(answer - reference).max():.0e}",
            f"{peak_megabytes(workload.ours):.0f} MB",
        ]


def run() -> None:
    table(["Workload", "bulkq", "CSR uniformization", "expm_multiply", "Largest difference", "Peak memory"], _rows())
