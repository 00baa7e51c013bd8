"""Results as rows, for a terminal, a notebook and a data frame."""

import math
import unicodedata
from collections.abc import Callable, Sequence
from html import escape
from itertools import starmap
from typing import TYPE_CHECKING, Any

from bulkq.errors import LimitError, UnsupportedError

if TYPE_CHECKING:
    import polars as pl

Row = dict[str, Any]
_PERCENTILES = (50, 90, 95, 99)
_MOST_ROWS = 24


def statistics(value: Any) -> Row:
    """Those of a distribution. A plain number counts as its own mean."""
    if hasattr(value, "interval"):
        return _simulated(value)
    if not hasattr(value, "ppf"):
        return {"mean": float(value)}
    levels = {f"p{level:.12g}": value.ppf(level / 100) for level in _PERCENTILES}
    figures = {"mean": value.mean(), "std": value.std(), **levels, "error": value.error}
    # Under "any", an exact law may have had one of its figures simulated.
    return {name: figure if hasattr(figure, "interval") else float(figure) for name, figure in figures.items()}


def _simulated(value: Any) -> Row:
    """As `statistics`, with figures that keep their intervals, all from one run."""
    if not hasattr(value, "ppf"):
        return {"mean": value, "method": value.method}
    law = value._glance()
    levels = {f"p{level:.12g}": law._estimate("ppf", level / 100) for level in _PERCENTILES}
    return {
        "mean": law._estimate("mean"),
        "std": law._estimate("std"),
        **levels,
        "error": law.error,
        "method": law.method,
    }


def with_interval(figure: Any, write: Callable[[float], str] = "{:.4g}".format) -> str:
    """A simulated figure and the longer arm of its 95% interval, or its upper limit if it was too rare to be seen."""
    if (figure := figure.never_zero()).at_most:
        return f"< {write(float(f'{figure:.2g}'))}"
    exact = figure.error <= 1e-8 * figure
    return write(figure) if exact else f"{write(figure)} ± {write(float(f'{figure.error:.2g}'))}"


def _with_ends(row: Row) -> Row:
    """With plain floats, and two more columns for the interval of each simulated figure."""
    plain: Row = {}
    for name, value in row.items():
        plain[name] = float(value) if isinstance(value, float) else value
        if hasattr(value, "interval"):
            plain[f"{name}_low"], plain[f"{name}_high"] = value.interval()
    return plain


def _width(text: str) -> int:
    """In a terminal, an accent takes no column and an ideograph takes two."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)


def grid(rows: Sequence[Sequence[str]]) -> str:
    """Align rows: labels in the first column to the left, figures to the right."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(place: int, cell: str) -> str:
        gap = " " * (widths[place] - _width(cell))
        return gap + cell if place else cell + gap

    return "\n".join("  ".join(["", *starmap(padded, enumerate(row))]).rstrip() for row in rows)


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header. Every cell stays text."""
    tags = ["th" if any(rows[0][1:]) else "td", *["td"] * (len(rows) - 1)]
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(tags, rows, strict=True)
        if any(row)
    )
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _cell(name: str, value: Any) -> str:
    if hasattr(value, "interval"):
        return with_interval(value)
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return "-" if math.isnan(value) else f"{value:.0e}" if name == "error" else f"{value:.6g}"


class Tabular:
    """Gives `print`, IPython and Jupyter a table. `repr` stays short, as a table may have to solve for its figures."""

    def _table_title(self) -> str:
        raise NotImplementedError

    def _table_rows(self, brief: bool) -> list[Row]:
        """With `brief`, as few as a reader wants to see."""
        raise NotImplementedError

    def _table_cells(self) -> list[list[str]]:
        try:
            rows = self._table_rows(brief=True)
        except (LimitError, UnsupportedError) as error:
            rows = [{"not shown": str(error)}]
        names = list(dict.fromkeys(name for row in rows for name in row))
        return [names, *([_cell(name, row.get(name)) for name in names] for row in rows)]

    def __str__(self) -> str:
        return f"{self._table_title()}\n{grid(self._table_cells())}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f"<div><p>{escape(self._table_title())}</p>{html_table(self._table_cells())}</div>"

    def to_frame(self) -> "pl.DataFrame":
        """The table as a Polars frame, with no row left out."""
        import polars as pl

        return pl.DataFrame(list(map(_with_ends, self._table_rows(brief=False))), infer_schema_length=None)


def places(count: int, brief: bool) -> Sequence[int]:
    """Which of so many points to show."""
    if not brief or count <= _MOST_ROWS:
        return range(count)
    return [round(index * (count - 1) / 10) for index in range(11)]
