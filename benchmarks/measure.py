"""Clocks, memory and tables for the benchmarks."""

import multiprocessing
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def timed(work: Callable[[], Any], *, warm: bool = True, budget: float = 1.0) -> tuple[float, Any]:
    """The best time of the runs that fit in `budget` seconds (at least one), and what the work returned."""
    if warm:
        work()
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < 200):
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
    return min(times), value


def side_by_side(ours: Callable[[], Any], peer: Callable[[], Any]) -> list[tuple[float, Any]]:
    """`timed` for both, taking turns for a few seconds so that a busy spell of the machine hits them alike."""
    ours()
    rounds: list[list[tuple[float, Any]]] = []
    start = time.perf_counter()
    while not rounds or time.perf_counter() - start < 3:
        rounds.append([timed(work, warm=False, budget=0.2) for work in (ours, peer)])
    return [min(column, key=lambda run: run[0]) for column in zip(*rounds, strict=True)]


def _peak(work: Callable[..., Any], arguments: Sequence[Any]) -> float:
    work(*arguments)
    # getrusage would report the parent's peak, which survives exec.
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM")), float("nan"))


def peak_megabytes(work: Callable[..., Any], *arguments: Any) -> float:
    """The peak resident memory of a fresh process that does this work, imports included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak, work, arguments).result()


def command_time(command: Sequence[str], environment: dict[str, str] | None = None, *, warm: bool = True) -> float:
    def work() -> None:
        subprocess.run(command, env=environment, check=True, capture_output=True)

    return timed(work, warm=warm, budget=3.0 if warm else 0.0)[0]


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()
