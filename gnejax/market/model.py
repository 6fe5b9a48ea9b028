"""A market: its labels, its numbers in every scenario, and the games that they define."""

import dataclasses
from typing import Any

import numpy as np

from gnejax import Game
from gnejax.games.seasonal import income, seasonalization


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Market:
    """What `read_market` returns. Without scenarios, the scenario axis has length 1.

    Attributes:
        players: The gencos' names.
        periods: The periods' labels, in calendar order.
        submarkets: The names of the submarkets that have a genco.
        scenarios: The scenarios' names; empty if there is no scenario column.
        probabilities: `(scenarios,)`.
        hours: `(periods,)`.
        generation: `(scenarios, periods)`.
        flat_gsf: `(scenarios, periods)`.
        prices: `(scenarios, periods, submarkets)`.
        guarantee: `(players,)`.
        submarket: Each genco's index in `submarkets`.
        low: Each genco's least allocation, as a multiple of its guarantee.
        high: Its greatest.
        reduction: The part of the guarantee that the flat reference leaves out.
        hour_weighted: Whether the budget weighs each period by its hours.
        others: `(periods,)`, the fixed total of the gencos that are not in `players`.
        sources: The files that were read.
        notes: What was ignored or assumed in reading them.
    """

    players: tuple[str, ...]
    periods: tuple[str, ...]
    submarkets: tuple[str, ...]
    scenarios: tuple[str, ...]
    probabilities: np.ndarray
    hours: np.ndarray
    generation: np.ndarray
    flat_gsf: np.ndarray
    prices: np.ndarray
    guarantee: np.ndarray
    submarket: np.ndarray
    low: np.ndarray
    high: np.ndarray
    reduction: float
    hour_weighted: bool
    others: np.ndarray
    sources: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def is_response(self) -> bool:
        """Whether one genco is responding to fixed allocations of the others."""
        return bool(self.others.any())

    def game(self) -> Game:
        """The game in which each genco maximises its expected income.

        Income is linear in the product P H, so this is the ordinary game with generation E[H] and
        prices E[P H] / E[H]. With scenarios, its costs differ from minus the expected incomes by a
        constant; `incomes` has the exact ones.
        """
        generation = self.expected(self.generation)
        value = self.expected(self.prices * self.generation[..., None])
        running = generation[:, None] > 0
        prices = np.divide(value, generation[:, None], self.expected(self.prices), where=running)
        return seasonalization(
            self.hours,
            generation,
            prices,
            self.guarantee,
            self.submarket,
            flat_gsf=self.expected(self.flat_gsf),
            low=self.low,
            high=self.high,
            reduction=self.reduction,
            hour_weighted=self.hour_weighted,
            names=self.players,
            others=self.others,
        )

    def expected(self, values: Any) -> Any:
        """The mean over the leading, scenario, axis."""
        return (values.T @ self.probabilities).T

    def quantiles(self, values: np.ndarray, levels: list[float]) -> np.ndarray:
        """Over the scenario axis. Each is some scenario's value, not an interpolation."""
        possible = self.probabilities > 0
        return np.quantile(
            values[possible],
            np.array(levels) * (1 - 1e-12),  # Sums of probabilities round.
            axis=0,
            weights=self.probabilities[possible],
            method="inverted_cdf",
        )

    def shares(self, allocation: Any) -> Any:
        """Each genco's share of the pool, for allocations of shape `(..., players, periods)`."""
        return allocation / (allocation.sum(axis=-2, keepdims=True) + self.others)

    def incomes(self, shares: Any, price_factor: Any = 1.0) -> Any:
        """Incomes above the flat reference, `(scenarios, players)`.

        Args:
            shares: `(players, periods)`, or one such array per scenario.
            price_factor: Multiplies the prices; broadcasts to `(periods, submarkets)`.
        """
        prices = (price_factor * self.prices)[..., self.submarket].swapaxes(1, 2)
        params = {
            "hours": self.hours,
            "generation": self.generation[:, None],
            "flat_gsf": self.flat_gsf[:, None],
            "reduction": self.reduction,
        }
        return income(shares, prices, self.guarantee[:, None], params)

    def __repr__(self) -> str:
        counts = (f"{name}={len(getattr(self, name))}" for name in _AXES)
        return f"Market({', '.join(counts)})"


_AXES = ("players", "periods", "submarkets", "scenarios")
