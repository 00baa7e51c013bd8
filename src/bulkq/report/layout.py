"""The pieces that plain-text tables are made of."""

import math
from collections.abc import Mapping

from bulkq.report import words

_TIMES = ("wait", "batch_wait", "sojourn", "duration", "time", "elapsed")


def pairs(facts: Mapping[str, str]) -> str:
    width = max(map(len, facts))
    return "\n".join(f"{name:<{width}}  {text}" for name, text in facts.items())


def quantity(name: str, value: float, in_seconds: bool) -> str:
    """A value of this field, with its unit if that is known."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "inf"
    if name == "throughput":
        return words.rate(value, in_seconds)
    # Rounded first, or a hair under a second would read 1000 ms.
    return words.duration(float(f"{value:.13g}"), in_seconds and name in _TIMES and value != 0)
