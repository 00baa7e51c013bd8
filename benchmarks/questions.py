"""Fifteen ordinary questions, each one warm command, beside `import numba, scipy.fft`."""

import shlex
import sys
from pathlib import Path

from benchmarks.measure import command_time, seconds, table
from benchmarks.startup import PEER

# The batch times of `benchmarks.simulation.V100`.
GPU = "--service-by-size 1=2.838ms,2=3.35ms,4=4.191ms,8=5.979ms,16=9.266ms,32=15.664ms --max-batch 32 --timeout 5ms"
SPIKES = shlex.quote(str(Path(__file__).parents[1] / "tests/data/hourly_spike.csv"))
QUESTIONS = {
    "Two GPUs with a timeout": f"solve --rate 3000/s {GPU} --servers 2",
    "The fewest GPUs": f"size --rate 8000/s {GPU} --vary servers --target 'sojourn.p99 <= 25ms'",
    "Four replicas": f"solve --rate 4800/s {GPU} --replicas 4",
    "Four workers, fixed time": "solve --rate 30/s --service fixed:100ms --servers 4",
    "Four workers, lognormal time": "solve --rate 30/s --service lognorm:s=1,scale=60ms --servers 4",
    "Requests of 1 or 8 items": f"solve --rate 200/s --batch 1=3,8=1 {GPU}",
    "Whole requests": "solve --rate 5/s --batch 32 --max-batch 50 --service fixed:100ms --no-split",
    "Clearing a million": "solve --rate 800/s --service fixed:1ms --initial 1000000 --until 0",
    "The fewest servers to clear it": "size --rate 800/s --max-batch 500 --service fixed:500ms --vary servers "
    "--target 'clear.p95 <= 10min from 1000000'",
    "Callers who hang up": "solve --rate 100/30min --service 3min --servers 14 --patience exp:5min",
    "No waiting room": "solve --rate 2/h --service lognorm:s=0.83,scale=1.063h --servers 6 --buffer 0",
    "A load test's clients": "solve --clients 20 --think exp:100ms --service 5ms",
    "Even spacing": "solve --gap 10ms --service 8ms",
    "A log with hourly spikes": f"solve {SPIKES} --service fixed:18s",
    "One burst": "solve --rate 0 --max-batch 10 --service fixed:20ms --initial 100 --until 0",
}


def _row(name: str) -> list[str]:
    took, peer = command_time([sys.executable, "-m", "bulkq", *shlex.split(QUESTIONS[name])]), command_time(PEER)
    return [name, QUESTIONS[name].split()[0], seconds(took), f"{took / peer:.1f}"]


def run() -> None:
    table(["Question", "Command", "Warm", "Over import numba, scipy.fft"], map(_row, QUESTIONS))
