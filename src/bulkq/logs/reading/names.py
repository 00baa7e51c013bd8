"""What the name of a column says: whether it is a time, and in which unit."""

import re
import unicodedata

from bulkq.errors import ModelError
from bulkq.units import parse_duration

_TIME = re.compile(r"time|date|arriv|epoch|stamp|zeit|datum|fecha|heure|\b(ts?|when|created|received|at|start|hora)\b")
_SPAN = re.compile(r"servic|serve|respon|wait|laten|durat|delay|process|exec|took|inter ?arriv|gap|delta|timeout|zone")
_OTHER_SPELLINGS = {"millis": "ms", "micros": "us", "nanos": "ns", "msecs": "ms", "usec": "us", "nsec": "ns"}


def words(name: str) -> list[str]:
    """`latencyMs`, `LATENCY_MS` and `Latency (ms)` all give latency, ms."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def names_span(name: str) -> bool:
    """Whether this sounds like a length of time, and not a moment."""
    return bool(_SPAN.search(" ".join(words(name))))


def names_time(name: str) -> bool:
    parts = words(name)
    return bool(_TIME.search(" ".join(parts)) or (len(parts) == 1 and len(name) > 1 and unit_in(name)))


def unit_seconds(unit: str) -> float | None:
    unit = unit.strip().lower()
    try:
        return parse_duration(f"1{_OTHER_SPELLINGS.get(unit, unit)}", "unit") if unit.isalpha() else None
    except ModelError:
        return None


def unit_in(name: str) -> float | None:
    """The seconds in the unit that ends a name, or that stands in brackets in it."""
    bracketed = [word for inside in re.findall(r"[(\[]([^)\]]*)", name) for word in words(inside)[-1:]]
    # Outside brackets, min may be a minimum, and a lone letter anything.
    loose = [word for word in words(name)[-1:] if word not in ("min", "m", "d", "w", "day", "week")]
    return next((seconds for word in (*bracketed, *loose) if (seconds := unit_seconds(word))), None)
