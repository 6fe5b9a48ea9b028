"""A study's tables as text, each with its unit."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from gnejax.market.study import CVAR_TAIL, Study
from gnejax.market.writing.wording import POWER, money_scale, period_names
from gnejax.reports.formats import Scale, TextTable, scale_for

_CVAR = f"CVaR {CVAR_TAIL:.0%}"
_PERCENT = Scale(0.01, 2, "")


def gain_table(study: Study) -> TextTable:
    """What choosing the allocation is worth to each genco."""
    market, income = study.market, study.income
    gain = income["gain_over_flat"]
    money = money_scale(market, income.filter(like="gain_over").to_numpy(), 5)
    columns = {
        "Gain over flat": gain.map(money),
        "% of revenue if flat": (gain / (income["revenue"] - gain)).map(_PERCENT),
    }
    if market.scenarios:
        columns[f"Its {_CVAR}"] = income["gain_over_flat_cvar"].map(money)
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


def declaration_tables(study: Study) -> list[TextTable]:
    """The allocation in MWh, as a share of the guarantee and in average MW. Totals come first."""
    market, x = study.market, study.x
    energy, share = (
        study.declaration[name].to_numpy().reshape(x.shape)
        for name in ("mwh", "share_of_guarantee")
    )
    tables = {
        "Energy, in MWh": (energy, energy.sum(axis=1), scale_for(energy, shorten=False)),
        "Share of the guarantee's energy, in %": (share, share.sum(axis=1), _PERCENT),
        f"Allocation, in {POWER}": (
            x,
            np.average(x, axis=1, weights=market.hours),
            scale_for(x, shorten=False),
        ),
    }
    return [
        _by_genco(
            study,
            title,
            {"Mean" if values is x else "Total": map(number, whole)},
            zip(period_names(market), ([*map(number, each)] for each in values.T), strict=True),
        )
        for title, (values, whole, number) in tables.items()
    ]


def gsf_table(study: Study) -> TextTable:
    """The pool's figures by period, after those of all periods together."""
    market, gsf = study.market, study.gsf
    mean = pd.Series(np.average(gsf, axis=0, weights=market.hours), gsf.columns)
    mean["hours"], mean["gsf"] = market.hours.sum(), mean["generation"] / mean["total_allocation"]
    power = scale_for(gsf[["generation", "total_allocation"]].to_numpy(), 5, shorten=False)
    rows: dict[str, tuple[str, Callable[[float], str]]] = {
        "gsf": ("GSF, %", _PERCENT),
        "flat_gsf": ("GSF if all were flat, %", _PERCENT),
        "generation": (f"Generation, {POWER}", power),
        "total_allocation": (f"Total allocation, {POWER}", power),
        "hours": ("Hours", "{:,.10g}".format),
    }
    if market.scenarios:
        generation = market.generation @ market.hours / (gsf["total_allocation"] @ market.hours)
        mean[["p05", "p95"]] = market.quantiles(generation, [0.05, 0.95])
        rows |= {name: (f"GSF, percentile {int(name[1:])}, %", _PERCENT) for name in ("p05", "p95")}
    return TextTable(
        "Mean GSF by period" if market.scenarios else "GSF by period",
        ["", "All", *period_names(market)],
        [
            [label, number(mean[name]), *map(number, gsf[name])]
            for name, (label, number) in rows.items()
        ],
    )


def _by_genco(
    study: Study,
    title: str,
    columns: Mapping[str, Iterable[str]],
    more: Iterable[tuple[str, list[str]]] = (),
) -> TextTable:
    market = study.market
    names = [
        name if chooses else f"{name} (follows)"
        for name, chooses in zip(market.players, market.chooses, strict=True)
    ]
    headings, cells = zip(*columns.items(), *more, strict=True)
    rows = [list(row) for row in zip(names, *cells, strict=True)]
    return TextTable(title, ["Genco", *headings], rows)
