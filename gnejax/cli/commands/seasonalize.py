"""`gnejax seasonalize`."""

import enum
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import gnejax as gx
from gnejax import market as tool
from gnejax.cli.shared import (
    DecimalOption,
    ForceOption,
    Format,
    OutOption,
    ProgressOption,
    SemicolonsOption,
    announce,
    option,
    reporting,
)
from gnejax.games.seasonal import HIGH, LOW, REDUCTION, brazil_2020_published
from gnejax.market.example import example_files
from gnejax.market.writing.export import as_json
from gnejax.market.writing.results import RESULT_FILES
from gnejax.market.writing.terminal import show
from gnejax.reports.export import as_csv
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


def seasonalize(
    periods: Annotated[
        Path | None, typer.Argument(help="CSV or xlsx: period, hours, generation, price_<name>.")
    ] = None,
    players: Annotated[
        Path | None, typer.Argument(help="CSV or xlsx: player, submarket, physical_guarantee.")
    ] = None,
    prices: Annotated[
        list[Path] | None, option("Input", "A CCEE hourly or daily price file. May be repeated.")
    ] = None,
    price_year: Annotated[
        int | None, option("Input", "The year to take from the price files.", min=1900)
    ] = None,
    decimal: DecimalOption = None,
    low: Annotated[float, option("Rules", "Least allocation, times the guarantee.")] = LOW,
    high: Annotated[float, option("Rules", "Greatest allocation, times the guarantee.")] = HIGH,
    reduction: Annotated[float, option("Rules", "The flat reference's reduction.")] = REDUCTION,
    hour_weighted: Annotated[
        bool, option("Rules", "Weigh the budget by hours.", "--hour-weighted")
    ] = False,
    respond: Annotated[
        str | None, option("Best response", "The one genco that decides.", metavar="GENCO")
    ] = None,
    others: Annotated[
        Path | None, option("Best response", "The allocations that it expects from the others.")
    ] = None,
    method: Annotated[
        _Method | None,
        option(
            "Solver", f"{', '.join(_METHODS)}. By default auto; lp with no files.", metavar="NAME"
        ),
    ] = None,
    starts: Annotated[int | None, option("Solver", "Random starts to compare.", min=1)] = None,
    seed: Annotated[int, option("Solver", "Seeds the starts.", min=0)] = 0,
    max_steps: Annotated[int | None, option("Solver", "Most steps of a solve.", min=1)] = None,
    output: Annotated[
        Format, option("Output", "What to print. csv is the allocation alone.", "--format")
    ] = Format.table,
    out: OutOption = None,
    force: ForceOption = False,
    semicolons: SemicolonsOption = False,
    progress: ProgressOption = None,
) -> None:
    """Find how each genco should spread its guarantee.

    With no files, solve the 2020 market by the paper's algorithm.
    """
    with reporting(stages=progress is not False):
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
            announce(tool.write_results(study, out, force=force, semicolons=semicolons))
        if output == Format.csv:
            typer.echo(as_csv(study.allocation, semicolons).encode(), nl=False)
        elif output == Format.json:
            typer.echo(as_json(study), nl=False)
        else:
            changed = periods or prices or others or hour_weighted or (low, high) != (LOW, HIGH)
            show(study, [] if changed else [_against_the_paper(study)])
        if study.failures:
            raise tool.SolveError("\n".join(study.failures))


def _against_the_paper(study: tool.Study) -> str:
    published = brazil_2020_published()
    distance = np.abs(study.solution.x - published)
    return (
        f"Distance from the paper's Table 2: at most {(distance / published).max():.3%} "
        f"of any entry, and {distance.max():.1f} in absolute terms."
    )
