"""Solve a market under one model, beside the competitive case and any merger."""

import logging
from collections.abc import Sequence
from typing import Any, Literal, get_args

import jax
import numpy as np

from gnejax.grid.checks import explain_failure, remarks
from gnejax.grid.clearing import Clearing, Setting
from gnejax.grid.dispatch import Dispatch
from gnejax.grid.market import Market
from gnejax.grid.offers import find_offers, unit_markups
from gnejax.grid.study import Study
from gnejax.tables.errors import InputError
from gnejax.tables.names import listing, name_key

Model = Literal["cournot", "competitive", "offers"]

MAX_MARKUP = 3.0
_HIGHEST_CAP = 100  # Over a wider range, the scan's points would lie too far apart to trust.
_log = logging.getLogger(__name__)


def compete(
    market: Market,
    model: Model = "cournot",
    *,
    merge: Sequence[str] | Sequence[Sequence[str]] = (),
    max_markup: float = MAX_MARKUP,
    progress: bool | None = None,
) -> Study:
    """Find the market's equilibrium, in float64. Each scenario is a game of its own.

    Args:
        market: From `read_market`.
        model: Firms choose their outputs under "cournot", take prices as given under
            "competitive", and choose a markup on their costs under "offers".
        merge: Firms that would merge, or several such lists. `Study.merger` has the result.
        max_markup: The most that a firm may multiply its costs by under "offers".
        progress: As in `gnejax.solve_batch`.

    Returns:
        A `Study`. Under "offers" there may be no equilibrium: check `is_equilibrium`.

    Raises:
        InputError: If the model does not fit the market, or the grid cannot balance.
        SolveError: If the solver fails.
    """
    _check_model(market, model, max_markup)
    group = _groups(market, merge)
    markets = [market] if group is None else [market, market.merged(group)]
    scenarios = range(len(market.probabilities))
    with jax.enable_x64(True):
        clearing = Clearing(market, group, batched=model == "offers" or len(scenarios) > 1)

        def clear(settings: list[Setting]) -> Dispatch:
            dispatch = clearing.clear(settings, progress)
            for scenario in np.flatnonzero(np.isnan(dispatch.residual))[:1]:
                _log.info("Looking for the reason why the market did not clear")
                raise explain_failure(market, int(scenario))
            return dispatch

        _log.info("Clearing the competitive market")
        competitive = clear([Setting(scenario) for scenario in scenarios])
        study = None
        for each in reversed(markets):
            merged, offers = each is not market, []
            settings = [Setting(s, cournot=model == "cournot", merged=merged) for s in scenarios]
            if model != "competitive":
                _log.info("Solving the %s model%s", model, " after the merger" * merged)
            if model == "offers":
                offers = find_offers(clearing, each, max_markup)
                settings = [
                    Setting(s, markups=unit_markups(each, found.markups))
                    for s, found in enumerate(offers)
                ]
            dispatch = competitive if model == "competitive" else clear(settings)
            notes = remarks(market, Dispatch.joined([dispatch, competitive]))
            notes = list(dict.fromkeys([*notes, *(study.remarks if study else ())]))
            study = Study(
                each, model, dispatch, competitive, study, offers, notes, clearing, settings
            )
    assert study is not None
    for note in study.remarks:
        _log.warning(note)
    return study


def _check_model(market: Market, model: str, max_markup: float) -> None:
    case = market.case
    if model not in get_args(Model):
        raise InputError(f"The model {model!r} is not one of {listing(get_args(Model))}.")
    if not 1 <= max_markup <= _HIGHEST_CAP:
        raise InputError(f"--max-markup {max_markup:g} must be from 1 to {_HIGHEST_CAP}.")
    if model != "competitive" and not market.firms:
        raise InputError(f"The {model} model needs --owners FILE.")
    if model != "cournot":
        return
    if not market.elasticity:
        raise InputError(
            "The cournot model needs an --elasticity above 0, or no price would be high enough."
        )
    island = case.island[case.generators.bus]
    unbounded = case.movable & (market.owner >= 0) & (case.by_island(case.load)[island] == 0)
    for unit in np.flatnonzero(unbounded)[:1]:
        raise InputError(
            f"{case.source}: no load responds to the price on {case.describe_island(island[unit])}"
            f", so the cournot model has no answer for generator {unit + 1}. Leave it out of the "
            "owners file."
        )


def _groups(market: Market, merge: Sequence[str] | Sequence[Sequence[str]]) -> np.ndarray | None:
    """Each firm's number after the mergers."""
    if not len(merge):
        return None
    if isinstance(merge, str):
        merge = [merge]
    number = {name_key(firm): index for index, firm in enumerate(market.firms)}
    group = np.arange(len(market.firms))
    mergers: Sequence[Sequence[Any]] = [merge] if isinstance(merge[0], str) else merge
    for names in mergers:
        if unknown := [name for name in map(str, names) if name_key(name) not in number]:
            known = f"The firms are {listing(market.firms)}." if number else "Give --owners FILE."
            raise InputError(f"--merge: there is no firm {listing(unknown)}. {known}")
        members = list({number[name_key(str(name))] for name in names})
        if len(members) < 2:
            raise InputError(f"--merge needs two or more firms, and has {listing(names)}.")
        group[np.isin(group, group[members])] = group[members].min()
    return np.unique(group, return_inverse=True)[1]
