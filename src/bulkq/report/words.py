"""A model, and numbers, in words for people."""

import math
from collections.abc import Sequence
from typing import Any

from bulkq.model.arrivals import Bernoulli, Clients, Poisson, Renewal, Schedule
from bulkq.model.by_size import BySize
from bulkq.model.laws import Deterministic, Empirical, Erlang, Exponential, PhaseType
from bulkq.model.queue import EVERYONE, Batching, Queue
from bulkq.units import format_duration, parse_duration

_TIMES = ("wait", "batch_wait", "sojourn", "duration", "time", "elapsed")
_RATES = ("throughput", "last_rate")
_ROUTING = {"round-robin": "in turn", "random": "at random", "least-loaded": "to the one with the fewest present"}


def figure(value: float) -> str:
    """Five significant digits, and every digit of a large count."""
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:,.5g}"


def duration(value: float, in_seconds: bool) -> str:
    return format_duration(value) if in_seconds else figure(value)


def rate(value: float, in_seconds: bool) -> str:
    size, unit = unit_of("throughput", value, in_seconds)
    return figure(value / size) + unit


def unit_of(name: str, value: float, in_seconds: bool) -> tuple[float, str]:
    """The size of the unit that suits this value of a field, and the text that follows a number of them."""
    if in_seconds and name in _RATES:
        spans = (("s", 1), ("min", 60), ("h", 3600))
        unit, seconds = next(((u, s) for u, s in spans if not 0 < value * s < 1), ("d", 86400))
        return 1 / seconds, f"/{unit}"
    if in_seconds and name in _TIMES and 0 < value < math.inf:
        unit = format_duration(float(f"{value:.13g}")).split()[-1]
        return parse_duration(f"1{unit}", name), f" {unit}"
    return 1.0, ""


