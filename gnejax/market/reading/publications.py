"""Tables of prices or generation by hour, day or month, as CCEE and ONS publish them."""

import itertools
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from gnejax.market.reading.calendar import Period, read_periods, with_years
from gnejax.market.reading.headings import submarket_in
from gnejax.market.reading.newave import add_listing, read_listing
from gnejax.market.reading.series import Series
from gnejax.market.reading.spelling import CCEE_SUBMARKETS, date, submarket_key, whole_number
from gnejax.market.reading.summaries.periods import skip_other_summaries, skip_period_summaries
from gnejax.market.reading.summaries.scenarios import skip_scenario_summaries
from gnejax.tables.numbers import Decimal
from gnejax.tables.schema import Schema
from gnejax.tables.table import Table
from gnejax.tables.units import as_power

_CURRENCY = re.compile(r"(?:R|US)\$|€|\b(?:BRL|USD|EUR)\b", re.IGNORECASE)
_LOAD_LEVELS = 3  # Heavy, medium and light
_WEEKLY = (
    "this is a weekly file by load level, as CCEE published prices until 2020. It does not give "
    "the levels' hours, so it has no monthly mean. Use the monthly means instead (CCEE's "
    "PLD_MEDIA_MENSAL), or an hourly or daily file."
)


def read_series(paths: Sequence[Path], schema: Schema, decimal: Decimal | None) -> Series:
    """The prices or the generation of some files, each a table or a NEWAVE listing."""
    (quantity,) = schema.families
    series = Series(schema.name, ", ".join(map(str, paths)))
    for path in paths:
        if listing := read_listing(path):
            add_listing(series, listing)
            continue
        table = Table(path, schema, decimal)
        for column in filter(table.has, ("week", "load_level")):
            raise table.header_error(f"column {table.headings[column]!r} shows that {_WEEKLY}")
        skip_summaries(table)
        if table.has("day") and not table.has("year"):
            months = map(date, table.texts("period"))
            table.require([bool(m and m.year) for m in months], "period", "is not yyyymm.")
        periods = read_periods(table)
        if table.has("year"):
            periods = with_years(table, periods)
        add_table(series, table, quantity, periods)
        series.notes += table.notes
    return series


def skip_summaries(table: Table) -> None:
    skip_scenario_summaries(table)
    skip_other_summaries(table)
    skip_period_summaries(table)


def add_table(
    series: Series,
    table: Table,
    quantity: str,
    periods: list[Period],
    hours: np.ndarray | None = None,
    only: Collection[str] | None = None,
) -> None:
    """Add the column `quantity`, or else a column for each submarket.

    Args:
        series: Takes the values.
        table: Without its summaries.
        quantity: "price" or "generation".
        periods: Each row's.
        hours: Each row's, if the rows are the market's own periods. Otherwise an empty cell is
            allowed, and adds nothing.
        only: The keys of the submarkets that are needed, if not all are.
    """
    series.heading, optional = table.headings["period"], hours is None
    slots = [None] * len(periods) if hours is not None else _slots(table, periods)
    scenarios = table.texts("scenario") if table.has("scenario") else [""] * len(periods)
    keys = {name: series.scenario(name) for name in dict.fromkeys(scenarios)}
    for column, names in _submarkets(table, quantity).items():
        submarkets = {name: series.submarket(name) for name in dict.fromkeys(names)}
        if column != quantity and only is not None and submarkets[names[0]] not in only:
            continue
        if quantity == "price":
            values = table.quantity(column, {"price": 1}, optional=optional)
            if currency := _CURRENCY.search(table.headings[column]):
                series.currency = currency[0].upper()
        else:
            lengths = np.array([*map(_length, periods, slots)]) if hours is None else hours
            units = as_power(lengths)
            if series.what == "profile":
                units["ratio"] = 1
            values = table.quantity(column, units, optional=optional)
            known = np.isfinite(values) | np.isnan(table.peek(column))
            table.require(known, column, "is energy, but the hours of its period are not known.")
        for i in np.flatnonzero(~np.isnan(values)).tolist():
            where = keys[scenarios[i]], submarkets[names[i]], periods[i], slots[i]
            if not series.add(*where, values[i]):
                raise _repeated(series, table, i, list(zip(names, periods, slots, strict=True)))


