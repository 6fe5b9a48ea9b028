"""A solved market, and the tables that a regulator asks for."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from gnejax.grid.clearing import Clearing, Setting
from gnejax.grid.concentration import herfindahl, pivotality, shares
from gnejax.grid.dispatch import Dispatch, consumer_surplus
from gnejax.grid.market import Market
from gnejax.grid.offers import Offers
from gnejax.grid.upgrades import rank_lines
from gnejax.reports.formats import scale_for
from gnejax.tables.names import listing

_NAMED_SCENARIOS = 5  # Of those that have no equilibrium


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """What `compete` returns. Sums are over all hours, and expected over the scenarios.

    Attributes:
        market: What was solved.
        model: "cournot", "competitive" or "offers".
        dispatch: The answer, for each scenario and period.
        competitive: The same if every firm took prices as given.
        merger: The study after the merger, if one was asked for.
        remarks: Warnings about the answer. Those about the input are in `market.notes`.
    """

    market: Market
    model: str
    dispatch: Dispatch
    competitive: Dispatch
    merger: "Study | None"
    _offers: list[Offers]
    remarks: list[str]
    _clearing: Clearing
    _settings: list[Setting]

    def __repr__(self) -> str:
        state = "" if self.is_equilibrium else ", no equilibrium"
        return f"<Study of {self.market.case.source}: {self.model}{state}>"

    @property
    def prices(self) -> np.ndarray:
        """(periods, buses)"""
        return self.market.expected(self.dispatch.prices)

    @property
    def output(self) -> np.ndarray:
        """(periods, generators)"""
        return self.market.expected(self.dispatch.output)

    @property
    def is_equilibrium(self) -> bool:
        """If not, the figures are those of the nearest point found, and `failures` says why."""
        return not any(found.deviates.any() for found in self._offers)

    @functools.cached_property
    def failures(self) -> list[str]:
        """Who would deviate, where there is no equilibrium before or after the merger."""
        market = self.market
        failed = [(s, found) for s, found in enumerate(self._offers) if found.deviates.any()]
        lines = [
            f"No equilibrium was found{market.when(s)}. {_deviation(market, found)}"
            for s, found in failed[:_NAMED_SCENARIOS]
        ]
        if len(failed) > _NAMED_SCENARIOS:
            lines.append(f"Nor was one found in {len(failed) - _NAMED_SCENARIOS} more scenarios.")
        after = self.merger.failures if self.merger else []
        return lines + [f"After the merger: {line}" for line in after]

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """Prices, welfare and concentration, with a column for each case that was solved."""
        columns = {"competitive": self._measures(self.competitive)}
        columns[self.model] = self._measures(self.dispatch)
        if self.merger:
            columns["merger"] = self.merger._measures(self.merger.dispatch)
        table = pd.DataFrame(columns).rename_axis("measure")
        price, welfare = table.loc["mean_price"], table.loc["welfare"]
        table.loc["price_markup"] = price_markup(price.to_numpy(), price["competitive"])
        table.loc["welfare_lost"] = welfare["competitive"] - welfare
        return table

    def _measures(self, dispatch: Dispatch) -> dict[str, float]:
        market, case = self.market, self.market.case
        prices, paid = (
            np.nan_to_num(dispatch.prices),
            dispatch.payment(dispatch.demand + case.fixed_load),
        )
        parts = {
            "consumer_surplus": consumer_surplus(market, market.load, dispatch.demand, prices),
            "producer_profit": dispatch.profit(case).sum(axis=-1),
            "congestion_rent": paid - dispatch.revenue(case).sum(axis=-1),
            "fixed_load_surplus": dispatch.payment(-case.fixed_load),
        }
        sums = {name: float(market.total(rate)) + 0 for name, rate in parts.items()}
        return {
            "mean_price": float(mean_price(market, dispatch)),
            "consumption": float(market.total(dispatch.demand).sum()),
            **sums,
            "welfare": sum(sums.values()),
            "hhi_capacity": herfindahl(market, case.generators.upper),
            "hhi_output": herfindahl(market, market.total(dispatch.output)),
        }

    @functools.cached_property
    def firms(self) -> pd.DataFrame:
        """Each firm's size, profit at the spot prices, and residual supply index."""
        market, case = self.market, self.market.case
        energy, pivotal = market.total(self.dispatch.output), pivotality(market)
        by_unit = {
            "capacity": np.maximum(case.generators.upper, 0),
            "capacity_share": shares(case.generators.upper),
            "energy": energy,
            "energy_share": shares(energy),
            "competitive_energy": market.total(self.competitive.output),
            "revenue": market.total(self.dispatch.revenue(case)),
            "profit": market.total(self.dispatch.profit(case)),
            "competitive_profit": market.total(self.competitive.profit(case)),
        }
        columns = {name: market.by_firm(values) for name, values in by_unit.items()}
        columns["residual_supply_index"] = pivotal.residual_supply_index
        columns["pivotal_share"] = pivotal.share_of_hours
        return pd.DataFrame(columns, pd.Index(market.firms, name="firm", dtype=object))

    @functools.cached_property
    def offers(self) -> pd.DataFrame | None:
        """Under "offers": each firm's markup, its best reply, and what that would gain it."""
        if not self._offers:
            return None
        markups, best, gains, relative = np.swapaxes(self._offers, 0, 1)
        columns = {"markup": markups, "best_markup": best, "gain": gains, "relative_gain": relative}
        columns["deviates"] = np.array([found.deviates for found in self._offers])
        return self._long({"firm": self.market.firms}, columns)

    @functools.cached_property
    def buses(self) -> pd.DataFrame:
        """Each bus's price and demand in each period, against the competitive case."""
        case, dispatch, competitive = self.market.case, self.dispatch, self.competitive
        columns = {
            "name": np.array(case.bus_names, object),
            "price": dispatch.prices,
            "competitive_price": competitive.prices,
            "price_markup": price_markup(dispatch.prices, competitive.prices),
            "demand": dispatch.demand,
            "competitive_demand": competitive.demand,
        }
        if self.merger:
            columns["merger_price"] = self.merger.dispatch.prices
        return self._long({"period": self.market.periods, "bus": case.buses}, columns)

    @functools.cached_property
    def generators(self) -> pd.DataFrame:
        """Each generator's output in each period, against the competitive case."""
        market, case = self.market, self.market.case
        columns = {
            "bus": case.buses[case.generators.bus],
            "firm": np.array([*market.firms, ""], object)[market.owner],
            "output": self.dispatch.output,
            "competitive_output": self.competitive.output,
            "profit": self.dispatch.profit(case) * market.hours[:, None],
        }
        if self.merger:
            columns["merger_output"] = self.merger.dispatch.output
        rows = range(1, len(market.owner) + 1)
        return self._long({"period": market.periods, "generator": rows}, columns)

    @functools.cached_property
    def lines(self) -> pd.DataFrame:
        """Each line's flow in each period, and the shadow price of its limit."""
        case = self.market.case
        columns = {
            "from_bus": case.buses[case.lines.start],
            "to_bus": case.buses[case.lines.end],
            "flow": self.dispatch.flows,
            "competitive_flow": self.competitive.flows,
            "congested": self.dispatch.congested(case),
            "shadow_price": self.dispatch.shadow_prices,
        }
        return self._long({"period": self.market.periods, "line": case.line_names}, columns)

    @functools.cached_property
    def congested_lines(self) -> pd.DataFrame:
        """The lines that are ever full, by what one more MW would save consumers.

        `saving` is the derivative of consumer surplus in the line's limit, and can be negative.
        Under "offers" the markups stay as they are. A circuit gains nothing alone while a parallel
        one is full too, so `joint_saving` is for one MW shared among all such circuits.
        """
        return rank_lines(self._clearing, self._settings, self.dispatch)

    def _long(self, axes: dict[str, Any], columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """A row for each scenario, if there are any, and each combination of the `axes`."""
        shape = len(self.market.probabilities), *map(len, axes.values())
        if self.market.scenarios:
            axes = {"scenario": self.market.scenarios} | axes
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        flat = {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
        return pd.DataFrame(flat, index if len(axes) > 1 else index.get_level_values(0))


def hourly_price(market: Market, dispatch: Dispatch) -> np.ndarray:
    """(scenarios, periods): the buses' prices, weighted by their loads at the reference price."""
    case = market.case
    weight = case.load if case.load.any() else 1.0 * case.live
    return dispatch.payment(weight) / weight.sum()


def mean_price(market: Market, dispatch: Dispatch) -> np.ndarray:
    """Over all hours. The weights do not depend on the model, so that models compare."""
    factor = market.load_factor
    return market.total(hourly_price(market, dispatch) * factor) / market.total(factor)


def price_markup(price: np.ndarray, competitive: Any) -> np.ndarray:
    """As a share of the competitive price, where that is clearly above 0."""
    positive = competitive > 1e-9 * np.nanmax(np.abs(price))
    return np.divide(price, competitive, out=np.full_like(price, np.nan), where=positive) - 1


def _deviation(market: Market, found: Offers) -> str:
    firm = int(np.argmax(found.relative_gains))  # The first NaN, if there is one
    name = listing([market.firms[firm]])
    if np.isnan(found.gains[firm]):
        return f"The market did not clear at some markups of {name}, so they could not be checked."
    now, best = found.markups[firm], found.best_markups[firm]
    move = f"from {now:.4f} to {best:.4f}"
    if f"{now:.4f}" == f"{best:.4f}":  # As when it undercuts a rival
        move = f"just {'below' if best < now else 'above'} {now:.4f}"
    gain = scale_for(found.gains[firm], 4, shorten=False)(found.gains[firm])
    return f"At the nearest point, {name} would gain {gain} by moving its markup {move}."
