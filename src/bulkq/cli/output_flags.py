"""The flags that choose how a command prints, and checks on the files it writes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from bulkq.errors import BulkqError

PICTURES = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class OutputFlags:
    """Take this as a parameter of a command to give it --json and --csv."""

    json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV, not a table.")] = False

    def __post_init__(self) -> None:
        if self.json and self.csv:
            raise BulkqError("--json and --csv both choose the output: keep one")

    @property
    def style(self) -> Literal["json", "csv", "table"]:
        return "json" if self.json else "csv" if self.csv else "table"


@dataclass(frozen=True)
class PageFlags(OutputFlags):
    """The same, and --report."""

    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a self-contained .html page.", show_default=False)
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.report is not None:
            check_target(self.report, "--report", (".html", ".htm"))

    def write(self, report: Any, description: dict[str, str] | None = None) -> None:
        if self.report is not None:
            from bulkq.report.page import write_page

            write_page(report, self.report, description)


def check_target(path: Path, flag: str, suffixes: tuple[str, ...]) -> None:
    """Refuse a file that cannot be written before the work starts, not after."""
    if path.suffix.lower() not in suffixes:
        raise BulkqError(f"{flag} {path}: the name must end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise BulkqError(f"{flag} {path}: there is no folder {path.parent}")
