"""Join the periods, players and price files into a market."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import get_args

import numpy as np

from gnejax.games.seasonal import HIGH, LOW, REDUCTION
from gnejax.market.model import Market
from gnejax.market.reading.ccee import PriceFiles
from gnejax.market.reading.periods import PeriodsFile
from gnejax.market.reading.players import PlayersFile
from gnejax.tables.errors import InputError
from gnejax.tables.numbers import Decimal

MAX_ALLOCATIONS = 100_000  # gencos × periods
MAX_SCENARIO_ALLOCATIONS = 30_000_000  # gencos × periods × scenarios

File = str | os.PathLike[str]
_log = logging.getLogger(__name__)


def read_market(
    periods: File,
    players: File,
    *,
    prices: File | Sequence[File] = (),
    price_year: int | None = None,
    low: float = LOW,
    high: float = HIGH,
    reduction: float = REDUCTION,
    hour_weighted: bool = False,
    decimal: Decimal | None = None,
) -> Market:
    """Read a market from CSV or xlsx files.

    Whatever is ignored or assumed is logged as a warning, and kept in `Market.notes`.

    Args:
        periods: Has period, hours, generation and a `price_<submarket>` for each submarket; and
            optionally flat_gsf, scenario and probability.
        players: Has player, submarket and physical_guarantee; and optionally low and high.
        prices: CCEE's hourly or daily price files, whose monthly means replace the price columns.
        price_year: The year to take from them.
        low: The least allocation, as a multiple of the guarantee, where the file gives none.
        high: The greatest, likewise.
        reduction: The part of the guarantee that the flat reference leaves out.
        hour_weighted: Weigh each period by its hours in the budget.
        decimal: "point" or "comma", for a number such as 1.234 in a file that does not show which.

    Raises:
        InputError: Naming the file, the row, the column and the cause.
    """
    price_paths = [Path(p) for p in ([prices] if isinstance(prices, str | os.PathLike) else prices)]
    if not 0 <= reduction <= 1:
        raise InputError(f"--reduction {reduction:g} must be from 0 to 1.")
    if price_year is not None and not price_paths:
        raise InputError("--price-year needs --prices.")
    if decimal not in (None, *get_args(Decimal)):
        raise InputError(f"decimal must be 'point' or 'comma', not {decimal!r}.")
    year = PeriodsFile(Path(periods), decimal)
    gencos = PlayersFile(Path(players), low, high, decimal)
    _check_size(year, gencos)
    hours, generation = year.hours(), year.values("generation")
    notes = year.table.notes + gencos.table.notes
    if len(hours) < 12 and ((hours >= 28 * 24) & (hours <= 31 * 24)).all():
        notes.append(f"{year.table.place}: covers {len(hours)} of a year's 12 months.")
    if price_paths:
        files = PriceFiles(price_paths, decimal)
        gencos.submarkets = files.accept_codes(gencos.submarkets)
        names = gencos.submarkets_in(files.submarkets, files.place)
        columns = [files.monthly(key, year.periods, price_year) for key in names]
        notes += files.notes
        if year.submarkets:
            notes.append(f"{year.table.place}: its prices are replaced by those of {files.place}.")
    elif year.submarkets:
        names = gencos.submarkets_in(year.submarkets, year.table.place)
        columns = [year.values(f"price_{key}") for key in names]
    else:
        raise year.table.header_error("there is no column 'price_<submarket>', and no --prices.")
    flat = year.table.has("flat_gsf")
    market = Market(
        players=gencos.names,
        periods=tuple(period.label for period in year.periods),
        submarkets=tuple(names.values()),
        scenarios=year.scenarios,
        probabilities=year.probabilities(),
        hours=hours,
        generation=generation,
        flat_gsf=year.values("flat_gsf") if flat else generation / gencos.guarantee.sum(),
        prices=np.stack([np.broadcast_to(c, generation.shape) for c in columns], axis=-1),
        guarantee=gencos.guarantee,
        submarket=np.array([list(names).index(key) for key in gencos.submarkets]),
        low=gencos.low,
        high=gencos.high,
        reduction=reduction,
        hour_weighted=hour_weighted,
        others=np.zeros(len(hours)),
        sources=tuple(Path(path).name for path in (periods, players, *price_paths)),
        notes=tuple(notes),
    )
    for note in notes:
        _log.warning(note)
    return market


def _check_size(year: PeriodsFile, gencos: PlayersFile) -> None:
    size = len(gencos.names) * len(year.periods)
    for count, limit, axes in (
        (size, MAX_ALLOCATIONS, "gencos × periods"),
        (size * len(year.scenarios), MAX_SCENARIO_ALLOCATIONS, "gencos × periods × scenarios"),
    ):
        if count > limit:
            files = f"{year.table.place} and {gencos.table.place}"
            raise InputError(f"{files}: {axes} is {count:,}, and the limit is {limit:,}.")
