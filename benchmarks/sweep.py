"""A catalogue of 10,000 base-stock problems, from a CSV file, on one worker and on two."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import bulkq as bq
from benchmarks.measure import seconds, table, timed

PARTS = 10_000


def catalogue(count: int) -> str:
    """Slow and fast parts, with single, lumpy and geometric orders, and four kinds of lead time."""
    rng, lines = np.random.default_rng(0), ["part,rate,batch,service,servers"]
    for part in range(count):
        rate, days, lump = rng.lognormal(0, 1), rng.uniform(2, 30), rng.integers(5, 50)
        batch = rng.choice(["1", f"1=0.7,2=0.2,{lump}=0.1", f"geom:p={rng.uniform(0.2, 0.9):.2f}"])
        laws = [
            f"fixed:{days:.1f}",
            f"{days:.1f}",
            f"gamma:a=2.5,scale={days / 2.5:.2f}",
            f"lognorm:s=0.5,scale={days:.1f}",
        ]
        lines.append(f'P{part:05},{rate:.3f},"{batch}","{rng.choice(laws)}",inf')
    return "\n".join(lines)


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, few = Path(folder, "parts.csv"), Path(folder, "few.csv")
        path.write_text(catalogue(PARTS))
        few.write_text(catalogue(50))
        stock = partial(bq.sweep, None, vary="base_stock", target="fill_rate >= 95%")
        stock(few)
        (one, alone), (two, shared) = (timed(partial(stock, path, workers=n), warm=False, budget=0) for n in (1, 2))
    same, failed = alone["base_stock"].equals(shared["base_stock"]), shared["reason"].count()
    row = [f"{PARTS:,}", seconds(one), seconds(two), f"{one / two:.2f}", str(failed), "yes" if same else "NO"]
    table(["Parts", "One worker", "Two workers", "Speed-up", "Failed", "Same answers"], [row])
