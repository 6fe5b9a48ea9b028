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
from gnejax.games.seasonal import BAND, HIGH, LOW, REDUCTION, brazil_2020_published
from gnejax.market.example import example_files
from gnejax.market.reading.profile import PROFILE_YEARS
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
        Path | None, typer.Argument(help="A table of period, generation, price_<name>.")
    ] = None,
    players: Annotated[
        Path | None, typer.Argument(help="A table of player, submarket, physical_guarantee.")
    ] = None,
    prices: Annotated[
        list[Path] | None, option("Input", "A CCEE or NEWAVE file of prices. May be repeated.")
    ] = None,
    price_year: Annotated[
        int | None, option("Input", "The year to take from the price files.", min=1900)
    ] = None,
    generation: Annotated[
        list[Path] | None,
        option("Input", "A CCEE, ONS or NEWAVE file of hydro generation. May be repeated."),
    ] = None,
    year: Annotated[int | None, option("Input", "The year of PERIODS to solve.")] = None,
    decimal: DecimalOption = None,
    low: Annotated[
        float | None,
        option("Rules", f"Least allocation, times the guarantee. {LOW} if nothing sets one."),
    ] = None,
    high: Annotated[
        float | None,
        option("Rules", f"Greatest allocation, times the guarantee. {HIGH} if nothing sets one."),
    ] = None,
    profile: Annotated[
        list[Path] | None,
        option("Rules", "Generation of one year or several, for the band. May be repeated."),
    ] = None,
    profile_years: Annotated[
        int | None, option("Rules", f"Past years to average. {PROFILE_YEARS} by default.")
    ] = None,
    band: Annotated[
        tuple[float, float] | None,
        option(
            "Rules",
            f"Multiples of the profile. {BAND[0]} {BAND[1]} by default.",
            metavar="LOW HIGH",
        ),
    ] = None,
    follower: Annotated[
        list[str] | None,
        option("Rules", "It follows the others' average. May be repeated.", metavar="GENCO"),
    ] = None,
    price_floor: Annotated[float | None, option("Rules", "The least price of a period.")] = None,
    price_cap: Annotated[float | None, option("Rules", "The greatest price of a period.")] = None,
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
            price_floor=price_floor,
            price_cap=price_cap,
            generation=generation or (),
            year=year,
            low=low,
            high=high,
            profile=profile or (),
            profile_years=profile_years,
            band=band,
            followers=follower or (),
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
            files = periods or prices or generation or profile or others
            rules = follower or hour_weighted or price_floor or price_cap
            changed = files or rules or low not in (None, LOW) or high not in (None, HIGH)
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
