"""A model, and numbers, in words for people."""

import math
from typing import Any

from bulkq.model.arrivals import Bernoulli, Poisson, Schedule
from bulkq.model.laws import BySize, Deterministic, Empirical, Erlang, Exponential, PhaseType
from bulkq.model.queue import Batching, Queue
from bulkq.units import format_duration


def figure(value: float) -> str:
    """Five significant digits, and every digit of a large count."""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:,.5g}"


def duration(value: float, in_seconds: bool) -> str:
    return format_duration(value) if in_seconds else figure(value)


def rate(value: float, in_seconds: bool) -> str:
    if not in_seconds:
        return figure(value)
    if not 0 < value < 1:
        return f"{figure(value)}/s"
    return f"{figure(value * 60)}/min" if value * 60 >= 1 else f"{figure(value * 3600)}/h"


def describe(queue: Queue, in_seconds: bool) -> dict[str, str]:
    """One line for each part of the model."""
    servers = "unlimited" if math.isinf(queue.servers) else figure(queue.servers)
    lines = {
        "arrivals": _arrivals(queue.arrivals, in_seconds),
        "service": _law(queue.service, in_seconds),
        "servers": servers + (_batching(queue.batching, in_seconds) if queue.batching else ""),
    }
    if queue.buffer is not None:
        lines["buffer"] = f"{queue.buffer:,} places, {queue.admission} admission"
    if queue.catastrophe_rate:
        lines["catastrophes"] = f"rate {rate(queue.catastrophe_rate, in_seconds)}"
    return lines | {"load": figure(queue.load)}


def _arrivals(arrivals: Any, in_seconds: bool) -> str:
    if isinstance(arrivals, Bernoulli):
        text = f"chance {figure(arrivals.p)} in each slot of {duration(arrivals.slot, in_seconds)}"
    elif not isinstance(arrivals, Poisson):
        text = f"Markovian, {len(arrivals.d0)} phases"
    elif isinstance(arrivals.rate, Schedule):
        rates = arrivals.rate.rates.values()
        low, high = rate(min(rates), in_seconds), rate(max(rates), in_seconds)
        text = f"Poisson, scheduled rate from {low} to {high}"
        if arrivals.rate.period is not None:
            text += f", repeating every {duration(arrivals.rate.period, in_seconds)}"
    else:
        text = f"Poisson, rate {rate(arrivals.rate, in_seconds)}"
    batch = arrivals.batch
    if isinstance(batch, int):
        return text if batch == 1 else f"{text}, in batches of {batch:,}"
    if hasattr(batch, "foreign"):
        return f"{text}, in batches of {_foreign(batch.foreign)}"
    mean = sum(size * weight for size, weight in batch.items())
    return f"{text}, in batches of {min(batch):,} to {max(batch):,} (mean {figure(mean)})"


def _foreign(foreign: Any) -> str:
    if foreign.spec is None:
        return "a SciPy distribution"
    name, parameters = foreign.spec
    return f"{name}({', '.join(f'{key}={value:g}' for key, value in parameters.items())})"


def _law(law: Any, in_seconds: bool) -> str:
    match law:
        case BySize():
            return f"by batch size, given for {min(law.table)} to {max(law.table)}"
        case Deterministic():
            return f"fixed, {duration(law.value, in_seconds)}"
        case Exponential():
            name = "exponential"
        case Erlang():
            name = f"Erlang, {law.phases} phases"
        case PhaseType():
            name = f"phase-type, {len(law.alpha)} phases"
        case Empirical():
            name = f"empirical, {len(law.values):,} values"
        case _:
            name = _foreign(law.foreign)
    return f"{name}, mean {duration(law.mean, in_seconds)}"


def _batching(batching: Batching, in_seconds: bool) -> str:
    text = f", taking batches of {batching.min} to {batching.max}"
    if batching.timeout is not None:
        text += f" or fewer after {duration(batching.timeout, in_seconds)} ({batching.timer} timer)"
    return text + (", which arrivals may join" if batching.join else "")
