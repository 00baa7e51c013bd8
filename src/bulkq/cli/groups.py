"""How flags are declared: in groups that commands share, with numbers read and files checked in one place."""

import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from bulkq.cli.file_flags import Reads, Writes, check_files
from bulkq.model.values import Parser, number, whole

_NUMBERS: dict[Any, Parser] = {int: whole, int | None: whole, float: number, float | None: number}


def flag(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False)


def spelled(name: str) -> str:
    return "--" + name.replace("_", "-")


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass parameter of `command` as one flag for each of its fields.

    A flag is `Annotated[type, option, *marks]`. A path must be marked `Reads` or `Writes`. A function among the marks
    reads the text of the flag; numbers have one by default, since Typer would refuse 1e3.
    """
    groups: dict[str, type] = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        kind = parameter.annotation
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            groups[name] = kind
            flat += inspect.signature(kind).parameters.values()
        else:
            flat.append(parameter)

    parsers: dict[str, Parser] = {}
    roles: dict[str, tuple[str, Reads | Writes]] = {}
    for place, parameter in enumerate(flat):
        name, default = parameter.name, parameter.default
        kind, option, *marks = get_args(parameter.annotation)
        # In `Annotated`, `default` is the first spelling of an option. Without one, Typer 0.27 spells it --RATE.
        if isinstance(option, typer.models.OptionInfo) and not isinstance(option.default, str):
            option.default = spelled(name)
        if role := next((mark for mark in marks if isinstance(mark, Reads | Writes)), None):
            roles[name] = option.default if isinstance(option.default, str) else option.metavar, role
        elif _holds_paths(kind):
            raise TypeError(f"{name} of {command.__name__} names a file: mark it Reads() or Writes()")
        if parser := next(filter(callable, marks), _NUMBERS.get(kind)):
            parsers[name], kind, default = parser, str | None, None if default is None else str(default)
        flat[place] = parameter.replace(
            kind=inspect.Parameter.KEYWORD_ONLY, annotation=Annotated[kind, option], default=default
        )

    def run(**values: Any) -> None:
        check_files(roles, values)
        values |= {
            name: read(values[name], spelled(name)) for name, read in parsers.items() if values[name] is not None
        }
        built = {
            name: kind(**{field.name: values.pop(field.name) for field in dataclasses.fields(kind)})
            for name, kind in groups.items()
        }
        command(**built, **values)

    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    run.__dict__["__signature__"] = inspect.Signature(flat)
    return run


def _holds_paths(kind: Any) -> bool:
    return kind is Path or any(map(_holds_paths, get_args(kind)))
