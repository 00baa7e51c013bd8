"""The settings of a queue that can be changed by name, such as `batching.timeout`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from bulkq.errors import ModelError
from bulkq.model import checks
from bulkq.model.arrivals import Arrivals, Bernoulli, Clients, MarkovArrivals, Poisson, Renewal, Schedule
from bulkq.model.by_size import BySize
from bulkq.model.features import DEPLOYED, Scope
from bulkq.model.laws import Deterministic, Empirical, Erlang, Exponential, PhaseType, ScipyLaw, law_of
from bulkq.model.queue import Batching, Queue
from bulkq.planning.scaled import multiplied

# The fields of the arrivals that can be set, with the kinds that have each.
_ARRIVALS = {
    "batch": (Poisson, Bernoulli, MarkovArrivals, Renewal),
    "p": (Bernoulli,),
    "gap": (Renewal,),
    "count": (Clients,),
    "think": (Clients,),
}
SETTINGS = (
    *(field.name for field in fields(Queue)),
    *(f"arrivals.{name}" for name in ("rate", *_ARRIVALS)),
    *("service.mean", "service.rate", "patience.mean", "load"),
    *(f"batching.{field.name}" for field in fields(Batching)),
)
# The command's flags have these names.
ALIASES = {
    **dict.fromkeys(("rate", "arrival_rate"), "arrivals.rate"),
    **dict.fromkeys(("service.value", "service_time"), "service.mean"),
    **{f"{name}_batch": f"batching.{name}" for name in ("max", "min")},
    **{name: f"batching.{name}" for name in ("timeout", "timer", "join", "split")},
    **{name: f"arrivals.{name}" for name in ("batch", "gap", "think")},
    "clients": "arrivals.count",
    "service_rate": "service.rate",
}
# The field that holds the times of each kind of law.
_TIMES = {Exponential: "mean", Erlang: "mean", Deterministic: "value", Empirical: "values"}
_LOAD_FOLLOWS_RATE = Scope(DEPLOYED)


def unknown(what: str, name: object, known: Sequence[str]) -> ModelError:
    near = get_close_matches(spelled(name), known, 1)
    advice = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}"
    return ModelError(f"there is no {what} {name!r}", advice)


def spelled(name: object) -> str:
    """In lower case, with underscores between its words."""
    return "_".join(str(name).lower().replace("-", " ").split())


def setting_name(name: Any, known: tuple[str, ...] = SETTINGS) -> str:
    """The full name of a setting, however it was spelled."""
    if (full := ALIASES.get(spelled(name), spelled(name))) not in known:
        raise unknown("setting", name, known)
    return full


def changed(queue: Queue, changes: Mapping[str, Any]) -> Queue:
    """The queue with these settings, and with every other field as it was, known here or not.

    `arrivals.rate`, `service.mean` and `patience.mean` keep the shape of their part and change its speed. `load` sets
    the arrival rate, after all else. A batching `min` that was left to its default follows `max` and `timeout`.
    """
    given = {}
    for key, value in changes.items():
        name = setting_name(key)
        if name == "service" and isinstance(value, int | float):
            name = "service.mean"
        if name in given:
            raise ModelError(f"{name} is set twice", "keep one")
        given[name] = value
    for one, other in (("load", "arrivals.rate"), ("service.mean", "service.rate")):
        if one in given and other in given:
            raise ModelError(f"{one} and {other} set the same thing", "keep one")
    parts = {field.name: given.get(field.name, getattr(queue, field.name)) for field in fields(Queue)}
    own = {name.removeprefix("batching."): value for name, value in given.items() if name.startswith("batching.")}
    parts["batching"] = rebatched(parts["batching"], own) if own else parts["batching"]
    if own := {key: given[f"arrivals.{key}"] for key in _ARRIVALS if f"arrivals.{key}" in given}:
        parts["arrivals"] = _rearranged(parts["arrivals"], own)
    queue = replace(queue, **parts)
    if "service.rate" in given:
        given["service.mean"] = 1 / checks.number(given["service.rate"], "service.rate", positive=True)
    if "service.mean" in given:
        mean = checks.duration(given["service.mean"], "service.mean", positive=True)
        queue = replace(queue, service=_stretched(queue.service, mean, queue.law().mean))
    if "patience.mean" in given:  # With no shape to keep, it is a plain time.
        mean, old = checks.duration(given["patience.mean"], "patience.mean"), queue.patience
        queue = replace(queue, patience=_stretched(old, mean, law_of(old).mean) if old and mean else mean)
    if "load" in given:
        given["arrivals.rate"] = checks.number(given["load"], "load") * capacity(queue)
    if "arrivals.rate" in given:
        queue = replace(queue, arrivals=_paced(queue.arrivals, given["arrivals.rate"]))
    return queue


def _rearranged(arrivals: Arrivals, changes: Mapping[str, Any]) -> Arrivals:
    """With these fields. A gap makes any arrivals a `Renewal`, and a count makes them `Clients`."""
    if "gap" in changes and "count" in changes:
        raise ModelError("arrivals.gap and arrivals.count are for two kinds of arrivals", "keep one")
    if "count" in changes and not isinstance(arrivals, Clients):
        if arrivals.sizes.fixed != 1:
            raise ModelError("Clients send one customer each, but these arrivals come in batches", "leave out batch")
        arrivals = Clients(changes["count"])
    if "gap" in changes and not isinstance(arrivals, Renewal):
        if isinstance(getattr(arrivals, "d1", None), Mapping):
            raise ModelError("arrivals.gap cannot replace arrivals whose d1 gives the sizes", "give a new Renewal")
        arrivals = Renewal(changes["gap"], arrivals.batch)
    for name in changes:
        if not isinstance(arrivals, _ARRIVALS[name]):
            kinds = " or ".join(kind.__name__ for kind in _ARRIVALS[name])
            remedy = "set arrivals.count" if name == "think" or isinstance(arrivals, Clients) else "set arrivals.rate"
            raise ModelError(f"arrivals.{name} is for {kinds} arrivals, not {type(arrivals).__name__}", remedy)
    return replace(arrivals, **changes)  # type: ignore[type-var]


def require_open(arrivals: Arrivals) -> None:
    if isinstance(arrivals, Clients):
        cause = "Clients wait for their replies, so their rate and load cannot be set"
        raise ModelError(cause, "change the number of clients", "their think time")


def capacity(queue: Queue) -> float:
    """The rate of arriving batches at which the load is 1."""
    _LOAD_FOLLOWS_RATE.require(queue, "setting the load", "set arrivals.rate")
    require_open(queue.arrivals)
    if queue.servers == math.inf:
        raise ModelError("infinitely many servers have no load", "set arrivals.rate")
    size, time = queue.full_batch
    return float(size * queue.servers * queue.replicas / (time * queue.arrivals.sizes.mean))


def rebatched(batching: Batching | None, changes: Mapping[str, Any]) -> Batching:
    if batching is None and "max" not in changes:
        raise ModelError(f"batching.{next(iter(changes))} needs a batching.max", "give the queue one")
    parts = {} if batching is None else {field.name: getattr(batching, field.name) for field in fields(batching)}
    if batching is not None and batching.min == (1 if batching.timeout is None else batching.max):
        del parts["min"]
    return (Batching if batching is None else type(batching))(**parts | dict(changes))


def _paced(arrivals: Arrivals, rate: Any) -> Arrivals:
    require_open(arrivals)
    if isinstance(arrivals, Poisson) and (isinstance(rate, Schedule) or not isinstance(arrivals.rate, Schedule)):
        return replace(arrivals, rate=rate)
    rate = checks.number(rate, "arrivals.rate", positive=isinstance(arrivals, Renewal))
    if isinstance(arrivals, Renewal):
        return replace(arrivals, gap=_stretched(arrivals.gap, 1 / rate, law_of(arrivals.gap).mean))
    if isinstance(arrivals, Bernoulli):
        return replace(arrivals, p=rate * arrivals.slot)
    if not arrivals.batch_rate:
        raise ModelError("arrivals.rate cannot scale a schedule whose long-run rate is 0", "give a new Schedule")
    factor = rate / arrivals.batch_rate
    if isinstance(arrivals, Poisson) and isinstance(schedule := arrivals.rate, Schedule):
        rates = {start: factor * each for start, each in schedule.rates.items()}
        return replace(arrivals, rate=replace(schedule, rates=rates))
    assert isinstance(arrivals, MarkovArrivals)
    return replace(arrivals, d0=_multiple(factor, arrivals.d0), d1=_multiple(factor, arrivals.d1))


def _multiple(factor: float, rates: Any) -> Any:
    """A multiple of a matrix, or of each in a table."""
    if isinstance(rates, Mapping):
        return {size: factor * np.array(matrix) for size, matrix in rates.items()}
    return factor * np.array(rates)


def _stretched(law: Any, new: float, old: float) -> Any:
    """The law with every time multiplied by `new` over `old`."""
    if isinstance(law, float):
        return law / old * new
    if isinstance(law, BySize):
        return replace(law, table={size: _stretched(entry, new, old) for size, entry in law.table.items()})
    if name := next((name for kind, name in _TIMES.items() if isinstance(law, kind)), None):
        return replace(law, **{name: np.array(getattr(law, name)) / old * new})
    if isinstance(law, PhaseType):
        return replace(law, generator=np.array(law.generator) * old / new)
    if not isinstance(law, ScipyLaw):
        raise ModelError(f"{law!r} has no scale, so its mean cannot be set", "sweep over whole laws instead")
    source = law.foreign.source
    if law.foreign.discrete:
        return _stretched(Empirical(*law.atoms or ()), new, old)
    if not law.foreign.classic:
        return multiplied(source, new / old)
    names = [*(source.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, source.args, strict=False)) | source.kwds
    return source.dist(**given | {key: given[key] / old * new for key in ("loc", "scale")})
