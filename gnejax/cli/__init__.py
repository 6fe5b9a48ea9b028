"""The `gnejax` command. It exits with 1 if a solve fails, and with 2 if the input is wrong."""

import atexit
import gc
import sys
from importlib import metadata
from typing import Annotated

import jax
import typer

from gnejax.cli.cache import compilation_cache
from gnejax.cli.commands.compete import compete
from gnejax.cli.commands.doctor import doctor
from gnejax.cli.commands.seasonalize import seasonalize
from gnejax.cli.commands.template import template

_COLLECT_AFTER = 200_000  # New objects. Tracing makes millions that stay alive.

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _command in (seasonalize, compete, template, doctor):
    app.command()(_command)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"gnejax {metadata.version('gnejax')}")
        raise typer.Exit


@app.callback()
def gnejax(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Equilibria of electricity markets: Brazil's hydro pool, and competition on a grid."""
    if context.invoked_subcommand != "doctor":  # It reports what a user's own script would get.
        jax.config.update("jax_enable_x64", True)


def main() -> None:
    """Run the command line. Markets are solved in float64."""
    if hasattr(sys.stdout, "reconfigure"):  # A name must not fail a terminal that cannot show it.
        sys.stdout.reconfigure(errors="replace")
    gc.set_threshold(_COLLECT_AFTER)
    atexit.register(gc.freeze)  # What is left at the end need not be collected.
    with compilation_cache():
        app(prog_name="gnejax")
