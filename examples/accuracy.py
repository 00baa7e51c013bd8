"""How near the p99 sojourn of a fitted model comes to that of a replay of its log.

Usage: python examples/accuracy.py LOG [LOG ...]
"""

import sys
from pathlib import Path

import bulkq as bq

LOADS = (0.3, 0.4, 0.5, 0.6, 0.8)
# Mean ms for a batch of ResNet-50 on Triton, as measured by NVIDIA
# (NVIDIA/DeepLearningExamples at 729963d, BSD-3-Clause).
V100 = {1: 2.838, 2: 3.35, 4: 4.191, 8: 5.979, 16: 9.266, 32: 15.664}
A100 = {1: 2.128, 2: 2.194, 4: 2.759, 8: 3.895, 16: 5.793, 32: 11.193}
# The time for each size of batch, before it is scaled to the load.
SERVERS = {
    "Single": {1: 1.0},
    **{f"Up to {most}, fixed time": {1: 1.0, most: 1.0} for most in (4, 8, 32)},
    "Up to 32, V100": V100,
    "Up to 32, A100": A100,
}


def ratio(log, arrivals, times: dict[int, float], load: float) -> float:
    """The solved p99 sojourn over the replayed one."""
    most = max(times)
    scale = load * most / (arrivals.customer_rate * times[most])
    service = bq.BySize({size: time * scale for size, time in times.items()})
    if len(set(times.values())) == 1:
        service = bq.Deterministic(times[most] * scale)
    queue = bq.Queue(arrivals, service, batching=bq.Batching(most))
    return float(bq.steady(queue).sojourn.ppf(0.99) / bq.replay(log, queue).sojourn.ppf(0.99))


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for path in map(Path, sys.argv[1:]):
        log = bq.read_log(path)
        fitted, poisson = bq.fit(log), bq.fit(log, "poisson")
        print(f"{path.name}: {fitted.reason}. Poisson's ratio is in brackets.\n")
        print("| Server | " + " | ".join(f"Load {load}" for load in LOADS) + " |\n" + "|---" * (len(LOADS) + 1) + "|")
        for name, times in SERVERS.items():
            pairs = ([ratio(log, each.arrivals, times, load) for each in (fitted, poisson)] for load in LOADS)
            print(f"| {name} | " + " | ".join(f"{ours:.2f} ({plain:.2f})" for ours, plain in pairs) + " |", flush=True)
        print()


if __name__ == "__main__":
    try:
        main()
    except bq.BulkqError as error:
        sys.exit(f"error: {error}")
