"""The `gnejax` command. It exits with 1 if a solve fails, and with 2 if the input is wrong."""

import contextlib
import enum
import logging
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

import gnejax as gx
from gnejax import market as tool
from gnejax.drivers.doctor import diagnose
from gnejax.games.seasonal import HIGH, LOW, REDUCTION, brazil_2020_published
from gnejax.market.example import example_files
from gnejax.market.writing.export import as_csv, as_json
from gnejax.market.writing.results import RESULT_FILES
from gnejax.market.writing.terminal import show
from gnejax.tables.files import check_free

_METHODS = {
    "auto": gx.Auto(),
    "lp": gx.EGNE(direction="lp"),
    "cone": gx.EGNE(direction="cone"),
    "newton": gx.Newton(),
    "rosen": gx.Rosen(),
    "relaxation": gx.Relaxation(),
    "best-response": gx.BestResponse(),
}
_Method = enum.StrEnum("_Method", list(_METHODS))  # type: ignore[misc]
_Format = enum.StrEnum("_Format", ["table", "csv", "json"])
_Decimal = enum.StrEnum("_Decimal", ["point", "comma"])

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _option(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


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
    """Equilibria of the seasonalization game of Brazil's hydro pool."""
    if context.invoked_subcommand != "doctor":  # It reports what a user's own script would get.
        jax.config.update("jax_enable_x64", True)


@app.command()
def seasonalize(
    periods: Annotated[
        Path | None, typer.Argument(help="CSV or xlsx: period, hours, generation, price_<name>.")
    ] = None,
    players: Annotated[
        Path | None, typer.Argument(help="CSV or xlsx: player, submarket, physical_guarantee.")
    ] = None,
    prices: Annotated[
        list[Path] | None, _option("Input", "A CCEE hourly or daily price file. May be repeated.")
    ] = None,
    price_year: Annotated[
        int | None, _option("Input", "The year to take from the price files.", min=1900)
    ] = None,
    decimal: Annotated[
        _Decimal | None, _option("Input", "The decimal mark, where a file does not show it.")
    ] = None,
    low: Annotated[float, _option("Rules", "Least allocation, times the guarantee.")] = LOW,
    high: Annotated[float, _option("Rules", "Greatest allocation, times the guarantee.")] = HIGH,
    reduction: Annotated[float, _option("Rules", "The flat reference's reduction.")] = REDUCTION,
    hour_weighted: Annotated[
        bool, _option("Rules", "Weigh the budget by hours.", "--hour-weighted")
    ] = False,
    respond: Annotated[
        str | None, _option("Best response", "The one genco that decides.", metavar="GENCO")
    ] = None,
    others: Annotated[
        Path | None, _option("Best response", "The allocations that it expects from the others.")
    ] = None,
    method: Annotated[
        _Method | None,
        _option(
            "Solver", f"{', '.join(_METHODS)}. By default auto; lp with no files.", metavar="NAME"
        ),
    ] = None,
    starts: Annotated[int | None, _option("Solver", "Random starts to compare.", min=1)] = None,
    seed: Annotated[int, _option("Solver", "Seeds the starts.", min=0)] = 0,
    max_steps: Annotated[int | None, _option("Solver", "Most steps of a solve.", min=1)] = None,
    output: Annotated[
        _Format, _option("Output", "What to print. csv is the allocation alone.", "--format")
    ] = _Format.table,
    out: Annotated[Path | None, _option("Output", "A folder for CSV, JSON and the report.")] = None,
    force: Annotated[bool, _option("Output", "Replace earlier results.", "--force")] = False,
    semicolons: Annotated[
        bool, _option("Output", "Write CSV with ; and decimal commas.", "--semicolons")
    ] = False,
    progress: Annotated[
        bool | None, _option("Output", "Always draw progress bars, or show no progress at all.")
    ] = None,
) -> None:
    """Find how each genco should spread its guarantee.

    With no files, solve the 2020 market by the paper's algorithm.
    """
    with _reporting(stages=progress is not False):
        if periods and not players:
            raise tool.InputError("Give both PERIODS and PLAYERS. `gnejax template` writes a pair.")
        if (respond is None) != (others is None):
            raise tool.InputError("--respond GENCO and --others FILE go together.")
        if out:
            check_free(out, RESULT_FILES, force)
        mark: Any = decimal and decimal.value
        market = tool.read_market(
            *((periods, players) if periods and players else example_files()),
            prices=prices or (),
            price_year=price_year,
            low=low,
            high=high,
            reduction=reduction,
            hour_weighted=hour_weighted,
            decimal=mark,
        )
        if respond is not None and others:
            market = tool.read_others(market, respond, others, decimal=mark)
        study = tool.seasonalize(
            market,
            method=_METHODS[method or ("auto" if periods else "lp")],
            starts=starts,
            seed=seed,
            max_steps=max_steps,
            progress=progress,
        )
        if out:
            paths = tool.write_results(study, out, force=force, semicolons=semicolons)
            typer.echo(f"Wrote {len(paths)} files. The report is {paths[-1]}", err=True)
        if output == _Format.csv:
            typer.echo(as_csv(study.allocation, semicolons).encode(), nl=False)
        elif output == _Format.json:
            typer.echo(as_json(study), nl=False)
        else:
            changed = periods or prices or others or hour_weighted or (low, high) != (LOW, HIGH)
            show(study, [] if changed else [_against_the_paper(study)])
        if study.failures:
            raise tool.SolveError("\n".join(study.failures))


@app.command()
def template(
    directory: Annotated[Path, typer.Argument(help="Where to write them.")] = Path(),
    force: Annotated[bool, typer.Option("--force", help="Replace existing files.")] = False,
) -> None:
    """Write the 2020 market's files, to fill with your own numbers."""
    with _reporting(stages=False):
        for path in tool.write_template(directory, force=force):
            typer.echo(path)


@app.command()
def doctor() -> None:
    """Show the versions, devices and precision, and whether CPU kernels are active."""
    findings = diagnose()
    width = max(map(len, findings))
    for topic, finding in findings.items():
        typer.echo(f"{topic:{width}}  {finding}")


def main() -> None:
    """Run the command line. Markets are solved in float64."""
    if hasattr(sys.stdout, "reconfigure"):  # A name must not fail a terminal that cannot show it.
        sys.stdout.reconfigure(errors="replace")
    app(prog_name="gnejax")


def _against_the_paper(study: tool.Study) -> str:
    published = brazil_2020_published()
    distance = np.abs(study.solution.x - published)
    return (
        f"Distance from the paper's Table 2: at most {(distance / published).max():.3%} "
        f"of any entry, and {distance.max():.1f} in absolute terms."
    )


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        form = "warning: {}" if record.levelno >= logging.WARNING else "{}..."
        typer.echo(form.format(record.getMessage()), err=True)


@contextlib.contextmanager
def _reporting(stages: bool) -> Iterator[None]:
    """Show warnings and stages on standard error, and turn failures into exit codes."""
    log, handler = logging.getLogger(tool.__name__), _ToStandardError()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO if stages else logging.WARNING)
    try:
        yield
    except (tool.InputError, tool.SolveError, MemoryError) as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(2 if isinstance(error, tool.InputError) else 1) from None
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
