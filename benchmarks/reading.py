"""Reading and fitting a CSV log of 10 million rows, against Polars' own time to read and parse its time column."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import bulkq as bq
from benchmarks.measure import peak_megabytes, seconds, table, timed

ROWS = 10_000_000


def _iso(format: str) -> tuple[pl.Expr, pl.Expr]:
    """Polars is told the format, which makes it several times as fast as when it must infer one."""
    time = pl.col("time")
    return time.cast(pl.Datetime("us")).dt.to_string(format), time.str.to_datetime(format, cache=False)


# Each form of time, made from microseconds since 1970, and how Polars is told to parse it.
FORMS = {
    "ISO, microseconds": _iso("%Y-%m-%d %H:%M:%S.%6f"),
    "ISO, whole seconds": _iso("%Y-%m-%dT%H:%M:%S"),
    "epoch seconds with decimals": (pl.col("time") / 1e6, pl.col("time")),
    "epoch milliseconds": (pl.col("time") // 1000, pl.col("time")),
}


def read_and_fit(path: Path, kind: str) -> None:
    bq.fit(bq.read_log(path), kind)


def _polars(path: Path, parsed: pl.Expr) -> None:
    pl.scan_csv(path).select(parsed).collect()


def _best(*works: Callable[[], object]) -> list[float]:
    """The works take turns, so that a busy spell on the machine slows them alike."""
    return np.min([[timed(work, warm=False, budget=0)[0] for work in works] for _ in range(5)], axis=0).tolist()


def _rows(path: Path) -> Iterator[list[str]]:
    draw = np.random.default_rng(1)
    times = 1_700_000_000 * 10**6 + draw.exponential(1e5, ROWS).cumsum().astype(np.int64)
    log = pl.LazyFrame({"time": times, "tokens": draw.integers(1, 5000, ROWS), "status": draw.choice([200, 404], ROWS)})
    for name, (written, parsed) in FORMS.items():
        log.with_columns(written).sink_csv(path)
        works = partial(_polars, path, parsed), partial(bq.read_log, path), partial(read_and_fit, path, "poisson")
        peer, read, both = _best(*works)
        peak = peak_megabytes(read_and_fit, path, "poisson")
        yield [name, seconds(peer), f"{read / peer:.2f}", f"{both / peer:.2f}", f"{peak:,.0f} MB"]


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        table(["Times", "Polars", "Read, ratio", "Read and Poisson fit, ratio", "Peak memory"], _rows(path))
        log = bq.read_log(path)
    table(["Fit", "Time"], [[f"auto, {ROWS:,} rows", seconds(timed(partial(bq.fit, log), warm=False, budget=0)[0])]])
