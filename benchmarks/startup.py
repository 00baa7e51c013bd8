"""`bulkq solve` on a small model, as a new process."""

import os
import sys
import tempfile

from benchmarks.measure import command_time, seconds, table

SOLVE = [sys.executable, "-m", "bulkq", "solve", "--rate", "0.3", "--batch", "3", "--service", "1", "--at", "5,80"]


def run() -> None:
    peer = command_time([sys.executable, "-c", "import numba, scipy.fft"])
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        cold, warm = command_time(SOLVE, environment, warm=False), command_time(SOLVE, environment)
    times = {"import numba, scipy.fft": peer, "first run ever": cold, "warm": warm}
    table(["Run", "Time", "Ratio"], ([name, seconds(time), f"{time / peer:.2f}"] for name, time in times.items()))
