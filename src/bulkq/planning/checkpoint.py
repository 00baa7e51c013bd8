"""The finished rows of a sweep, kept as they come, one JSON text a line after a header."""

import json
import math
import os
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bulkq.errors import BulkqError
from bulkq.files import write_atomically
from bulkq.results.tabular import Row

_FORMAT = 2
_START_AGAIN = "delete it, or name another file"
_AGREE = 1e-5  # Methods are refined between releases, so a figure computed again may move this much.
_WIDTHS = 1.5  # Of a 95% interval. Two runs of one length are further apart about once in 30,000.
_BARE = "From an older checkpoint, which has no intervals, and may have 0 for what was too rare to be seen"


@dataclass
class Checkpoint:
    """`rows` are those finished so far, of a sweep of `count` points. With no `file`, they are kept in memory alone.

    `fingerprints` has the sweep's name in each format, and then that of any other sweep whose rows it can take over.
    `rechecked` computes again what format 1 leaves in doubt.
    """

    file: str | os.PathLike[str] | None
    count: int
    fingerprints: Callable[[int], list[str]]
    rechecked: Callable[[list[int]], Iterable[tuple[int, Row]]]

    def __post_init__(self) -> None:
        self.path = None if self.file is None or os.fspath(self.file) == os.devnull else Path(self.file)
        self.rows: dict[int, Row] = {}
        if self.path is None:
            return
        headers = self._headers(_FORMAT)
        if self.path.exists():
            self._read(self.path, headers)
        write_atomically(self.path, headers[0] + _lines(self.rows.items()))

    def _headers(self, version: int) -> list[str]:
        return [json.dumps({"format": version, "sweep": name}) + "\n" for name in self.fingerprints(version)]

    def _read(self, path: Path, headers: list[str]) -> None:
        if not path.is_file():
            raise BulkqError(f"the checkpoint {path} is not a regular file", "name one")
        refusal = f"{path} is not the checkpoint of this sweep"
        with path.open("r+", encoding="utf-8", errors="replace") as stream:  # Fails now if rows could not be added.
            first = stream.readline(len(headers[0]))
            old = first.startswith('{"format": 1,') and first in self._headers(1)
            if first and first not in headers and not old:
                raise BulkqError(refusal, _START_AGAIN)
            for line in stream:
                with suppress(ValueError, TypeError):  # A line that a kill cut short.
                    place, row = json.loads(line)
                    if type(place) is int and 0 <= place < self.count and isinstance(row, dict):
                        self.rows[place] = row
        for place, row in self.rechecked(list(self.rows)) if old else ():
            for name, saved in self.rows[place].items():
                if name not in ("method", "error") and not _agree(saved, row, name):
                    change = f"has {name} = {saved} there, but now gives {row.get(name, row.get('reason'))}"
                    raise BulkqError(f"{refusal}, as point {place + 1} {change}", _START_AGAIN)
        for row in filter(_bare, self.rows.values()):
            row.setdefault("note", _BARE)

    def add(self, rows: list[tuple[int, Row]]) -> None:
        self.rows.update(rows)
        if self.path is not None:
            with self.path.open("a", encoding="utf-8") as stream:
                stream.write(_lines(rows))

    def rescue(self) -> str:
        """Makes sure that the rows outlive a sweep that cannot go on, and says how to resume."""
        if not (count := sum(not row.get("reason") for row in self.rows.values())):
            return "No row was finished"
        kept = f"{count:,} of {self.count:,} rows are finished, and kept in"
        if self.path is not None:
            return f"{kept} {self.path} (run the same sweep to resume)"
        handle, name = tempfile.mkstemp(".jsonl", "bulkq-sweep-")
        os.close(handle)
        write_atomically(name, self._headers(_FORMAT)[0] + _lines(self.rows.items()))
        return f"{kept} {name} (run the same sweep with that as its checkpoint to resume)"


def _agree(saved: Any, row: Row, name: str) -> bool:
    """Whether a fresh `row` bears a saved figure out. A seed need not give the same run in another release."""
    fresh = row.get(name)
    if not (isinstance(saved, float) and isinstance(fresh, float)):
        return bool(saved == fresh)
    width = row.get(f"{name}_high", 0.0) - row.get(f"{name}_low", 0.0)
    near = math.isclose(saved, fresh, rel_tol=_AGREE, abs_tol=max(1e-15, _WIDTHS * width))
    return near or (math.isnan(saved) and math.isnan(fresh))


def _bare(row: Row) -> bool:
    """Whether it was simulated before rows had intervals."""
    return row.get("method") == "simulation" and "error" in row and not any(name.endswith("_low") for name in row)


def _lines(rows: Iterable[tuple[int, Row]]) -> str:
    """Rows that failed are not written, so that a later run, perhaps with higher limits, tries them again."""
    return "".join(json.dumps([place, row]) + "\n" for place, row in rows if not row.get("reason"))
