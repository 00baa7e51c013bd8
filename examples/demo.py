"""Make a day's log of orders, then ask how a backlog of 500 lines will clear.

Usage: python examples/demo.py [FOLDER]   (default build/demo)
"""

import random
import shlex
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path


def write_log(path: Path) -> None:
    """About 15 orders an hour for 10 hours, with a row for each of an order's lines."""
    draw = random.Random(1)
    now = datetime(2024, 3, 4, 8)
    rows = ["order,line,placed_at"]
    for order in range(1, 151):
        now += timedelta(seconds=draw.expovariate(15 / 3600))
        lines = 1 + int(draw.lognormvariate(2.9, 1.0))
        rows += [f"{order},{line + 1},{now:%Y-%m-%d %H:%M:%S}" for line in range(lines)]
    path.write_text("\n".join(rows) + "\n", encoding="utf-8")


def bulkq(*arguments: object) -> None:
    words = [str(argument) for argument in arguments]
    print(f"\n$ bulkq {shlex.join(words)}", flush=True)
    if status := subprocess.call([sys.executable, "-m", "bulkq", *words]):
        sys.exit(status)


def main() -> None:
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "build/demo")
    folder.mkdir(parents=True, exist_ok=True)
    log, plot = folder / "orders.csv", folder / "backlog.png"
    write_log(log)
    bulkq("fit", log, "--service", "6s", "-o", folder / "orders.toml")
    bulkq("solve", log, "--service", "6s", "--initial", 500, "--horizon", "8h", "--plot", plot)
    print(f"\nThe plot is in {plot}")


if __name__ == "__main__":
    main()
