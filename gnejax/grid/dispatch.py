"""A cleared market, and who gains what from it."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from gnejax.grid.case import Case
from gnejax.grid.market import Market

_AT_LIMIT = 1e-7  # MW, or that share of a larger limit: well above the solver's error


@dataclasses.dataclass(frozen=True, eq=False)
class Dispatch:
    """Cleared markets. Each array is (scenarios, periods, ...), in the case's row order.

    Attributes:
        prices: Of each bus; NaN on an island where nothing consumes.
        output: MW of each generator.
        demand: MW consumed at each bus, without its fixed load.
        flows: MW on each branch, and then on each DC line.
        shadow_prices: Of each line's limit.
        residual: (scenarios,) the solver's, which is NaN if it failed.
    """

    prices: np.ndarray
    output: np.ndarray
    demand: np.ndarray
    flows: np.ndarray
    shadow_prices: np.ndarray
    residual: np.ndarray

    def __getitem__(self, scenarios: Any) -> "Dispatch":
        return Dispatch(**{name: values[scenarios] for name, values in vars(self).items()})

    @classmethod
    def joined(cls, parts: Iterable["Dispatch"]) -> "Dispatch":
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def congested(self, case: Case) -> np.ndarray:
        """The lines at a limit."""
        lines = case.lines
        full = at_limit(self.flows, lines.lower, lines.upper)
        return full & lines.in_service & case.live[lines.start]

    def revenue(self, case: Case) -> np.ndarray:
        """Of each generator, per hour."""
        return np.nan_to_num(self.prices)[..., case.generators.bus] * self.output

    def profit(self, case: Case) -> np.ndarray:
        """Of each generator, per hour, at its true cost."""
        return self.revenue(case) - case.cost(self.output)

    def payment(self, load: np.ndarray) -> np.ndarray:
        """What this load at each bus costs in all, per hour."""
        return (np.nan_to_num(self.prices) * load).sum(axis=-1)


def at_limit(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.minimum(values - lower, upper - values) <= _AT_LIMIT * np.maximum(np.abs(values), 1)


def consumer_surplus(market: Market, load: np.ndarray, demand: Any, prices: Any) -> Any:
    """Per hour, summed over the buses of the last axis. It takes JAX arrays too.

    The area under a demand curve and above the price depends on the demand alone, which is unique
    even where the price is not.
    """
    if market.elasticity:
        return (market.steepness(load) * demand**2 / 2).sum(axis=-1)
    return ((market.price - prices) * load).sum(axis=-1)
