"""Text as the command shows it, on a stream of any encoding."""

import sys
import unicodedata
from collections.abc import Sequence
from typing import Any

_PLAIN = {"±": "+/-", "≤": "<=", "≥": ">=", "µ": "u", "μ": "u", "∞": "inf", "−": "-"}


def holds(stream: Any, text: str) -> bool:
    """Whether the encoding of `stream` has every character of `text`."""
    try:
        text.encode(getattr(stream, "encoding", None) or "utf-8")
    except UnicodeError:
        return False
    return True


def legible(text: str, stream: Any) -> str:
    """`text`, with what `stream` lacks spelled in ASCII: a sign as it is typed, anything else by its code."""
    if holds(stream, text):
        return text
    return text.translate({ord(c): _PLAIN.get(c) or ascii(c)[1:-1] for c in set(text) if not holds(stream, c)})


def grid(rows: Sequence[Sequence[str]]) -> str:
    """Align rows as standard output will show them: labels in the first column to the left, figures to the right."""
    columns = []
    for place, column in enumerate(zip(*rows, strict=True)):
        cells = [legible(cell, sys.stdout) for cell in column]
        most = max(map(_width, cells))
        gaps = [" " * (most - _width(cell)) for cell in cells]
        columns.append([gap + cell if place else cell + gap for cell, gap in zip(cells, gaps, strict=True)])
    return "\n".join("  ".join(["", *row]).rstrip() for row in zip(*columns, strict=True))


def _width(text: str) -> int:
    """In a terminal, an accent takes no column and an ideograph takes two."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)


def in_commands(advice: str) -> str:
    """The library's advice, for a user of the command."""
    return advice.replace("simulate()", "bulkq simulate").replace('method="simulation"', "--method simulation")
