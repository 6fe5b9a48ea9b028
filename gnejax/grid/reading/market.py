"""Join a case and its tables into a market, and refuse one that plainly cannot balance."""

import logging
from pathlib import Path

import numpy as np

from gnejax.grid.case import some
from gnejax.grid.market import Market
from gnejax.grid.reading.case import read_case
from gnejax.grid.reading.companions import Companions
from gnejax.tables.errors import InputError
from gnejax.tables.files import File
from gnejax.tables.numbers import Decimal

# Of (buses + lines + cost blocks) × periods, and of that × scenarios
MAX_SIZE, MAX_SCENARIO_SIZE = 150_000, 5_000_000
_PRICES, _ELASTICITIES = (1e-6, 1e9), (1e-4, 100)
_ROUNDING = 1e-9  # MW, in sums that are meant to be equal
_log = logging.getLogger(__name__)


def read_market(
    case: File,
    owners: File | None = None,
    *,
    price: float,
    elasticity: float,
    periods: File | None = None,
    units: File | None = None,
    contracts: File | None = None,
    decimal: Decimal | None = None,
) -> Market:
    """Read a grid's market from a MATPOWER case, and tables in CSV or xlsx.

    Whatever is ignored or assumed is logged as a warning, and kept in `Market.notes`.

    Args:
        case: A .m or .mat file of version 2. It is never run.
        owners: Has generator (the row, from 1) and firm. The units left out take prices as given.
        price: The price at which each bus consumes its load.
        elasticity: The share by which demand falls, per share that the price rises above that.
        periods: Has period and load_factor; and optionally hours, scenario, probability and
            energy_factor. Without it there is one hour at the case's loads.
        units: Has generator, and ramp (MW from one period to the next) or energy (MWh) or both.
        contracts: Has firm and contract (MW sold forward); and optionally period and bus.
        decimal: "point" or "comma", for a number such as 1.234 in a file that does not show which.

    Raises:
        InputError: Naming the file, the place and the cause.
    """
    if not _PRICES[0] <= price <= _PRICES[1]:
        raise InputError(f"--price {price:g} must be from {_PRICES[0]:g} to {_PRICES[1]:g}.")
    if elasticity != 0 and not _ELASTICITIES[0] <= elasticity <= _ELASTICITIES[1]:
        raise InputError(
            f"--elasticity {elasticity:g} must be 0, or from {_ELASTICITIES[0]:g} to "
            f"{_ELASTICITIES[1]:g}. It is written without a minus sign."
        )
    if decimal not in (None, "point", "comma"):
        raise InputError(f"decimal must be 'point' or 'comma', not {decimal!r}.")
    paths = [None if file is None else Path(file) for file in (owners, periods, units, contracts)]
    owners_path, periods_path, units_path, contracts_path = paths
    tables = Companions(decimal)
    times = tables.periods(periods_path)
    grid = read_case(Path(case), several_periods=len(times.periods) > 1)
    size = (len(grid.buses) + len(grid.lines.start) + len(grid.blocks.lower)) * len(times.periods)
    for count, what, limit in (
        (size, "periods", MAX_SIZE),
        (size * len(times.probabilities), "periods × scenarios", MAX_SCENARIO_SIZE),
    ):
        if count > limit:
            raise InputError(
                f"{periods or case}: (buses + lines + cost segments) × {what} is {count:,}, and "
                f"the limit is {limit:,}."
            )
    owned = tables.owners(owners_path, grid)
    limits = tables.limits(units_path, grid, times)
    sold = tables.contracts(contracts_path, grid, owned, times)
    notes = [*grid.notes, *tables.notes]
    if (times.energy_factor != 1).any() and np.isinf(limits.energy).all():
        notes.append(f"{periods}: energy_factor has no effect, as no unit has an energy budget.")
    if not grid.live.all():
        idle = some("bus", grid.buses[~grid.live])
        notes.append(f"{case}: no load can be reached from {idle}, so there is no price there.")
    if (islands := len(np.unique(grid.island[grid.live]))) > 1:
        notes.append(f"{case}: the grid has {islands} islands, each a market of its own.")
    market = Market(
        case=grid,
        price=float(price),
        elasticity=float(elasticity),
        contracts=sold,
        sources=tuple(str(path) for path in (case, *paths) if path is not None),
        notes=tuple(notes),
        **owned._asdict(),
        **limits._asdict(),
        **times._asdict(),
    )
    _check_balance(market)
    for note in notes:
        _log.warning(note)
    return market


def _check_balance(market: Market) -> None:
    """Each island's totals. What only the lines prevent is found when the market fails to clear."""
    case = market.case
    if not case.live.any():
        raise InputError(f"{case.source}: no bus in service has any load.")
    least, most = (case.by_island(case.by_bus(limit)) for limit in case.generators[1:])
    load = case.by_island(market.load)
    needed = case.by_island(case.fixed_load) + load * (market.elasticity == 0)
    responds = (load > 0) & (market.elasticity > 0)
    faults = {
        "it must take {needed:,g} MW, but its generators make at most {most:,g}": (
            most < needed - _ROUNDING
        ),
        "it has {load:,g} MW of load, and no generator in service with power to spare for it": (
            responds & (most <= needed + _ROUNDING)
        ),
        "its generators make at least {least:,g} MW, but it takes only {needed:,g}": (
            ~responds & (least > needed + _ROUNDING)
        ),
    }
    for cause, where in faults.items():
        for scenario, period, island in np.argwhere(where)[:1]:
            at = scenario, period, island
            when = "" if market.elasticity else market.when(scenario, period)
            amounts = {"needed": needed[at], "load": load[at], "most": most[island]}
            raise InputError(
                f"{case.source}: {case.describe_island(island)} cannot balance{when}: "
                f"{cause.format(least=least[island], **amounts)}."
            )
