"""Flags that several commands share: the times to show, and the percentiles."""

from bulkq.errors import ModelError
from bulkq.model import values
from bulkq.units import parse_duration

TABLE_POINTS = 9
_MOST_POINTS = 100_000


def asked_times(horizon: str | None, points: int | None, at: str | None) -> list[float]:
    """The times of --horizon, --points and --at."""
    times = [] if at is None else values.listed(at, "--at", parse_duration)
    if horizon is None:
        if points is not None:
            raise ModelError("--points needs --horizon")
        return times
    count = TABLE_POINTS if points is None else points
    if not 2 <= count <= _MOST_POINTS:
        raise ModelError(f"--points must be from 2 to {_MOST_POINTS:,}, not {count}")
    return sorted({*times, *even_times(parse_duration(horizon, "--horizon"), count)})


def even_times(end: float, count: int) -> list[float]:
    return [end * step / (count - 1) for step in range(count - 1)] + [end]


def asked_percentiles(text: str) -> list[float]:
    return values.listed(text, "--percentiles", _percentile)


def _percentile(text: str, flag: str) -> float:
    level = values.number(text, flag)
    if not 0 < level < 100:
        raise ModelError(f"{flag} must be above 0 and below 100, not {text}")
    return level
