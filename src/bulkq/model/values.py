"""Read the text of a flag, or of a cell, as a number, a table or a law. Errors name the flag."""

import json
import math
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any, TypeVar

import bulkq as bq
from bulkq.errors import ModelError
from bulkq.units import parse_duration, parse_rate

if TYPE_CHECKING:
    from bulkq.model.inputs import ScipyDistribution
    from bulkq.model.laws import Law

V = TypeVar("V")
Parser = Callable[[str, str], Any]


def whole(text: str, flag: str) -> int:
    """`1000`, `1e3` or `1000.0`. Exact, since a seed may have more digits than a float."""
    with suppress(ValueError, ArithmeticError):
        if math.isfinite(float(text)) and (value := Decimal(text)) == value.to_integral_value():
            return int(value)
    raise ModelError(f"{flag} must be a whole number, such as 20 or 1e3, not {text!r}")


def batch_limit(text: str, flag: str) -> int:
    """As `whole`, or `inf` for a server that takes everyone who waits."""
    return bq.Batching(math.inf).max if unlimited(text) else whole(text, flag)


def number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"{flag} must be a number, not {text!r}") from None


def unlimited(text: str) -> bool:
    return text.strip().lower().removeprefix("+") in {"inf", "infinite", "infinity", "∞", "unlimited", "none"}


def or_unlimited(read: Parser, endless: float | None = None) -> Parser:
    """As `read`, but a word for no limit gives `endless`."""
    return lambda text, flag: endless if unlimited(text) else read(text, flag)


def listed(text: str, flag: str, parse: Callable[[str, str], V]) -> list[V]:
    return [parse(item.strip(), flag) for item in text.split(",")]


def table(text: str, flag: str, key: Parser, value: Callable[[str, str], V], split: str = ",") -> dict[Any, V]:
    """`KEY=VALUE,KEY=VALUE` as a dict."""
    entries = {}
    for item in re.split(split, text):
        left, equals, right = (part.strip() for part in item.partition("="))
        if not equals:
            raise ModelError(f"{flag} takes KEY=VALUE pairs with commas between, not {item!r}")
        if (name := key(left, flag)) in entries:
            raise ModelError(f"{flag} gives {left} twice", "keep one")
        entries[name] = value(right, flag)
    return entries


def matrix(text: str, flag: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise ModelError(f"{flag} takes arrays such as [[-2,1],[0,-3]], not {text!r}") from None


def counts(text: str, flag: str) -> int | dict[int, float]:
    """`3` or `1=0.8,10=0.2`."""
    return table(text, flag, whole, number) if "=" in text else whole(text, flag)


def batch(text: str, flag: str) -> "int | dict[int, float] | ScipyDistribution":
    """As `counts`, or a SciPy distribution such as `geom:p=0.25`."""
    name, colon, arguments = text.partition(":")
    return _scipy(name, arguments, flag, number) if colon else counts(text, flag)


def rate(text: str, flag: str) -> float | dict[float, float]:
    """`300/s`, or the schedule `0=300/s,1h=50/s` as a dict."""
    return table(text, flag, parse_duration, parse_rate) if "=" in text else parse_rate(text, flag)


def law(text: str, flag: str) -> "Law | ScipyDistribution":
    """A law of time, `NAME:ARGUMENTS`. A bare time or rate is exponential."""
    name, colon, arguments = text.partition(":")
    if not colon:
        name, arguments = "exp", text
    match name.strip().lower():
        case "exp" | "exponential" if "/" in arguments:
            return _built(flag, bq.Exponential, rate=parse_rate(arguments, flag))
        case "exp" | "exponential":
            return _built(flag, bq.Exponential, mean=parse_duration(arguments, flag))
        case "erlang":
            phases, comma, mean = arguments.partition(",")
            if not comma:
                raise ModelError(f"{flag} takes erlang:PHASES,MEAN, such as erlang:2,5ms")
            return _built(flag, bq.Erlang, whole(phases, flag), mean=parse_duration(mean, flag))
        case "fixed" | "deterministic":
            return _built(flag, bq.Deterministic, parse_duration(arguments, flag))
        case "empirical" if "=" in arguments:
            weights = table(arguments, flag, parse_duration, number)
            return _built(flag, bq.Empirical, list(weights), list(weights.values()))
        case "empirical":
            return _built(flag, bq.Empirical, listed(arguments, flag, parse_duration))
        case "phase-type":
            parts = matrix(f"[{arguments}]", flag)
            if len(parts) != 2:
                raise ModelError(f"{flag} takes phase-type:[1,0],[[-2,1],[0,-3]]")
            return _built(flag, bq.PhaseType, *parts)
    return _scipy(name, arguments, flag, _number_or_duration)


def time_or_law(text: str, flag: str) -> "float | Law | ScipyDistribution":
    """As `law`, but a bare time means exactly that time."""
    return law(text, flag) if ":" in text else parse_duration(text, flag)


def by_size(text: str, flag: str) -> "bq.BySize":
    """`1=3ms,8=6ms` or `1=exp:3ms,2=exp:4ms`."""
    return bq.BySize(table(text, flag, whole, time_or_law, split=r",(?=\s*\d[\d._eE+]*\s*=)"))


def _built(flag: str, kind: Callable[..., V], *parts: Any, **named: Any) -> V:
    """Several flags take a law, so its refusal has to say which one gave it."""
    try:
        return kind(*parts, **named)
    except ModelError as error:
        raise ModelError(error.message.after(f"{flag}: ")) from None


def _number_or_duration(text: str, flag: str) -> float:
    return parse_duration(text, flag) if text[-1:].isalpha() else number(text, flag)


def _scipy(name: str, arguments: str, flag: str, value: Parser) -> "ScipyDistribution":
    from bulkq.model.foreign import from_spec

    if arguments and "=" not in arguments:
        named = "give a SciPy distribution named parameters, as in geom:p=0.25 or gamma:a=2,scale=5ms"
        raise ModelError(f"{flag}: cannot read {name}:{arguments}", "see --help for the laws", named)
    return _built(flag, from_spec, name, table(arguments, flag, lambda key, _: key, value) if arguments else {})
