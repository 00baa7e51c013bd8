"""Read a CSV log."""

import os
import re
from pathlib import Path

import numpy as np
import polars as pl

from bulkq.errors import LogError, ModelError
from bulkq.logs.log import Log
from bulkq.units import parse_duration

_TIME_NAME = re.compile(r"time|date|arriv|epoch|^ts?$|_at$", re.IGNORECASE)
# Year first only: 03/04/2024 could be either of two days.
_ISO_DATE = r"^\d{4}-\d\d-\d\d"
# Seconds since 1970 from 2001 to 2100: in smaller units too, the size gives the unit away.
_EPOCH_RANGE = (1e9, 4.1e9)
_SAMPLE_ROWS = 100


def read_log(
    path: str | os.PathLike[str],
    time: str | None = None,
    size: str | None = None,
    service: str | None = None,
    unit: str | None = None,
) -> Log:
    """Read a CSV file with a header. Rows that share a time are one batch.

    `time`, `size` and `service` name columns. The time column is found if it is not named, and
    holds ISO dates or numbers. A row is one customer unless `size` is given. `unit`, such as
    "ms", is the unit of bare numbers.
    """
    file = Path(path)
    if not file.is_file():
        raise LogError(f"there is no file {file}")
    seconds = None if unit is None else _unit_seconds(unit)
    try:
        table = pl.scan_csv(file, infer_schema=False, glob=False)
        sample = table.head(_SAMPLE_ROWS).collect()
        if sample.is_empty():
            raise LogError(f"{file} has no rows under its header")
        time = _find_time(sample) if time is None else _find(sample, time)
        size, service = (None if name is None else _find(sample, name) for name in (size, service))
        rows = table.select(list({time, size or time, service or time})).collect()
    except pl.exceptions.PolarsError as error:
        raise LogError(f"{file} is not a clean CSV file: {str(error).splitlines()[0]}") from None

    ticks, tick_seconds = _ticks(rows[time], seconds)
    order = np.argsort(ticks, kind="stable")
    ticks = ticks[order]
    starts = np.flatnonzero(np.r_[True, ticks[1:] != ticks[:-1]])
    counts = np.ones(len(ticks), np.int64) if size is None else _sizes(rows[size])[order]
    return Log(
        # Subtract whole ticks first: a float cannot hold nanoseconds since 1970.
        times=_in_seconds(ticks[starts] - ticks[0], tick_seconds),
        sizes=np.add.reduceat(counts, starts),
        service_times=None if service is None else _durations(rows[service], seconds)[order],
        time_column=time,
    )


def _unit_seconds(unit: str) -> float:
    try:
        if unit.isalpha():
            return parse_duration(f"1{unit}", "unit")
    except ModelError:
        pass
    raise LogError(f"unit must be a unit of time such as s, ms or h, not {unit!r}")


def _find(sample: pl.DataFrame, name: str) -> str:
    if name in sample.columns:
        return name
    for column in sample.columns:
        if column.strip().lower() == name.lower():
            return column
    raise LogError(f"the log has no column {name!r}: its columns are {_names(sample.columns)}")


def _find_time(sample: pl.DataFrame) -> str:
    found = [column.name for column in sample if _holds_dates(column)]
    found = found or [name for name in sample.columns if _TIME_NAME.search(name)]
    if len(found) == 1:
        return found[0]
    cause = "several columns could be the time" if found else "no column looks like a time"
    names = _names(found or sample.columns)
    raise LogError(f"{cause} ({names}): choose one with time= or --time-column")


def _names(columns: list[str]) -> str:
    return ", ".join(map(repr, columns[:12])) + (", ..." if len(columns) > 12 else "")


def _holds_dates(column: pl.Series) -> bool:
    return bool(column.head(_SAMPLE_ROWS).str.strip_chars().str.contains(_ISO_DATE).any())


def _require(valid: pl.Series, column: pl.Series, wanted: str) -> None:
    bad = (~valid.fill_null(False)).arg_true()
    if len(bad):
        raise LogError(
            f"column {column.name!r} must hold {wanted}, but row {bad[0] + 2} has "
            f"{(column[bad[0]] or '')[:40]!r} ({len(bad):,} of {len(column):,} rows are bad)"
        )


def _numbers(column: pl.Series, wanted: str) -> pl.Series:
    text = column.str.strip_chars()
    numbers = text.cast(pl.Int64, strict=False)
    if numbers.has_nulls():
        numbers = text.cast(pl.Float64, strict=False)
        _require(numbers.is_finite(), column, wanted)
    return numbers


def _ticks(column: pl.Series, seconds: float | None) -> tuple[np.ndarray, float]:
    """The times as numbers, and the seconds in one of their units."""
    if _holds_dates(column):
        text = column.str.strip_chars()
        dates = text.str.to_datetime(time_unit="ns", time_zone="UTC", strict=False)
        _require(dates.is_not_null(), column, "ISO times in one format")
        return dates.to_physical().to_numpy(), 1e-9
    ticks = _numbers(column, "numbers, or ISO times such as 2024-03-04 09:30:00").to_numpy()
    if seconds is not None:
        return ticks, seconds
    for tick in (1.0, 1e-3, 1e-6, 1e-9):
        if _EPOCH_RANGE[0] <= ticks.min() * tick and ticks.max() * tick <= _EPOCH_RANGE[1]:
            return ticks, tick
    raise _no_unit(column)


def _in_seconds(ticks: np.ndarray, seconds: float) -> np.ndarray:
    # 1e9 is exact as a float and 1e-9 is not, so dividing keeps whole seconds whole.
    return np.asarray(ticks / round(1 / seconds) if seconds < 1 else ticks * float(seconds))


def _no_unit(column: pl.Series) -> LogError:
    return LogError(
        f"column {column.name!r} holds bare numbers: give their unit (s, ms, ...) with unit= or --time-unit"
    )


def _sizes(column: pl.Series) -> np.ndarray:
    wanted = "whole batch sizes from 1 to a billion"
    sizes = _numbers(column, wanted)
    _require(sizes.is_between(1, 10**9) & (sizes % 1 == 0), column, wanted)
    return sizes.cast(pl.Int64).to_numpy()


def _durations(column: pl.Series, seconds: float | None) -> np.ndarray:
    wanted = "service times of 0 or more"
    durations = _numbers(column, wanted)
    _require(durations >= 0, column, wanted)
    if seconds is None:
        raise _no_unit(column)
    return _in_seconds(durations.to_numpy(), seconds)
