"""`gnejax template`."""

from pathlib import Path
from typing import Annotated

import typer

from gnejax import grid, market
from gnejax.cli.shared import reporting


def template(
    directory: Annotated[Path, typer.Argument(help="Where to write them.")] = Path(),
    for_grid: Annotated[
        bool, typer.Option("--grid", help="Write the example of `gnejax compete` instead.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace existing files.")] = False,
) -> None:
    """Write the 2020 market's files, or an example grid's, to fill with your own numbers."""
    with reporting(stages=False):
        for path in (grid if for_grid else market).write_template(directory, force=force):
            typer.echo(path)
