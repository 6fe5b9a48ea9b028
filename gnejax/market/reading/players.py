"""The players file: each genco's submarket, guarantee and bounds."""

import math
from pathlib import Path

import numpy as np

from gnejax.market.reading.spelling import submarket_key, submarket_order
from gnejax.tables.errors import InputError
from gnejax.tables.names import name_key
from gnejax.tables.numbers import Decimal
from gnejax.tables.table import Schema, Table, listing, synonyms

_SCHEMA = Schema(
    "players",
    required=("player", "submarket", "physical_guarantee"),
    labels=("player", "submarket"),
    recognise=synonyms(
        player="genco agente",
        submarket="submercado",
        physical_guarantee="guarantee garantia_fisica",
        low="lower rho_low limite_inferior",
        high="upper rho_high limite_superior",
    ),
)
_OVER_BUDGET = (
    "is above 1, so the least allocation already exceeds the budget. "
    "Bounds are multiples of the guarantee."
)


class PlayersFile:
    """The gencos, in the order of the file. `low` and `high` serve where it gives no bound."""

    def __init__(self, path: Path, low: float, high: float, decimal: Decimal | None) -> None:
        _check_defaults(low, high)
        self.table = table = Table(path, _SCHEMA, decimal)
        self.names = tuple(table.texts("player"))
        if len(self.names) == 1:
            cause = "is the only genco, so it gets the whole pool whatever it allocates."
            raise table.error(0, "player", f"{self.names[0]!r} {cause} Add the rest of the pool.")
        keys = [name_key(name) for name in self.names]
        table.require_unique(keys, "player", "the genco")
        reserved = np.isin(keys, ("period", "scenario"))
        table.require(~reserved, "player", "names a column of the results. Rename the genco.")
        self.submarkets = [submarket_key(text) for text in table.texts("submarket")]
        self.guarantee = table.numbers("physical_guarantee", positive=True)
        own_low, own_high = (
            table.numbers(column, ratio=True) if table.has(column) else np.full(len(keys), np.nan)
            for column in ("low", "high")
        )
        self.low, self.high = np.nan_to_num(own_low, nan=low), np.nan_to_num(own_high, nan=high)
        table.require(self.low <= 1, "low", _OVER_BUDGET)
        table.require(~(own_high < self.low), "high", "is below the genco's low bound.")
        table.require(self.low <= self.high, "low", f"is above the high bound, {high:g}.")

    def submarkets_in(self, known: dict[str, str], source: str) -> dict[str, str]:
        """Those of the `known` submarkets, names by key, that have a genco. Each must be known."""
        self.table.require(
            np.isin(self.submarkets, list(known)),
            "submarket",
            f"is an unknown submarket: {source} has prices for {listing(known.values())}.",
        )
        return {key: known[key] for key in sorted(set(self.submarkets), key=submarket_order)}


def _check_defaults(low: float, high: float) -> None:
    for name, value in (("low", low), ("high", high)):
        if not 0 <= value < math.inf:
            raise InputError(f"--{name} {value:g} must be finite and not negative.")
    if low > 1:
        raise InputError(f"--low {low:g} {_OVER_BUDGET}")
    if low > high:
        raise InputError(f"--low {low:g} is above --high {high:g}.")