def quantity(name: str, value: float, in_seconds: bool) -> str:
    """A value of this field, with its unit if that is known."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "inf"
    if name in _RATES:
        return rate(value, in_seconds)
    # Rounded first, or a hair under a second would read 1000 ms.
    return duration(float(f"{value:.13g}"), in_seconds and name in _TIMES and value != 0)


def number_label(queue: Queue) -> str:
    return "number at one replica" if queue.replicas > 1 else "number in the system"


def listing(parts: Sequence[str]) -> str:
    """As in "this, that and the other"."""
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


def describe(queue: Queue, in_seconds: bool) -> dict[str, str]:
    """One line for each part of the model."""
    servers = "unlimited" if math.isinf(queue.servers) else figure(queue.servers)
    each = " in each replica" * (queue.replicas > 1)
    lines = {
        "arrivals": _arrivals(queue.arrivals, in_seconds),
        "service": _law(queue.service, in_seconds),
        "servers": servers + each + (_batching(queue.batching, in_seconds) if queue.batching else ""),
    }
    if queue.replicas > 1:
        counts = "Counts and utilization are for one; load and throughput are for all"
        lines["replicas"] = f"{queue.replicas:,}, with arrivals sent {_ROUTING[queue.routing]}. {counts}"
    if queue.buffer is not None:
        lines["buffer"] = f"{queue.buffer:,} places{each}, {'whole' if queue.admits_whole else 'partial'} admission"
    if queue.patience is not None:
        lines["patience"] = _law(queue.patience, in_seconds)
    if queue.catastrophe_rate:
        lines["catastrophes"] = f"rate {rate(queue.catastrophe_rate, in_seconds)}{each}"
    boundless = math.isinf(queue.servers) or queue.rule.max == EVERYONE
    load = figure(queue.load) + ", if nobody had to wait" * isinstance(queue.arrivals, Clients)
    if queue.schedule and not queue.schedule.period:
        load += ", at the last rate"
    return lines | ({} if boundless else {"load": load})


def describe_fit(arrivals: Any, service: Any) -> dict[str, str]:
    """The parts that a log gives, in seconds."""
    return {"arrivals": _arrivals(arrivals, True)} | ({} if service is None else {"service": _law(service, True)})


def _arrivals(arrivals: Any, in_seconds: bool) -> str:
    if isinstance(arrivals, Clients):
        pause = f"think time {_law(arrivals.think, in_seconds)}" if arrivals.think else "no think time"
        return f"{_counted(arrivals.count, 'client')} in a closed loop, with {pause}"
    mean = rate(arrivals.batch_rate, in_seconds)
    if isinstance(arrivals, Renewal):
        text = f"independent gaps, {_law(arrivals.gap, in_seconds)}"
        if isinstance(arrivals.gap, float):
            text = f"once every {duration(arrivals.gap, in_seconds)}"
    elif isinstance(arrivals, Bernoulli):
        slot = duration(arrivals.slot, in_seconds)
        text = f"once every {slot}" if arrivals.p == 1 else f"chance {figure(arrivals.p)} in each slot of {slot}"
    elif not isinstance(arrivals, Poisson):
        text = f"Markovian, {_counted(len(arrivals.d0), 'phase')}, mean rate {mean}"
    elif isinstance(schedule := arrivals.rate, Schedule):
        rates = schedule.rates.values()
        low, high = rate(min(rates), in_seconds), rate(max(rates), in_seconds)
        text = f"Poisson, rate {low}" if low == high else f"Poisson, {len(rates):,} scheduled rates, {low} to {high}"
        if schedule.period is not None and low != high:
            text += f" (mean {mean}), repeating every {duration(schedule.period, in_seconds)}"
    elif not arrivals.rate:
        return "none"
    else:
        text = f"Poisson, rate {mean}"
    if hasattr(arrivals.batch, "foreign"):
        return f"{text}, in batches of {_foreign(arrivals.batch.foreign)}"
    sizes = arrivals.sizes
    if sizes.fixed:
        return text if sizes.fixed == 1 else f"{text}, in batches of {sizes.fixed:,}"
    return f"{text}, in batches of {sizes.values[0]:,} to {sizes.largest:,} (mean {figure(sizes.mean)})"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _foreign(foreign: Any) -> str:
    if foreign.spec is None:
        return "a SciPy distribution"
    name, parameters = foreign.spec
    return f"{name}({', '.join(f'{key}={value:g}' for key, value in parameters.items())})"


def _law(law: Any, in_seconds: bool) -> str:
    match law:
        case BySize():
            ends = dict.fromkeys((min(law.table), max(law.table)))
            means = [f"{duration(law.law(size).mean, in_seconds)} for {size:,}" for size in ends]
            fixed = all(isinstance(law.law(size), Deterministic) for size in law.table)
            return f"by batch size, {'fixed' if fixed else 'mean'} {' to '.join(means)}"
        case float():
            return f"fixed, {duration(law, in_seconds)}"
        case Deterministic():
            return f"fixed, {duration(law.value, in_seconds)}"
        case Exponential():
            name = "exponential"
        case Erlang():
            name = f"Erlang, {_counted(law.phases, 'phase')}"
        case PhaseType():
            name = f"phase-type, {_counted(len(law.alpha), 'phase')}"
        case Empirical():
            name = f"empirical, {_counted(len(law.values), 'value')}"
        case _:
            name = _foreign(law.foreign)
    return f"{name}, mean {duration(law.mean, in_seconds)}"


def _batching(batching: Batching, in_seconds: bool) -> str:
    least, most = batching.min, batching.max
    text = f", taking batches of {most:,}" if least == most else f", taking batches of {least:,} to {most:,}"
    if most == EVERYONE:
        text = ", taking all who wait"
        if least == most and batching.timeout is not None:
            text += f" after {duration(batching.timeout, in_seconds)} ({batching.timer} timer)"
        elif least != 1:
            text += f", in batches of {least:,} or more"
    if batching.timeout is not None and 1 < least < EVERYONE:
        text += f", or fewer after {duration(batching.timeout, in_seconds)} ({batching.timer} timer)"
    return text + ", which arrivals may join" * batching.join + "; requests stay whole" * (not batching.split)
