"""A solved market, and the tables that an analyst reads from it."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

import gnejax as gx
from gnejax.analysis.verify import Verification
from gnejax.games.seasonal import overspend
from gnejax.market.model import Market

_BINDING = 1e-7  # A limit binds if it is this close, relative to the guarantee.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `seasonalize` returns. With scenarios, incomes are expected incomes.

    Attributes:
        market: The market that was solved.
        game: Its game, `market.game()`.
        method: The method that was asked for, or None.
        solution: The equilibrium of that game.
        verification: The result of `verify` on it.
        starts: The solves from random starts, if any were asked for.
        foresight: The equilibrium of each scenario as a game of its own, if there are scenarios.
    """

    market: Market
    game: gx.Game
    method: Any
    solution: gx.Solution
    verification: Verification
    starts: gx.Solution | None
    foresight: gx.Solution | None

    @property
    def failures(self) -> tuple[str, ...]:
        """What went wrong besides the main solve: starts, scenarios or the verification."""
        found = [] if self.verification.is_equilibrium else [str(self.verification)]
        for what, batch in (("random starts", self.starts), ("scenarios", self.foresight)):
            if batch is not None and (failed := np.flatnonzero(~batch.converged)).size:
                first = self.market.scenarios[failed[0]] if batch is self.foresight else ""
                found.append(
                    f"{failed.size} of {len(batch.converged)} {what} failed"
                    + (f", the first being {first!r}" if first else "")
                    + f". {gx.Status(int(batch.status[failed[0]])).message}"
                )
        return tuple(found)

    @property
    def spread(self) -> float | None:
        """How far any converged start ended from the solution, relative to its largest entry."""
        if self.starts is None:
            return None
        ends = self.starts.x[self.starts.converged]
        return float(np.abs(ends - self.solution.x).max() / self.solution.x.max())

    @functools.cached_property
    def allocation(self) -> pd.DataFrame:
        """A row per period and a column per genco."""
        periods = pd.Index(self.market.periods, name="period")
        return pd.DataFrame(self.solution.x.T, periods, self.market.players)

    @functools.cached_property
    def income(self) -> pd.DataFrame:
        """A row per genco: revenue, flat_reference, their difference income, gain_over_flat.

        `gain_over_flat` is what the genco would lose if it alone placed its guarantee in every
        period. With scenarios, the distribution of income follows: std, worst, p05, p50, p95, best.
        """
        market, x = self.market, self.solution.x
        incomes, guarantee = market.incomes(market.shares(x)), market.guarantee[:, None]
        income, reference = market.expected(incomes), -market.expected(market.incomes(0.0))
        alone_flat = guarantee / (x.sum(axis=0) + market.others - x + guarantee)
        columns = {
            "revenue": income + reference,
            "flat_reference": reference,
            "income": income,
            "gain_over_flat": income - market.expected(market.incomes(alone_flat)),
        }
        if market.scenarios:
            columns["std"] = np.sqrt(market.expected((incomes - income) ** 2))
            levels = {"worst": 0, "p05": 0.05, "p50": 0.5, "p95": 0.95, "best": 1}
            columns |= zip(levels, market.quantiles(incomes, list(levels.values())), strict=True)
        return pd.DataFrame(columns, pd.Index(market.players, name="player"))

    @functools.cached_property
    def limits(self) -> pd.DataFrame:
        """A row per binding limit: player, limit (budget, lower or upper), period, level, price.

        `shadow_price` is the income gained per unit by which the limit is eased, with the other
        gencos' allocations held fixed.
        """
        market, x, prices = self.market, self.solution.x, self.solution.multipliers
        rows = []
        for v, (player, guarantee) in enumerate(zip(market.players, market.guarantee, strict=True)):
            budget = len(market.periods) * guarantee
            if overspend(x[v], guarantee, market.hours, market.hour_weighted) > -_BINDING * budget:
                rows.append((player, "budget", "", budget, prices.own_inequality[v, 0]))
            for limit, ratio in (("lower", market.low[v]), ("upper", market.high[v])):
                for t in np.flatnonzero(np.abs(x[v] / guarantee - ratio) < _BINDING):
                    price = getattr(prices, limit)[v, t]
                    rows.append((player, limit, market.periods[t], ratio * guarantee, price))
        return pd.DataFrame(rows, columns=["player", "limit", "period", "level", "shadow_price"])

    @functools.cached_property
    def scenario_allocations(self) -> pd.DataFrame | None:
        """Each scenario's own equilibrium: a row per scenario and period. NaN where it failed."""
        if self.foresight is None:
            return None
        market = self.market
        rows = self._by_scenario(market.periods, "period")
        x = _converged(self.foresight).swapaxes(1, 2)
        return pd.DataFrame(x.reshape(len(rows), -1), rows, market.players)

    @functools.cached_property
    def scenario_incomes(self) -> pd.DataFrame | None:
        """A row per scenario and genco: probability, income and income_with_foresight.

        `income` is under `allocation`, and `income_with_foresight` at the scenario's own
        equilibrium, as if every genco had known the scenario.
        """
        if self.foresight is None:
            return None
        market = self.market
        columns = {
            "probability": np.repeat(market.probabilities, len(market.players)),
            "income": market.incomes(market.shares(self.solution.x)).ravel(),
            "income_with_foresight": market.incomes(
                market.shares(_converged(self.foresight))
            ).ravel(),
        }
        return pd.DataFrame(columns, self._by_scenario(market.players, "player"))

    def _by_scenario(self, labels: tuple[str, ...], name: str) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([self.market.scenarios, labels], names=["scenario", name])

    def __repr__(self) -> str:
        return f"Study({self.market!r}, residual={float(self.solution.residual):.1e})"


def _converged(batch: gx.Solution) -> np.ndarray:
    return np.where(batch.converged[:, None, None], batch.x, np.nan)
