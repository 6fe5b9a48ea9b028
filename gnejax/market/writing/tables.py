"""A study's tables as text, each with its unit."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from gnejax.market.model import Market
from gnejax.market.study import CVAR_TAIL, Study
from gnejax.market.writing.wording import POWER, money_scale, period_names
from gnejax.reports.formats import Scale, TextTable, scale_for

_CVAR = f"CVaR {CVAR_TAIL:.0%}"
_PERCENT = Scale(0.01, 2, "")
_SIDE_BY_SIDE = 8  # With more gencos, each takes a row instead of a column.


def gain_table(study: Study) -> TextTable:
    """What choosing the allocation is worth to each genco."""
    market, income = study.market, study.income
    gain = income["gain_over_flat"]
    money = money_scale(market, income.filter(like="gain_over").to_numpy(), 5)
    columns = {"Gain over flat": gain.map(money)}
    if market.scenarios:
        columns[f"Its {_CVAR}"] = income["gain_over_flat_cvar"].map(money)
    columns["% of revenue if flat"] = (gain / (income["revenue"] - gain)).map(_PERCENT)
    if market.profile is not None:
        columns["Gain over the profile"] = income["gain_over_profile"].map(money)
    title = "Expected gain" if market.scenarios else "Gain"
    return _by_genco(study, money.title(title), columns)


def income_tables(study: Study) -> list[TextTable]:
    """Revenue and income, and their distribution if there are scenarios."""
    market, income, scenarios = study.market, study.income, study.scenario_incomes
    money = money_scale(market, income.to_numpy())
    columns = {"Revenue": income["revenue"].map(money)}
    if scenarios is not None:
        columns[f"Its {_CVAR}"] = income["revenue_cvar"].map(money)
    columns |= {
        "Flat reference": income["flat_reference"].map(money),
        "Income": income["income"].map(money),
        "% of reference": (income["income"] / income["flat_reference"]).map(_PERCENT),
    }
    title = "Revenue and income" if scenarios is None else "Expected revenue and income"
    tables = [_by_genco(study, money.title(title), columns)]
    if scenarios is not None:
        known = scenarios["income_with_foresight"].to_numpy().reshape(-1, len(income))
        labels = {"worst": "Worst", "cvar": _CVAR, "p05": "5%", "p50": "Median", "p95": "95%"}
        labels |= {"best": "Best", "income": "Mean"}
        spread: dict[str, Iterable[str]] = {
            **{label: income[name].map(money) for name, label in labels.items()},
            "Mean with foresight": map(money, market.expected(known)),
        }
        tables.append(_by_genco(study, money.title("Income across the scenarios"), spread))
    return tables


def declaration_tables(study: Study) -> list[tuple[TextTable, np.ndarray]]:
    """The allocation in MWh, as a share of the guarantee and in average MW.

    Each comes with a mark for each of its numbers: "lower", "upper", "total" or "".
    """
    market, x = study.market, study.x
    energy, share = (
        study.declaration[name].to_numpy().reshape(x.shape)
        for name in ("mwh", "share_of_guarantee")
    )
    bound = {(row.player, row.period): row.limit for row in study.limits.itertuples()}
    marks = np.array(
        [[*(bound.get((v, t), "") for t in market.periods), "total"] for v in market.players]
    )
    tables = []
    for title, values, number in (
        ("Energy, in MWh", energy, scale_for(energy, shorten=False)),
        ("Share of the guarantee's energy, in %", share, _PERCENT),
        (f"Allocation, in {POWER}", x, scale_for(x, shorten=False)),
    ):
        whole = np.average(x, axis=1, weights=market.hours) if values is x else values.sum(axis=1)
        cells = np.vectorize(number)(np.column_stack([values, whole]))
        gencos, periods = (
            _gencos(market),
            [*period_names(market), "Mean" if values is x else "Total"],
        )
        if len(gencos) <= _SIDE_BY_SIDE:
            tables.append((_labelled(title, ["Period", *gencos], periods, cells.T), marks.T))
        else:
            tables.append((_labelled(title, ["Genco", *periods], gencos, cells), marks))
    return tables


def gsf_table(study: Study) -> TextTable:
    """The pool's figures in each period, and over all of them."""
    market, gsf = study.market, study.gsf
    whole = pd.Series(np.average(gsf, axis=0, weights=market.hours), gsf.columns)
    overall = market.generation @ market.hours / (gsf["total_allocation"] @ market.hours)
    whole["hours"], whole["gsf"] = market.hours.sum(), market.expected(overall)
    power = scale_for(gsf[["generation", "total_allocation"]].to_numpy(), 5, shorten=False)
    columns: dict[str, tuple[str, Callable[[float], str]]] = {"gsf": ("GSF", _PERCENT)}
    if market.scenarios:
        whole[["p05", "p95"]] = market.quantiles(overall, [0.05, 0.95])
        columns |= {"p05": ("5th percentile", _PERCENT), "p95": ("95th", _PERCENT)}
    columns |= {
        "flat_gsf": ("Flat GSF", _PERCENT),
        "generation": (f"Generation, {POWER}", power),
        "total_allocation": (f"Placed, {POWER}", power),
        "hours": ("Hours", "{:,.10g}".format),
    }
    cells = [[*map(number, [*gsf[name], whole[name]])] for name, (_, number) in columns.items()]
    return _labelled(
        "Mean GSF, in %" if market.scenarios else "GSF, in %",
        ["Period", *(heading for heading, _ in columns.values())],
        [*period_names(market), "All"],
        zip(*cells, strict=True),
    )


def _gencos(market: Market) -> list[str]:
    return [
        name if chooses else f"{name} (follows)"
        for name, chooses in zip(market.players, market.chooses, strict=True)
    ]


def _by_genco(study: Study, title: str, columns: Mapping[str, Iterable[str]]) -> TextTable:
    rows = zip(*columns.values(), strict=True)
    return _labelled(title, ["Genco", *columns], _gencos(study.market), rows)


def _labelled(
    title: str, headings: list[str], labels: list[str], rows: Iterable[Iterable[str]]
) -> TextTable:
    return TextTable(title, headings, [[a, *b] for a, b in zip(labels, rows, strict=True)])
