"""The points of a sweep: from a grid of settings, a list of them, or a table with one model a row."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import lru_cache
from itertools import islice, product
from numbers import Real
from typing import Any

import numpy as np

from bulkq.errors import LimitError, ModelError
from bulkq.logs.reading import Format, read_table
from bulkq.model import values
from bulkq.model.arrivals import Poisson, Schedule
from bulkq.model.laws import Exponential
from bulkq.model.queue import Queue
from bulkq.planning.settings import ALIASES, SETTINGS, changed, setting_name, spelled
from bulkq.units import parse_duration, parse_rate

MOST_POINTS = 1_000_000
TARGET = "target"
WAYS = {
    "rate": {"arrivals", "arrivals.rate", "arrivals.gap", "arrivals.count", "load"},
    "service": {"service", "service.mean", "service.rate"},
}
_DECIMAL_COMMA = r"^(?![1-9]\d{0,2},\d{3}(?!\d))(\d+),(\d+)(?=[^\d,=]*$)"
_COMMON = ("rate", "batch", "timeout", "max_batch", "clients")  # Aliases that a misspelt column may have meant.
_OWN = {"service_by_size": "service", TARGET: TARGET}


@dataclass(frozen=True)
class Points:
    """`columns` are as the user gave them, and `settings` names those that are settings. Rows come from `lines`."""

    columns: dict[str, list[Any]]
    settings: dict[str, str]
    lines: list[int] | None = None
    notes: list[str] = field(default_factory=list)
    needed: tuple[str, ...] = ()  # The keys of `WAYS` that the model leaves to each point.

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def changes(self, index: int) -> dict[str, Any]:
        """By column. An empty cell of a table changes nothing."""
        cells = {name: self.columns[name][index] for name in self.settings}
        return {name: cell for name, cell in cells.items() if cell is not None or self.lines is None}


def _setting(name: Any) -> str:
    return _OWN.get(spelled(name)) or setting_name(spelled(name))


def _is_setting(name: str) -> bool:
    return spelled(name) in (*_OWN, *SETTINGS, *ALIASES)


def _require_few(count: int) -> None:
    if count > MOST_POINTS:
        cause = f"the sweep has {count:,} points, over the limit of {MOST_POINTS:,}"
        raise LimitError(cause, "split it", "thin the grid")
    if not count:
        raise ModelError("the sweep has no points", "give at least one value for each setting")


def read_points(grid: Any) -> Points:
    if isinstance(grid, Points):
        return grid
    if isinstance(grid, Mapping):
        axes = {str(name): _axis(axis) for name, axis in grid.items()}
        _require_few(math.prod(map(len, axes.values())) if axes else 0)
        rows = product(*(map(_plain, axis) for axis in axes.values()))
        columns = dict(zip(axes, map(list, zip(*rows, strict=True)), strict=True))
        points = Points(columns, {name: _setting(name) for name in columns})
    elif isinstance(grid, list | tuple):
        if not all(isinstance(row, Mapping) for row in grid):
            raise ModelError("a list of points holds a mapping of settings for each, such as {'buffer': 10}")
        names = dict.fromkeys(name for row in grid for name in row)
        _require_few(len(grid) if names else 0)
        columns = {str(name): [_plain(row.get(name)) for row in grid] for name in names}
        points = _rows(columns, list(range(1, len(grid) + 1)))
    else:
        points = _table(grid)
    if len(set(points.settings.values())) < len(points.settings):
        raise ModelError(f"two of {', '.join(points.settings)} are the same setting", "keep one")
    return points


def _axis(axis: Any) -> Any:
    if isinstance(axis, str | Mapping) or not isinstance(axis, Iterable):
        return [axis]
    return axis if hasattr(axis, "__len__") else list(islice(axis, MOST_POINTS + 1))


def _plain(value: Any) -> Any:
    if isinstance(value, np.timedelta64):  # Its item() may be a bare count of nanoseconds.
        return float(value / np.timedelta64(1, "s"))
    return value.item() if getattr(value, "shape", None) == () else value


def _table(given: Any) -> Points:
    table = read_table(given, Format(header=_is_setting))
    cells, lines = table.cells()
    _require_few(len(lines))
    points = _rows(cells.to_dict(as_series=False), lines)
    points.notes.extend(table.notes)
    if table.delimiter == ";":  # Such a spreadsheet writes 2.5 as 2,5. 1,234 might be thousands, and stays.
        for name in points.settings:
            points.columns[name] = [cell and re.sub(_DECIMAL_COMMA, r"\1.\2", cell) for cell in points.columns[name]]
    return points


def _rows(columns: dict[str, list[Any]], lines: list[int]) -> Points:
    """Columns that are no settings are labels, and are passed through."""
    settings, notes = {name: _setting(name) for name in columns if _is_setting(name)}, []
    for name in (name for name in columns if name not in settings):
        if near := get_close_matches(spelled(name), (*SETTINGS, *_COMMON), 1, 0.8):
            notes.append(f"column {name!r} is no setting, so it changes nothing: did you mean {near[0]!r}?")
    if not settings:
        cause = f"none of the columns {list(columns)[:12]} is a setting"
        raise ModelError(cause, "name them rate, service, buffer, ...")
    return Points(columns, settings, lines, notes)


def _truth(text: str, name: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no", "1", "0"):
        raise ModelError(f"{name} must be true or false, not {text!r}")
    return text.lower() in ("true", "yes", "1")


def _rate(text: str, name: str) -> Any:
    return Schedule(rate) if isinstance(rate := values.rate(text, name), dict) else rate


_READERS: dict[str, values.Parser] = {
    "batching.max": values.batch_limit,
    **dict.fromkeys(("batching.min", "replicas", "arrivals.count"), values.whole),
    **dict.fromkeys(("arrivals.p", "load"), values.number),
    **dict.fromkeys(("service.rate", "catastrophe_rate"), parse_rate),
    **dict.fromkeys(("admission", "routing", "batching.timer"), lambda text, _: text.lower()),
    "arrivals.rate": _rate,
    "arrivals.batch": values.batch,
    "service": values.law,
    **dict.fromkeys(("service.mean", "patience.mean"), parse_duration),
    **dict.fromkeys(("arrivals.gap", "arrivals.think"), values.time_or_law),
    "patience": values.or_unlimited(values.time_or_law),
    "servers": values.or_unlimited(values.whole, math.inf),
    "buffer": values.or_unlimited(values.whole),
    "batching.timeout": values.or_unlimited(parse_duration),
    **dict.fromkeys(("batching.join", "batching.split"), _truth),
}


def read_cell(name: str, cell: Any) -> Any:
    """The value of a setting. Text is read as the command's flags are."""
    return _read_text(name, cell) if isinstance(cell, str) else cell


