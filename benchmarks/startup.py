"""`bulkq solve` as a new process, warm and on its first run ever, beside `import numba, scipy.fft`."""

import os
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import command_time, seconds, table

PEER = [sys.executable, "-c", "import numba, scipy.fft"]
THREES = "--rate 0.3 --batch 3 --service 1"
MODELS = {
    "batches of 3": THREES,
    "the same at two times": f"{THREES} --at 5,80",
    "Erlang service, mixed batches": "--rate 0.2 --batch 1=0.8,10=0.2 --service erlang:3,1",
    "batch server with a timeout": "--rate 3 --service fixed:1 --max-batch 8 --timeout 0.5",
    "buffer of 20, as JSON": f"{THREES} --buffer 20 --at 5,10 --json",
    "4 servers at two times": "--rate 2.5 --service 1 --servers 4 --at 1,5",
    "infinite servers": "--rate 5 --batch 2 --service fixed:1 --servers inf --at 0.5,2",
    "backlog of 2,000 (compiled)": "--rate 0.045 --batch 20 --service 1 --initial 2000 --at 40000 --fields number",
}


def _row(name: str, flags: str, environment: dict[str, str]) -> list[str]:
    command = [sys.executable, "-m", "bulkq", "solve", *flags.split()]
    with tempfile.TemporaryDirectory() as cache:
        environment = {**environment, "NUMBA_CACHE_DIR": cache}
        first, warm = command_time(command, environment, warm=False), command_time(command, environment)
        kernels = len(list(Path(cache).rglob("*.kernel")))
    peer = command_time(PEER, environment)
    return [name, seconds(first), str(kernels), seconds(warm), seconds(peer), f"{warm / peer:.2f}"]


def run() -> None:
    with tempfile.TemporaryDirectory() as bytecode:
        # An installed package has its bytecode, which a checkout may lack.
        environment = {**os.environ, "PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
        for command in (PEER, [sys.executable, "-m", "bulkq", "solve", *THREES.split()]):
            command_time(command, environment, warm=False)
        header = ["Model", "First run", "Kernels compiled", "Warm", "import numba, scipy.fft", "Ratio"]
        table(header, (_row(name, flags, environment) for name, flags in MODELS.items()))
