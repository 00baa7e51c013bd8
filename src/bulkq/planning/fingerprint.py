"""A digest of data and models that is the same for equal ones in any process, and differs for any others."""

import hashlib
import json
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from bulkq.model.foreign import Foreign, is_scipy
from bulkq.model.laws import Law

# Sixteen to an octave about 1, and then far out both ways. They are exact, so the same on every processor.
_PROBES = np.append(np.ldexp(np.arange(33, 65, 2) / 32, np.arange(-8, 8)[:, None]), np.ldexp(1.0, np.arange(-40, 40)))


def fingerprint(value: Any) -> str:
    """Saved checkpoints hold it, so it must stay the same from release to release."""
    known: dict[int, tuple[Any, str]] = {}  # The points of a grid share their laws. Holding one keeps its id unique.

    def plain(part: Any) -> Any:
        if part is None or isinstance(part, str | int | float):
            return part
        if isinstance(part, list | tuple | range):
            return [plain(item) for item in part]
        if isinstance(part, np.ndarray | np.generic) and part.dtype.kind in "biuf":
            return part.tolist()
        if isinstance(part, np.ndarray) and part.ndim:
            return plain(list(part))
        if hasattr(part, "items"):  # A mapping, or a pandas Series.
            return {"table": sorted(([plain(key), plain(item)] for key, item in part.items()), key=json.dumps)}
        if isinstance(part, Real) and not isinstance(part, np.generic):
            return int(part) if isinstance(part, Integral) else float(part)
        if id(part) not in known:
            known[id(part)] = part, _digest(plain(_contents(part)))
        return {"object": known[id(part)][1]}

    return _digest(plain(value))


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()


def _contents(part: Any) -> Any:
    """What makes an object what it is. Never its repr, which rounds and shortens, nor what it has cached."""
    if isinstance(part, Foreign):
        return _foreign(part)
    if is_scipy(part):
        try:
            return _foreign(Foreign(part, "a law"))
        except ValueError:  # Its rows will fail, and failed rows are not kept.
            return None
    contents: list[Any] = [type(part).__name__]
    if is_dataclass(part):  # Defaults are left out, so that a field added later changes nothing.
        values = ((field, getattr(part, field.name)) for field in fields(part))
        contents.append({field.name: value for field, value in values if not _same(value, field.default)})
    elif not isinstance(part, Law):
        contents.append(str(part))
    if isinstance(part, Law) and not type(part).__module__.startswith("bulkq."):
        contents += [part.mean, part.moment(2), part.sf(part.mean * _PROBES)]
    return contents


def _same(value: Any, default: Any) -> bool:
    return type(value) is type(default) and bool(value == default)


def _foreign(law: Foreign) -> Any:
    """A law with no name may be any code, so it is known by its tables and by what it computes."""
    if law.spec is not None:
        return [law.spec, law.low, law.high]
    source, mean = law.source, float(law.call("moment", 1))
    if law.classic:
        tables = {name: value for name, value in vars(source.dist).items() if isinstance(value, np.ndarray)}
        given = [type(source.dist).__name__, source.args, source.kwds, tables]
    else:
        given = [law.sample(np.random.default_rng(0), 16)]
    beyond = (mean - law.low) * _PROBES
    heights = law.call("pmf", law.low + np.floor(beyond)) if law.discrete else law.call("pdf", law.low + beyond)
    return [*given, law.low, law.high, mean, law.call("moment", 2), heights]
