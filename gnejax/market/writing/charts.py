"""The report's pictures, each as the address of an embedded SVG image."""

import numpy as np
from matplotlib.axes import Axes

from gnejax.market.model import Market
from gnejax.market.study import Study
from gnejax.market.writing.wording import POWER, month_names, period_names, price_unit
from gnejax.reports.charts import ABOVE, BLUE, GREY, RED, by_period, embedded, new_axes
from gnejax.reports.formats import Scale


def allocation_chart(study: Study, v: int) -> str:
    """Genco v's allocation between its bounds."""
    market = study.market
    axes, guarantee = _axes(market, POWER), market.guarantee[v]
    for ratio in market.bounds if market.chooses[v] else ():
        axes.plot(ratio[v] * guarantee, color=RED, linestyle="--", linewidth=1)
    axes.axhline(guarantee, color=GREY, linewidth=1)
    if study.foresight is not None and study.foresight.converged.all():
        _band(axes, market, market.with_followers(study.foresight.x)[:, v], BLUE)
    axes.plot(study.x[v], color=BLUE, marker="o", markersize=3.5)
    return embedded(axes)


def price_chart(market: Market) -> str:
    """Each submarket's mean price."""
    axes = _axes(market, price_unit(market))
    lines = axes.plot(market.expected(market.prices), marker="o", markersize=2.5)
    axes.legend(lines[:8], [name[:12] for name in market.submarkets[:8]], **ABOVE)
    return embedded(axes)


def generation_chart(study: Study) -> str:
    """The pool's generation, and the guarantee that all gencos place against it."""
    market = study.market
    axes = _axes(market, POWER)
    if market.scenarios:
        _band(axes, market, market.generation, GREY)
    axes.plot(market.expected(market.generation), color=GREY, label="Generation")
    axes.plot(market.total(study.x), color=BLUE, label="Total allocation")
    axes.legend(**ABOVE)
    return embedded(axes)


def gsf_chart(study: Study) -> str:
    """The GSF under the allocation, and the flat GSF."""
    market, gsf = study.market, 100 * study.gsf
    axes = _axes(market, "%")
    if market.scenarios:
        _band(axes, market, 100 * market.generation / market.total(study.x), BLUE)
    axes.plot(gsf["flat_gsf"].to_numpy(), color=GREY, label="Flat GSF")
    axes.plot(gsf["gsf"].to_numpy(), color=BLUE, marker="o", markersize=2.5, label="As allocated")
    axes.legend(**ABOVE)
    return embedded(axes)


def income_chart(market: Market, incomes: np.ndarray, money: Scale) -> str:
    """The probability of each range of one genco's income."""
    axes, values = new_axes(), incomes / money.divisor
    bins = int(np.clip(np.sqrt(len(values)), 10, 30))
    margin = 1e-6 * np.abs(values).max()  # Incomes that are equal but for rounding share a bin.
    extent = values.min() - margin, values.max() + margin
    axes.hist(
        values, bins, range=extent, weights=100 * market.probabilities, color=BLUE, rwidth=0.9
    )
    axes.axvline(market.expected(values), color=RED, linewidth=2)
    axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter("{x:z,.10g}")
    axes.set(xlabel=money.title("Income"), ylabel="Probability, %")
    return embedded(axes)


def _axes(market: Market, unit: str) -> Axes:
    axes, months = by_period(period_names(market)), month_names(market)
    if 0 < len(months) <= 12:  # Without their year, they all fit.
        axes.set_xticks(range(len(months)), [name[:3] for name in months], fontsize=8)
    axes.set(xlabel="" if months else "Period", ylabel=unit)
    return axes


def _band(axes: Axes, market: Market, values: np.ndarray, colour: str) -> None:
    edges = market.quantiles(values, [0.1, 0.9])
    axes.fill_between(range(values.shape[1]), *edges, color=colour, alpha=0.15, linewidth=0)
