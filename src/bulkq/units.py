"""Durations and rates written with units. A unit converts to seconds; a bare number is left as it is."""

import math
import re
from fractions import Fraction
from numbers import Real

from bulkq.errors import ModelError

_SPELLINGS = {
    "ns nanosecond nanoseconds": Fraction(1, 10**9),
    "us µs μs microsecond microseconds": Fraction(1, 10**6),
    "ms msec millisecond milliseconds": Fraction(1, 1000),
    "s sec secs second seconds": Fraction(1),
    "m min mins minute minutes": Fraction(60),
    "h hr hrs hour hours": Fraction(3600),
    "d day days": Fraction(86400),
    "w week weeks": Fraction(604800),
}
_SECONDS = {name: seconds for names, seconds in _SPELLINGS.items() for name in names.split()}
_UNITS = "the units are ns, us, ms, s, min, h, d and w"
# The exponent is short so that exact arithmetic on it stays cheap.
_NUMBER = r"(?:\d{1,400}(?:\.\d{0,400})?|\.\d{1,400})(?:[eE][-+]?\d{1,3})?"
_TERM = re.compile(rf"({_NUMBER})\s*([^\W\d_]+)\s*")


def parse_duration(value: object, field: str) -> float:
    """Read a number, or text such as `5ms`, `6 s` or `1h30min`, as seconds."""
    amount = _span(value.strip()) if isinstance(value, str) else value
    return _checked(amount, value, field, "a duration such as 0.5, 5ms or 2h")


def parse_rate(value: object, field: str) -> float:
    """Read a number, or text such as `300/s` or `40/10min`, as a count per second."""
    amount = _frequency(value) if isinstance(value, str) else value
    return _checked(amount, value, field, "a rate such as 0.5, 300/s or 20/min")


def format_duration(seconds: float) -> str:
    """Write seconds to four figures, in the largest unit that they fill."""
    if seconds == 0 or not math.isfinite(seconds):
        return f"{seconds:g} s"
    unit = next((name for name in ("d", "h", "min", "s", "ms", "us") if abs(seconds) >= float(_SECONDS[name])), "ns")
    return f"{seconds / float(_SECONDS[unit]):.4g} {unit}"


def format_rate(per_second: float) -> str:
    """Write a rate to four figures: by the second, or else the minute or the hour that holds at least one."""
    unit = next((name for name in ("s", "min") if not 0 < per_second * _SECONDS[name] < 1), "h")
    count = per_second * float(_SECONDS[unit])
    return f"{count:,.0f}/{unit}" if count >= 1000 else f"{count:.4g}/{unit}"


def _bare(text: str) -> Fraction | None:
    return Fraction(text) if re.fullmatch(rf"[-+]?{_NUMBER}", text) else None


def _span(text: str) -> Fraction | None:
    """Exact, so that `9ms` is the same float as 0.009."""
    if (number := _bare(text)) is not None:
        return number
    sign, position = (-1 if text.startswith("-") else 1), int(text.startswith(("-", "+")))
    total = Fraction(0)
    while (term := _TERM.match(text, position)) and term[2] in _SECONDS:
        total += Fraction(term[1]) * _SECONDS[term[2]]
        position = term.end()
        if position == len(text):
            return sign * total
    return None


def _frequency(text: str) -> Fraction | None:
    above, slash, below = (part.strip() for part in text.partition("/"))
    count = _bare(above)
    if count is None or not slash:
        return count
    span = _SECONDS.get(below) or _span(below)
    return count / span if span else None


def _checked(amount: object, written: object, field: str, expected: str) -> float:
    # A NumPy timedelta counts as a whole number, of ticks of any length.
    if isinstance(amount, bool) or not isinstance(amount, Real) or "timedelta" in type(amount).__name__:
        raise ModelError(f"{field} must be {expected}, not {written!r}; {_UNITS}")
    try:
        number = float(amount)
    except OverflowError:
        number = math.inf
    if not 0 <= number < math.inf:
        raise ModelError(f"{field} must be finite and not negative, not {written!r}")
    return number
