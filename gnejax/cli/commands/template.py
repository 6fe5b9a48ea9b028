"""`gnejax template`."""

from pathlib import Path
from typing import Annotated

import typer

from gnejax import market as tool
from gnejax.cli.shared import reporting


def template(
    directory: Annotated[Path, typer.Argument(help="Where to write them.")] = Path(),
    force: Annotated[bool, typer.Option("--force", help="Replace existing files.")] = False,
) -> None:
    """Write the 2020 market's files, to fill with your own numbers."""
    with reporting(stages=False):
        for path in tool.write_template(directory, force=force):
            typer.echo(path)
