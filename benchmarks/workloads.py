"""The whole law of the backlog over time, against uniformization on a CSR matrix."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import bulkq as bq
from benchmarks import baseline
from benchmarks.measure import peak_megabytes, seconds, table, timed


@dataclass(frozen=True)
class Workload:
    name: str
    batch: dict[int, float]
    rate: float
    initial: int
    horizon: float
    points: int
    states: int

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.horizon, self.points)

    def ours(self) -> np.ndarray:
        queue = bq.Queue(bq.Poisson(self.rate, self.batch), bq.Exponential(rate=1.0))
        return bq.transient(queue, self.times, self.initial).number.pmf(np.arange(self.states))

    def peer(self, solve) -> np.ndarray:
        return solve(baseline.generator(self.rate, self.batch, self.states), self.initial, self.times)


WORKLOADS = [
    Workload("small", {3: 1.0}, 0.3, 5, 80, 201, 200),
    Workload("backlog", {20: 1.0}, 0.045, 2000, 40_000, 101, 9000),
    Workload("long", {3: 1.0}, 0.33, 0, 100_000, 2, 6000),
]


def _rows() -> Iterator[list[str]]:
    for load in WORKLOADS:
        ours, answer = timed(load.ours)
        plain, reference = timed(lambda load=load: load.peer(baseline.uniformization), warm=False)
        scipy, _ = timed(lambda load=load: load.peer(baseline.scipy_exponential), warm=False)
        yield [
            load.name,
            seconds(ours),
            f"{seconds(plain)} ({plain / ours:.0f}x)",
            f"{seconds(scipy)} ({scipy / ours:.0f}x)",
            f"{np.abs(answer - reference).max():.0e}",
            f"{peak_megabytes(load.ours):.0f} MB",
        ]


def run() -> None:
    table(["Workload", "bulkq", "CSR uniformization", "expm_multiply", "Largest difference", "Peak memory"], _rows())