def _submarkets(table: Table, quantity: str) -> dict[str, list[str]]:
    """The columns to read, each with the submarket of each of its rows."""
    count = len(table.rows)
    parts = [name for name in table.headings if name.startswith(f"{quantity}_") and table.has(name)]
    by_row = table.has(quantity) and table.has("submarket")
    if by_row or (table.has(quantity) and (quantity == "generation" or not parts)):
        table.ignore(parts, f"beside {table.headings[quantity]!r}")
        names = table.texts("submarket") if by_row else [""] * count
        keys = [submarket_key(name) for name in names]
        if any(key in CCEE_SUBMARKETS for key in keys):
            known = [key in CCEE_SUBMARKETS for key in keys]
            table.require(known, "submarket", "is not one of CCEE's four submarkets.")
        return {quantity: names}
    if not parts:
        raise table.header_error(f"there are no numbers for {quantity!r}.")
    table.ignore([quantity], "beside the submarkets' own")
    written = {name: submarket_in(table.headings[name]) for name in parts}
    return {name: [written[name] or name.partition("_")[2].upper()] * count for name in parts}


def _slots(table: Table, periods: list[Period]) -> list[slice | None]:
    """The hours of its month that each row covers, or None for all of them."""
    stamps = [date(text) for text in table.texts("period")]
    dated = [stamp for stamp in stamps if stamp and stamp.day]
    by_stamp = len(dated) == len(stamps) and (
        table.has("hour") or len(set(dated)) > len(set(periods))
    )
    if not all(each.year for each in periods):
        return [None] * len(periods)
    hours = _hours(table) if table.has("hour") else None
    if table.has("day"):
        column, days = "day", list(map(_day, table.texts("day"), periods))
    elif by_stamp:
        column, days = "period", [stamp.day for stamp in dated]
        if hours is None and any(stamp.hour for stamp in dated):
            hours = [stamp.hour for stamp in dated]
    elif table.has("slot") and len(set(table.texts("slot"))) > len(set(periods)):
        counts = [(whole_number(text) or 0) - 1 for text in table.texts("slot")]
        column, days, hours = "slot", [n // 24 + 1 for n in counts], [n % 24 for n in counts]
    else:
        return [None] * len(periods)
    last = {month: month.hours // 24 for month in set(periods)}
    for i in (i for i, day in enumerate(days) if not 1 <= day <= last[periods[i]]):
        what = "an hour" if column == "slot" else "a day"
        cause = f"{table.cells(column)[i]!r} is not {what} of {periods[i].label}."
        raise table.error(i, column, cause + " Dates are dd/mm/yyyy." * (column != "slot"))
    if hours is None:
        return [slice(24 * day - 24, 24 * day) for day in days]
    starts = (24 * (day - 1) + hour for day, hour in zip(days, hours, strict=True))
    return [slice(start, start + 1) for start in starts]


def _hours(table: Table) -> list[int]:
    """Each row's hour from 0, in a file that counts from 0 to 23 or from 1 to 24."""
    texts = table.texts("hour")
    known = {text: whole_number(re.sub(r"(:00){1,2}$| ?h(00)?$", "", text)) for text in set(texts)}
    first = int(24 in known.values() and 0 not in known.values())
    hours = [-1 if (hour := known[text]) is None else hour - first for text in texts]
    table.require([0 <= hour <= 23 for hour in hours], "hour", "is not from 0 to 23.")
    return hours


def _day(text: str, month: Period) -> int:
    """The day of `month` that a number or a date stands for, or 0."""
    full = date(text)
    return full.day if full and full[:2] == month[:2] else whole_number(text) or 0


def _length(month: Period, slot: slice | None) -> float:
    if slot:
        return slot.stop - slot.start
    return month.hours if 1 <= month.number <= 12 else np.nan


def _repeated(series: Series, table: Table, index: int, rows: list[tuple]) -> Exception:
    name, month, slot = rows[index]
    column = next(filter(table.has, ("hour", "day", "period") if slot else ("period",)))
    times = itertools.islice((row[2] for row in rows if row[:2] == (name, month)), 24)
    days = [time.start // 24 for time in times if time]
    # That file has the hourly file's columns, and three rows for the first day of each week.
    if slot and rows.count(rows[index]) == days.count(slot.start // 24) == _LOAD_LEVELS:
        return table.error(index, column, _WEEKLY)
    what = "a price" if series.what == "prices" else series.what
    return table.error(index, column, f"{name or 'the system'} already has {what} for this time.")
