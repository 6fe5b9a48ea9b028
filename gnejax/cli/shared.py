"""What the commands share: options, messages on standard error, and exit codes."""

import contextlib
import enum
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from gnejax.tables.errors import InputError, SolveError

Format = enum.StrEnum("Format", ["table", "csv", "json"])
DecimalMark = enum.StrEnum("DecimalMark", ["point", "comma"])


def option(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


DecimalOption = Annotated[
    DecimalMark | None, option("Input", "The decimal mark, where a file does not show it.")
]
OutOption = Annotated[Path | None, option("Output", "A folder for CSV, JSON and the report.")]
ForceOption = Annotated[bool, option("Output", "Replace earlier results.", "--force")]
SemicolonsOption = Annotated[
    bool, option("Output", "Write CSV with ; and decimal commas.", "--semicolons")
]
ProgressOption = Annotated[
    bool | None, option("Output", "Always draw progress bars, or show no progress at all.")
]


def announce(paths: Sequence[Path]) -> None:
    """Say what was written. The report is the last of `paths`."""
    typer.echo(f"Wrote {len(paths)} files. The report is {paths[-1]}", err=True)


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        form = "warning: {}" if record.levelno >= logging.WARNING else "{}..."
        typer.echo(form.format(record.getMessage()), err=True)


@contextlib.contextmanager
def reporting(stages: bool) -> Iterator[None]:
    """Show warnings and stages on standard error, and turn failures into exit codes."""
    log, handler = logging.getLogger("gnejax"), _ToStandardError()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO if stages else logging.WARNING)
    try:
        yield
    except (InputError, SolveError, MemoryError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