@lru_cache(4096)  # Rows often share a law, and SciPy takes a millisecond to make one.
def _read_text(name: str, cell: str) -> Any:
    read = values.by_size if spelled(name) == "service_by_size" else _READERS.get(_setting(name))
    return cell if read is None else read(cell.strip(), name)


def point_queue(base: Queue | None, needed: Iterable[str], changes: Mapping[str, Any]) -> Queue:
    """The model at one point. With no `base`, the point has to give a rate and a service time."""
    given = {_setting(name): read_cell(name, cell) for name, cell in changes.items() if spelled(name) != TARGET}
    for part in WAYS if base is None else needed:
        if WAYS[part].isdisjoint(given):
            raise ModelError(f"no {part} is given, and there is no model to take it from")
    return changed(base or Queue(Poisson(1.0), Exponential(mean=1.0)), given)


def shown(column: list[Any]) -> list[Any]:
    """A column as a data frame can hold it: all numbers, all truths, or all text."""
    filled = [cell for cell in column if cell is not None]
    kinds = {bool if isinstance(cell, bool) else Real if isinstance(cell, Real) else str for cell in filled}
    if kinds == {bool} or (kinds == {Real} and all(isinstance(cell, int) for cell in filled)):
        return column
    convert = float if kinds == {Real} else _text
    return [None if cell is None else convert(cell) for cell in column]


def _text(cell: Any) -> str:
    if hasattr(cell, "dist"):  # A frozen SciPy law shows only its address.
        return f"{cell.dist.name}({', '.join([*map(str, cell.args), *(f'{k}={v}' for k, v in cell.kwds.items())])})"
    return str(cell)
