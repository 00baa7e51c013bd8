"""Latency against load for a GPU that serves requests in batches.

Usage: python examples/inference.py [FOLDER]   (default docs/figures)
"""

import io
import sys
from pathlib import Path

from matplotlib.figure import Figure

import bulkq as bq
from bulkq.files import write_atomically

# Mean ms for a batch of ResNet-50 on Triton with a V100, as measured by NVIDIA
# (NVIDIA/DeepLearningExamples at 729963d, BSD-3-Clause).
V100 = {1: 2.838, 2: 3.35, 4: 4.191, 8: 5.979, 16: 9.266, 32: 15.664, 64: 38.412, 128: 82.159}
BATCHING = bq.Batching(max=32, timeout=5.0)
CAPACITY = BATCHING.max / V100[BATCHING.max]  # Requests a millisecond.
LOADS = (0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95)


def draw(medians, tails, path):
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    ax.plot(LOADS, tails, ".-", label="p99")
    ax.plot(LOADS, medians, ".-", label="p50")
    ax.set(xlabel=f"load (1 is {1000 * CAPACITY:,.0f} requests a second)", ylabel="sojourn, ms", xlim=(0, 1), ylim=0)
    ax.set_title("ResNet-50 on a V100: batches of up to 32, 5 ms timeout")
    ax.grid(alpha=0.25)
    ax.legend(frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100, metadata={"Software": None})
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, picture.getvalue())


def main():
    print("load  requests/s  mean batch  p50, ms  p99, ms")
    percentiles = []
    for load in LOADS:
        result = bq.steady(bq.Queue(bq.Poisson(load * CAPACITY), bq.BySize(V100), batching=BATCHING))
        p50, p99 = result.sojourn.ppf([0.5, 0.99])
        percentiles.append((p50, p99))
        print(
            f"{load:4.2f}  {1000 * load * CAPACITY:10,.0f}  {result.served_batch.mean():10.1f}  {p50:7.2f}  {p99:7.2f}"
        )
    path = Path(sys.argv[1] if len(sys.argv) > 1 else "docs/figures") / "inference.png"
    draw(*zip(*percentiles, strict=True), path)
    print(path)


if __name__ == "__main__":
    main()
