"""The finished rows of a sweep, kept as they come, one JSON text a line after a header."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from bulkq.errors import BulkqError
from bulkq.files import write_atomically

_FORMAT = 1


class Checkpoint:
    """`rows` are those kept so far by the sweep that has this `fingerprint`. With no `path`, nothing is kept."""

    def __init__(self, path: str | os.PathLike[str] | None, fingerprint: str) -> None:
        self.path = None if path is None else Path(path)
        self.rows: dict[int, dict[str, Any]] = {}
        if self.path is None:
            return
        header = json.dumps({"format": _FORMAT, "sweep": fingerprint})
        lines = self.path.read_text("utf-8", "replace").splitlines() if self.path.exists() else []
        if lines and lines[0] != header:
            raise BulkqError(f"{self.path} is not the checkpoint of this sweep: delete it, or name another file")
        for line in lines[1:]:
            with suppress(ValueError, TypeError):  # A line that a kill cut short.
                place, row = json.loads(line)
                self.rows[place] = row
        write_atomically(self.path, header + "\n" + _lines(list(self.rows.items())))

    def add(self, rows: list[tuple[int, dict[str, Any]]]) -> None:
        """Rows that failed are not written, so that a later run, perhaps with higher limits, tries them again."""
        self.rows.update(rows)
        if self.path is not None:
            with self.path.open("a", encoding="utf-8") as stream:
                stream.write(_lines([(place, row) for place, row in rows if not row.get("reason")]))


def _lines(rows: list[tuple[int, dict[str, Any]]]) -> str:
    return "".join(json.dumps(row) + "\n" for row in rows)
