"""Generation and prices in every scenario, from whichever files give them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gnejax.market.reading.headings import GENERATION, PRICES
from gnejax.market.reading.periods import PeriodsFile
from gnejax.market.reading.players import PlayersFile
from gnejax.market.reading.publications import read_series
from gnejax.market.reading.series import WHOLE, Series
from gnejax.market.reading.spelling import submarket_order
from gnejax.tables.errors import InputError
from gnejax.tables.names import listing, name_key
from gnejax.tables.numbers import Decimal

_DEAREST = (
    5000  # Several times any cap on the PLD. Prices whose median is higher are not in R$/MWh.
)


class Outlook(NamedTuple):
    """The fields of a `Market` that have a scenario axis, and what goes with them."""

    scenarios: tuple[str, ...]
    probabilities: np.ndarray
    generation: np.ndarray
    flat_gsf: np.ndarray
    prices: np.ndarray
    submarkets: dict[str, str]  # Names by key
    currency: str
    generation_place: str
    notes: list[str]


def read_outlook(
    year: PeriodsFile,
    gencos: PlayersFile,
    price_paths: Sequence[Path],
    generation_paths: Sequence[Path],
    price_year: int | None,
    price_limits: tuple[float | None, float | None],
    decimal: Decimal | None,
) -> Outlook:
    """A file without scenarios holds for all of those of the others."""
    prices = (
        read_series(price_paths, PRICES, decimal) if price_paths else year.prices(gencos.submarkets)
    )
    pool = (
        read_series(generation_paths, GENERATION, decimal) if generation_paths else year.generation
    )
    rows = year.rows
    scenarios = _scenarios(year, pool, prices)
    generation = pool.total(year.periods, scenarios)
    if list(prices.submarkets) == [WHOLE]:
        written = dict(zip(gencos.submarkets, gencos.table.texts("submarket"), strict=True))
        names = {key: written[key] for key in sorted(written, key=submarket_order)}
        columns = [prices.monthly(WHOLE, year.periods, scenarios, price_year)] * len(names)
        if len(names) > 1:
            prices.notes.append(f"{prices.place}: names no submarket, so all have its prices.")
    else:
        if price_paths:
            gencos.submarkets = prices.accept_codes(gencos.submarkets)
        names = gencos.submarkets_in(prices.submarkets, prices.place)
        columns = [prices.monthly(key, year.periods, scenarios, price_year) for key in names]
    floor, cap = price_limits
    table = np.clip(np.stack(columns, axis=-1), floor or 0, np.inf if cap is None else cap)
    if prices.is_simulated and None in price_limits:
        prices.notes.append(
            f"{prices.place}: marginal costs are not the PLD until they are held within the year's "
            "floor and cap. Pass --price-floor and --price-cap."
        )
    if rows and rows.table.has("flat_gsf"):
        given = rows.by_scenario_and_period("flat_gsf", rows.table.numbers("flat_gsf", ratio=True))
        flat_gsf = np.broadcast_to(given, generation.shape).copy()
    else:
        flat_gsf = generation / gencos.guarantee.sum()
    probabilities = rows.probabilities() if rows else None
    if probabilities is None:
        probabilities = np.full(len(generation), 1 / len(generation))
    currency = prices.currency or ("R$" if np.median(table) < _DEAREST else "")
    notes = pool.notes + prices.notes
    return Outlook(
        scenarios, probabilities, generation, flat_gsf, table, names, currency, pool.place, notes
    )


def _scenarios(year: PeriodsFile, *series: Series) -> tuple[str, ...]:
    """The scenarios' names, in the order of the first file that has any. All must agree."""
    own = {name_key(name): name for name in year.rows.scenarios} if year.rows else {}
    sources = [(year.place, own), *((each.place, each.scenarios) for each in series)]
    sources = [source for source in sources if source[1]]
    for place, names in sources[1:]:
        first_place, first = sources[0]
        if odd := [
            name for key, name in (first | names).items() if (key in first) != (key in names)
        ]:
            raise InputError(
                f"{first_place} and {place}: must have the same scenarios, but only one of them "
                f"has {listing(odd)}."
            )
    return tuple(sources[0][1].values()) if sources else ()
