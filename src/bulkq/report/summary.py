"""Reduce any result to plain numbers. Every output format starts from these."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from bulkq.errors import ModelError
from bulkq.model.queue import Queue

Statistics = dict[str, float]
Point = dict[str, float | Statistics]


@dataclass(frozen=True)
class Answer:
    """One question's numbers: one point, or one for each value on `axis` (such as time)."""

    question: str
    method: str
    error: float
    error_kind: str
    settings: dict[str, Any]
    axis: str | None
    points: list[Point]


@dataclass(frozen=True)
class Report:
    queue: Queue
    in_seconds: bool
    answers: list[Answer] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def summarise(
    question: str,
    result: Any,
    percentiles: Sequence[float],
    names: Sequence[str] | None = None,
    axis: tuple[str, Sequence[float]] | None = None,
    **settings: Any,
) -> Answer:
    """Summarise the fields that `result` offers, or those of them in `names`.

    `axis` names the result's first axis, and gives the values of as many entries as are wanted.
    """
    shown = [name for name in names or result.fields if name in result.fields]

    def point(part: Any) -> Point:
        return {name: _statistics(getattr(part, name), percentiles) for name in shown}

    if axis is None:
        points = [point(result)]
    else:
        points = [{axis[0]: value, **point(result[i])} for i, value in enumerate(axis[1])]
    name = axis[0] if axis else None
    return Answer(question, result.method, result.error, result.error_kind, settings, name, points)


def check_fields(names: Sequence[str] | None, results: Sequence[Any]) -> None:
    """Refuse a name that none of the results offers."""
    offered = dict.fromkeys(name for result in results for name in result.fields)
    for name in names or ():
        if name not in offered:
            raise ModelError(f"no field {name!r} for this model: choose from {', '.join(offered)}")


def _statistics(value: Any, percentiles: Sequence[float]) -> float | Statistics:
    if not hasattr(value, "ppf"):
        return float(value)
    quantiles = [float(value.ppf(level / 100)) for level in percentiles]
    return {
        "mean": float(value.mean()),
        "std": float(value.std()),
        **{
            f"p{level:.12g}": int(quantile) if value.discrete and quantile.is_integer() else quantile
            for level, quantile in zip(percentiles, quantiles, strict=True)
        },
        "probability_zero": float(value.cdf(0)),
        "error": float(value.error),
    }
