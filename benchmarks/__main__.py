"""Run every group of benchmarks, or those named."""

import os
import pkgutil
import platform
import sys
from importlib import import_module
from pathlib import Path

_SUPPORT = {"__main__", "baseline", "measure"}


def main() -> None:
    groups = [found.name for found in pkgutil.iter_modules([str(Path(__file__).parent)]) if found.name not in _SUPPORT]
    if unknown := set(sys.argv[1:]) - set(groups):
        sys.exit(f"no benchmark named {', '.join(sorted(unknown))}: choose from {', '.join(groups)}")
    print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores")
    for name in sys.argv[1:] or groups:
        module = import_module(f"benchmarks.{name}")
        print(f"\n## {name}: {module.__doc__.splitlines()[0]}\n", flush=True)
        module.run()


if __name__ == "__main__":
    main()
