"""A short cut for flags whose values need no checking.

Recent releases of Typer load Pydantic to convert any value at all, which takes longer than a small solve.
"""

import os
from pathlib import Path
from typing import Any


def take_plain_values(command: Any, parent: Any = None) -> None:
    """Convert plain values of the command's flags directly. Typer keeps the rest, and so words every complaint."""
    context = command.context_class(command, parent=parent, **command.context_settings)
    for parameter in command.get_params(context):
        described = getattr(parameter, "type_descriptor", None)
        if described and hasattr(parameter, "get_runtime_param") and not getattr(described, "is_ranged", True):
            parameter.get_runtime_param = _Converter(described.annotation, parameter.get_runtime_param)
    for inner in getattr(command, "commands", {}).values():
        take_plain_values(inner, context)


class _Converter:
    def __init__(self, kind: Any, usual: Any) -> None:
        self._kind, self._usual = kind, usual

    def __call__(self) -> "_Converter":
        return self

    def __getattr__(self, name: str) -> Any:
        return getattr(self._usual(), name)

    def coerce(self, value: Any, param: Any, **options: Any) -> Any:
        kind = self._kind
        if value is None:
            return () if param.multiple or param.nargs == -1 else None
        if kind in (str, bool) and type(value) is kind:
            return value
        if kind is Path and isinstance(value, str) and os.path.isfile(value) and os.access(value, os.R_OK):
            return Path(value)
        return self._usual().coerce(value, param=param, **options)
