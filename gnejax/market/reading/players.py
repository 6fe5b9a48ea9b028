"""The players file: each genco's submarket, guarantee and bounds, and whether it follows."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gnejax.market.reading.headings import HIGH_HEADINGS, LOW_HEADINGS, RANKS, SUBMARKET_HEADINGS
from gnejax.market.reading.spelling import submarket_key, submarket_order
from gnejax.market.reading.summaries.gencos import skip_genco_summaries
from gnejax.tables.errors import InputError
from gnejax.tables.names import listing, name_key, slug
from gnejax.tables.numbers import Decimal
from gnejax.tables.schema import Schema, synonyms
from gnejax.tables.table import Table
from gnejax.tables.units import as_power

# Where the usual heading is missing. A file may have several, so the earlier is read.
_NAMES = ("gerador", "empresa", "company", "usina", "plant", "nome", "name")
_SCHEMA = Schema(
    "players",
    required=("player", "submarket", "physical_guarantee"),
    labels=("player", "submarket", "follower"),
    recognise=synonyms(
        player=f"genco agente {' '.join(_NAMES)}",
        submarket=SUBMARKET_HEADINGS,
        physical_guarantee="guarantee garantia_fisica gf garantia",
        low=LOW_HEADINGS,
        high=HIGH_HEADINGS,
        follower="follows seguidor seguidora segue segue_media segue_a_media",
    ),
    ranks=RANKS | {"gf": 1, "garantia": 2} | {name: rank for rank, name in enumerate(_NAMES, 1)},
)
_YES = ("yes", "y", "sim", "s", "x", "1", "true", "verdadeiro")
_NO = ("no", "n", "nao", "", "0", "false", "falso")


class PlayersFile:
    """The gencos, in the order of the file.

    Attributes:
        table: Its rows.
        names: As written.
        submarkets: Each genco's, by `submarket_key`.
        guarantee: In average MW, if the file names a unit.
        follows: Whether each is a follower.
    """

    def __init__(
        self, path: Path, year_hours: float, followers: Sequence[str], decimal: Decimal | None
    ) -> None:
        self.table = table = Table(path, _SCHEMA, decimal)
        skip_genco_summaries(table)
        self.names = tuple(table.texts("player"))
        if len(self.names) == 1:
            cause = "is the only genco, so it gets the whole pool whatever it allocates."
            raise table.error(0, "player", f"{self.names[0]!r} {cause} Add the rest of the pool.")
        keys = [name_key(name) for name in self.names]
        table.require_unique(keys, "player", "the genco")
        reserved = np.isin(keys, ("period", "scenario"))
        table.require(~reserved, "player", "names a column of the results. Rename the genco.")
        self.submarkets = [submarket_key(text) for text in table.texts("submarket")]
        units = {**as_power(year_hours), "energy a month": 12 / year_hours}
        self.guarantee = table.quantity("physical_guarantee", units, positive=True)
        self.follows = self._follows(keys, followers)

    def bound(self, column: str, hours: np.ndarray) -> np.ndarray:
        """`low` or `high` as multiples of the guarantee, `(players, periods)`. NaN if not given."""
        shape = len(hours), len(self.names)
        if not self.table.has(column):
            return np.full(shape, np.nan).T
        units = {kind: f / self.guarantee for kind, f in as_power(hours[:, None]).items()}
        multiples = self.table.quantity(column, {"ratio": 1, **units}, optional=True)
        return np.broadcast_to(multiples, shape).T

    def submarkets_in(self, known: dict[str, str], source: str) -> dict[str, str]:
        """Those of the `known` submarkets, names by key, that have a genco. Each must be known."""
        self.table.require(
            np.isin(self.submarkets, list(known)),
            "submarket",
            f"is an unknown submarket: {source} has prices for {listing(known.values())}.",
        )
        return {key: known[key] for key in sorted(set(self.submarkets), key=submarket_order)}

    def _follows(self, keys: list[str], named: Sequence[str]) -> np.ndarray:
        marks = [slug(text) for text in self.table.cells("follower")]
        self.table.require(np.isin(marks, _YES + _NO), "follower", "is neither yes nor no.")
        for name in (name for name in named if name_key(name) not in keys):
            raise InputError(
                f"--follower: there is no genco {name!r}. The gencos are {listing(self.names)}."
            )
        follows = np.isin(marks, _YES) | np.isin(keys, [name_key(name) for name in named])
        if (~follows).sum() < 2:
            raise InputError(
                f"{self.table.place}: at least two gencos must choose, and not follow. With one, "
                "every share of the pool is the same whatever it allocates."
            )
        return follows
