"""Tables of records whose fields are declared by a class, so that kernels, mypy and editors all see the same names."""

from functools import cache
from types import SimpleNamespace
from typing import Annotated, Any, Protocol, TypeVar, cast, get_origin

import numpy as np
from numpy.typing import ArrayLike

R = TypeVar("R")
T = TypeVar("T")  # A field of a generic record: a float in one row, and an array in `columns`.
Index = Annotated[int, "unsigned"]  # Numba then has no negative index to allow for.
_SCALARS: dict[object, type] = {float: np.float64, int: np.int64, bool: np.bool_, Index: np.uint32, T: np.float64}


class Records(Protocol[R]):
    """A NumPy array of records. A row that is read is a view, and a row that is assigned is copied."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int | tuple[int, int], /) -> R: ...
    def __setitem__(self, index: int, row: R, /) -> None: ...


# Outside Numba, this makes fields attributes. None may share a name with one of NumPy's, such as `size` or `mean`.
_Row = type("_Row", (np.void,), {"__getattr__": np.void.__getitem__, "__setattr__": np.void.__setitem__})


@cache
def _dtype(kind: Any) -> np.dtype:
    declared = (get_origin(kind) or kind).__annotations__
    fields = [(name, _SCALARS.get(inner) or _dtype(inner)) for name, inner in declared.items()]
    return np.dtype((_Row, np.dtype(fields, align=True)))


def table(kind: type[R], rows: int | tuple[int, int] = 1) -> Records[R]:
    """Rows of zeros, with the fields that `kind` declares. A field may itself be a record."""
    return cast(Records[R], np.zeros(rows, _dtype(cast(Any, kind))))


def filled(kind: type[R], *fields: ArrayLike) -> Records[R]:
    """A table from the values of each field, in the order declared. They are broadcast together, and flattened."""
    arrays = [array.ravel() for array in np.broadcast_arrays(*fields)]
    rows = np.asarray(table(kind, len(arrays[0])))
    for name, array in zip(rows.dtype.names or (), arrays, strict=True):
        rows[name] = array
    return cast(Records[R], rows)


def doubled(rows: Records[R]) -> Records[R]:
    """The same rows, with as many again of zeros."""
    old = np.asarray(rows)
    new = np.zeros((2 * len(old), *old.shape[1:]), old.dtype)
    new[: len(old)] = old
    return cast(Records[R], new)


def columns(rows: Records[Any], start: int = 0, stop: int | None = None) -> Any:
    """Some rows of a generic record, as an array for each field: annotate it as `Kind[Floats]`."""
    part = np.asarray(rows)[start:stop]
    return SimpleNamespace(**{name: part[name] for name in part.dtype.names or ()})
