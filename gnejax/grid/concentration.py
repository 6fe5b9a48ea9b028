"""The screens that a regulator applies to ownership, before any model of behaviour."""

from typing import NamedTuple

import numpy as np

from gnejax.grid.case import totals
from gnejax.grid.market import Market


class Pivotality(NamedTuple):
    """Each is (firms,)."""

    residual_supply_index: np.ndarray  # The lowest, over islands, periods and scenarios
    share_of_hours: np.ndarray  # In which it is below 1


def shares(amounts: np.ndarray) -> np.ndarray:
    """Each generator's part of the total. A unit that consumes has none."""
    amounts = np.maximum(amounts, 0)
    return amounts / amounts.sum() if amounts.any() else np.full_like(amounts, np.nan)


def herfindahl(market: Market, amounts: np.ndarray) -> float:
    """The sum of squared percentage shares. Each price-taking unit counts as a firm."""
    percent = 100 * shares(amounts)
    return float((market.by_firm(percent) ** 2).sum() + (percent[market.owner < 0] ** 2).sum())


def pivotality(market: Market) -> Pivotality:
    """The others' capacity on a firm's island, over the load there at the reference price."""
    case, firms = market.case, len(market.firms)
    island, capacity = case.island[case.generators.bus], np.maximum(case.generators.upper, 0)
    whole, load = (
        totals(capacity, island, case.islands),
        case.by_island(market.load + case.fixed_load),
    )
    lowest, share = np.full(firms, np.nan), np.zeros(firms)
    for firm in range(firms):
        own = totals(capacity * (market.owner == firm), island, case.islands)
        counts = (own > 0) & (load > 0)
        if counts.any():
            index = np.divide(whole - own, load, out=np.full_like(load, np.inf), where=counts)
            lowest[firm] = index.min()
            share[firm] = market.mean(index.min(axis=-1) < 1)
    return Pivotality(lowest, share)
