"""A queue as plain data (tables, lists, numbers and text), and back. This is the shape of the model file."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

from bulkq.errors import ModelError
from bulkq.model.arrivals import Bernoulli, Clients, MarkovArrivals, Poisson, Renewal, Schedule
from bulkq.model.by_size import BySize
from bulkq.model.foreign import Foreign, from_spec
from bulkq.model.laws import Deterministic, Empirical, Erlang, Exponential, PhaseType
from bulkq.model.queue import Batching, Queue, checked_queue
from bulkq.units import parse_duration, parse_rate

T = TypeVar("T")
# Takes a plain value and its dotted path, which errors name.
Reader = Callable[[Any, str], Any]


def from_plain(data: Mapping[str, Any]) -> Queue:
    """The queue that `data` describes. Durations and rates may be text with units."""
    return _build(Queue, data, "")


def to_plain(queue: Queue) -> dict[str, Any]:
    """Data from which `from_plain` rebuilds an equal queue. Fields at their defaults are left out."""
    return _plain(checked_queue(queue), "")


def _at(path: str, key: object) -> str:
    return f"{path}.{key}" if path else str(key)


def _table(value: Any, path: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ModelError(f"{path or 'a model'} must be a table, not {value!r}")
    return value


def _advice(word: object, known: Collection[str]) -> str:
    near = get_close_matches(str(word).lower(), known, 1)
    return f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}"


def _build(part: Callable[..., T], value: object, path: str) -> T:
    table, readers = _table(value, path), _FIELDS[part]
    for key in table:
        if key in readers:
            continue
        # In TOML a key written below a [header] belongs to that table.
        misplaced = key in _FIELDS[Queue] or (path and key == "format")
        advice = "move it to the top level, above the first [table]" if misplaced else _advice(key, readers)
        raise ModelError(f"unknown key {_at(path, key)!r}", advice)
    for key, parameter in inspect.signature(part).parameters.items():
        if parameter.default is parameter.empty and key not in table:
            raise ModelError(f"{_at(path, key)} is missing", "add it")
    arguments = {key: readers[key](item, _at(path, key)) for key, item in table.items()}
    try:
        return part(**arguments)
    except ModelError as error:
        # The errors of a queue's own parts name them. Those further in do not know where they are.
        raise ModelError(error.message.after(f"{path}: " if "." in path else "")) from None


def _one_of(kinds: Mapping[str, Callable[..., Any]], value: Any, path: str) -> Any:
    table = dict(_table(value, path))
    if "kind" not in table:
        raise ModelError(f"{path}.kind is missing", f"choose from {', '.join(kinds)}")
    kind = table.pop("kind")
    if not isinstance(kind, str) or kind not in kinds:
        raise ModelError(f"unknown {path}.kind {kind!r}", _advice(kind, kinds))
    return _build(kinds[kind], table, path)


def _keyed(read_key: Reader, read_item: Reader) -> Reader:
    def read(value: Any, path: str) -> dict[Any, Any]:
        entries = {}
        for text, item in _table(value, path).items():
            if isinstance(item, Mapping) and item and all(str(key)[:1].isdigit() for key in item):
                raise ModelError(f"a key of {path} holds a dot", f'put it in quotes, as "{text}.{next(iter(item))}"')
            if (key := read_key(text, f"each key of {path}")) in entries:
                raise ModelError(f"{path} gives {text} twice", "keep one")
            entries[key] = read_item(item, _at(path, text))
        return entries

    return read


def _nested(read_item: Reader) -> Reader:
    def read(value: Any, path: str) -> Any:
        if isinstance(value, list | tuple):
            if set(map(type, value)) == {float}:  # The part checks them all at once.
                return value
            return [read(item, f"{path}[{place}]") for place, item in enumerate(value)]
        return read_item(value, path)

    return read


def _same(value: Any, path: str) -> Any:
    return value


def _number(value: Any, path: str) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ModelError(f"{path} must be a number, not {value!r}")
    return value


def _size(key: Any, path: str) -> Any:
    return int(key) if isinstance(key, str) and key.isdecimal() and len(key) < 20 else key


def _or_inf(read: Reader) -> Reader:
    return lambda value, path: math.inf if value in ("inf", math.inf) else read(value, path)


def _rate(value: Any, path: str) -> Any:
    return _build(Schedule, value, path) if isinstance(value, Mapping) else parse_rate(value, path)


def _batch(value: Any, path: str) -> Any:
    if not isinstance(value, Mapping):
        return value
    if "kind" in value or "name" in value:
        return _one_of({"scipy": _scipy}, value, path)
    return _keyed(_size, _number)(value, path)


def _d1(value: Any, path: str) -> Any:
    return (_keyed(_size, _numbers) if isinstance(value, Mapping) else _numbers)(value, path)


def _time_or_law(value: Any, path: str) -> Any:
    return _one_of(_LAWS, value, path) if isinstance(value, Mapping) else parse_duration(value, path)


def _parameters(value: Any, path: str) -> dict[str, Any]:
    """Only `loc` and `scale` are times, so only they take units."""
    return {
        key: (parse_duration if key in ("loc", "scale") and isinstance(item, str) else _number)(item, _at(path, key))
        for key, item in _table(value, path).items()
    }


def _scipy(name: str, parameters: Mapping[str, float] | None = None) -> Any:
    return from_spec(name, parameters or {})


_numbers = _nested(_number)
_ARRIVALS: dict[str, Callable[..., Any]] = {
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "markov": MarkovArrivals,
    "renewal": Renewal,
    "clients": Clients,
}
_LAWS: dict[str, Callable[..., Any]] = {
    "exponential": Exponential,
    "erlang": Erlang,
    "phase-type": PhaseType,
    "deterministic": Deterministic,
    "empirical": Empirical,
    "scipy": _scipy,
}
_SERVICES = _LAWS | {"by-size": BySize}
_KINDS = {part: kind for kind, part in (_ARRIVALS | _SERVICES).items()}
# The keys of each part, which are the names of its arguments, and how each is read.
_FIELDS: dict[Callable[..., Any], dict[str, Reader]] = {
    Queue: {
        "arrivals": lambda value, path: _one_of(_ARRIVALS, value, path),
        "service": lambda value, path: _one_of(_SERVICES, value, path),
        "servers": _or_inf(_same),
        "batching": lambda value, path: _build(Batching, value, path),
        "buffer": _or_inf(_same),
        "admission": _same,
        "catastrophe_rate": parse_rate,
        "replicas": _same,
        "routing": _same,
        "patience": _or_inf(_time_or_law),
    },
    Batching: {
        "max": _or_inf(_same),
        "min": _same,
        "timeout": _or_inf(parse_duration),
        "timer": _same,
        "join": _same,
        "split": _same,
    },
    Schedule: {"rates": _keyed(parse_duration, parse_rate), "period": parse_duration},
    Poisson: {"rate": _rate, "batch": _batch},
    Bernoulli: {"p": _number, "batch": _batch, "slot": parse_duration},
    MarkovArrivals: {"d0": _numbers, "d1": _d1, "batch": _batch},
    Renewal: {"gap": _time_or_law, "batch": _batch},
    Clients: {"count": _same, "think": _time_or_law},
    Exponential: {"mean": parse_duration, "rate": parse_rate},
    Erlang: {"phases": _same, "mean": parse_duration},
    PhaseType: {"alpha": _numbers, "generator": _numbers},
    Deterministic: {"value": parse_duration},
    Empirical: {"values": _nested(parse_duration), "weights": _numbers},
    BySize: {"table": _keyed(_size, _time_or_law)},
    _scipy: {"name": _same, "parameters": _parameters},
}


def _plain(value: Any, path: str) -> Any:
    if isinstance(value, Mapping):
        return {repr(key).removesuffix(".0"): _plain(item, _at(path, key)) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item, path) for item in value]
    if isinstance(value, int | float | str):
        return "inf" if value == math.inf else value  # As text, because JSON has no infinity.
    if isinstance(value, Exponential):
        return {"kind": "exponential"} | _mean_or_rate(value)
    if type(value) in _FIELDS:
        data = {"kind": _KINDS[type(value)]} if type(value) in _KINDS else {}
        for key, parameter in inspect.signature(type(value)).parameters.items():
            if (item := getattr(value, key)) != parameter.default:
                data[key] = _plain(item, _at(path, key))
        return data
    foreign = getattr(value, "foreign", None)
    if isinstance(foreign, Foreign) and foreign.spec is not None:
        return {"kind": "scipy", "name": foreign.spec[0], "parameters": dict(foreign.spec[1])}
    raise ModelError(
        f"{path} is {value!r}, which has no name to be saved under",
        "use a named SciPy distribution with scalar parameters, such as scipy.stats.lognorm(s=1), or a table of "
        "values and weights",
    )


def _mean_or_rate(law: Exponential) -> dict[str, float]:
    """Whichever gives the other back to the last bit; if both do, the shorter."""
    by_mean = 1 / law.mean == law.rate and (1 / law.rate != law.mean or len(repr(law.mean)) <= len(repr(law.rate)))
    return {"mean": law.mean} if by_mean else {"rate": law.rate}
