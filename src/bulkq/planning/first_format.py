"""How a checkpoint of format 1 names its sweep, and which of its rows that name does not vouch for."""

import hashlib
import json
from collections.abc import Collection, Sequence
from typing import Any

from bulkq.errors import ModelError
from bulkq.model.plain import from_plain, to_plain
from bulkq.model.queue import Queue
from bulkq.planning.judging import Judge
from bulkq.planning.points import Points, shown

_SAMPLE = 8
_PARTS = ("arrivals", "service", "servers", "batching", "buffer", "admission", "catastrophe_rate", "rule", "laws")


def _described(value: Any) -> Any:
    if isinstance(value, Queue):
        try:
            return to_plain(value)
        except ModelError:
            return [_described(getattr(value, name)) for name in _PARTS]
    return repr(getattr(value, "__dict__", None) if hasattr(value, "weights") else shown([value])[0])


def first_fingerprint(queue: Queue | None, metrics: Sequence[str], search: Any, judge: Judge, points: Points) -> str:
    """Saved files hold it, so it must not change. It rests on reprs, which many laws share."""
    parts = [_described(queue), metrics, search, *judge.options]
    parts += [[name, *map(_described, points.columns[name])] for name in points.settings]
    digest = hashlib.sha256(json.dumps(parts, default=str, skipkeys=True).encode())
    digest.update(b"" if judge.log is None else judge.log.times.tobytes() + judge.log.sizes.tobytes())
    return digest.hexdigest()


def doubtful(queue: Queue | None, points: Points, places: Collection[int]) -> list[int]:
    """Those of `places` to compute again: one for each cell that is no number or text, and a spread of the others.

    None is such a cell, as it is a value in a grid and a gap in a table.
    """
    ordered = sorted(places)
    cells = ((name, points.columns[name][place], place) for name in points.settings for place in ordered)
    found = {(name, id(cell)): place for name, cell, place in cells if not isinstance(cell, str | int | float)}
    if not ordered or (not found and _spelled_out(queue)):
        return []
    return sorted({*found.values(), *(ordered[(len(ordered) - 1) * step // (_SAMPLE - 1)] for step in range(_SAMPLE))})


def _spelled_out(queue: Queue | None) -> bool:
    try:
        return queue is None or from_plain(to_plain(queue)) == queue
    except ModelError:
        return False
