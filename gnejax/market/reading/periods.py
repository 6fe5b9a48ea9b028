"""The periods file: hours, generation, prices and bounds, for one scenario or many."""

import collections
from collections.abc import Collection
from pathlib import Path

import numpy as np

from gnejax.market.reading.calendar import Period, read_periods, with_years
from gnejax.market.reading.headings import (
    PERIODS,
    PERIODS_WITHOUT_GENERATION,
    PERIODS_WITHOUT_PRICES,
)
from gnejax.market.reading.newave import add_listing, read_listing
from gnejax.market.reading.publications import add_table, skip_summaries
from gnejax.market.reading.rows import PeriodRows
from gnejax.market.reading.series import Series
from gnejax.market.reading.spelling import date
from gnejax.tables.errors import InputError
from gnejax.tables.numbers import Decimal
from gnejax.tables.table import Table

_YEAR_HOURS, _A_YEAR = 8760, 0.01  # Periods within 1% of these hours make a year.


class PeriodsFile:
    """A table with a row per period, or a published series of generation, which gives the months.

    Attributes:
        place: The file, for messages.
        periods: In calendar order.
        hours: `(periods,)`.
        generation: Unless other files give it.
        rows: Its other columns, if it has a row per period.
    """

    def __init__(
        self,
        path: Path,
        year: int | None,
        decimal: Decimal | None,
        *,
        has_generation: bool,
        has_prices: bool,
    ) -> None:
        self.place = str(path)
        self.generation = Series("generation", self.place)
        self._priced: list[Period] = []
        self.rows: PeriodRows | None = None
        self._table: Table | None = None
        if listing := read_listing(path):
            add_listing(self.generation, listing)
            self._take_months(year)
            return
        schema = PERIODS if has_prices else PERIODS_WITHOUT_PRICES
        schema = schema if has_generation else PERIODS_WITHOUT_GENERATION
        self._table = table = Table(path, schema, decimal)
        self.place = self.generation.place = table.place
        skip_summaries(table)
        periods = _periods(table, year)
        priced = [name for name in table.headings if name.startswith("price") and table.has(name)]
        if _is_by_day_or_hour(table, periods) and not priced:
            add_table(self.generation, table, "generation", periods)
            table.ignore(
                ["low", "high", "profile", "flat_gsf", "probability"], "in rows this short"
            )
            self._take_months(year)
            return
        self.rows = rows = PeriodRows(table, periods)
        self.periods, self.hours = rows.periods, rows.hours
        table.ignore(["day", "hour", "slot"], "since each row is a whole period")
        if has_generation:
            add_table(self.generation, table, "generation", periods, rows.row_hours)
        elif any(name.startswith("generation") and table.has(name) for name in table.headings):
            table.notes.append(f"{self.place}: its generation is replaced by that of --generation.")
        if priced and has_prices:
            self._priced = periods
        elif priced:
            table.notes.append(f"{self.place}: its prices are replaced by those of --prices.")

    @property
    def notes(self) -> list[str]:
        return self._table.notes if self._table else []

    @property
    def year_hours(self) -> float:
        """The hours over which a year's energy is spread."""
        if abs(self.hours.sum() / _YEAR_HOURS - 1) < _A_YEAR:
            return self.hours.sum()
        return sum(Period(self.periods[0].year, month).hours for month in range(1, 13))

    def prices(self, submarkets: Collection[str]) -> Series:
        """Its own prices. The columns of other submarkets may hold anything."""
        if not self.rows or not self._priced:
            cause = "there is no column 'price_<submarket>', and no --prices."
            raise (
                self._table.header_error(cause)
                if self._table
                else InputError(f"{self.place}: {cause}")
            )
        series, rows = Series("prices", self.place), self.rows
        add_table(series, rows.table, "price", self._priced, rows.row_hours, submarkets)
        return series

    def _take_months(self, year: int | None) -> None:
        months = [month for month in self.generation.months if year in (None, month.year)]
        span = self.generation.months
        runs = f"{self.place}: runs from {span[0].label} to {span[-1].label}"
        if not months:
            raise InputError(f"{runs}, and has no month of --year {year}.")
        if len(months) > 12:
            raise InputError(f"{runs}. Choose the year to solve with --year.")
        self.periods = [months[0]]
        while self.periods[-1] < months[-1]:  # A gap is found when the month is looked up.
            self.periods.append(self.periods[-1].next())
        self.hours = np.array([month.hours for month in self.periods], float)


def _periods(table: Table, year: int | None) -> list[Period]:
    """Each row's period, after dropping the rows of other years than `year`."""
    periods = read_periods(table)
    if table.has("year"):
        years = collections.defaultdict(set)
        for scenario, text in zip(table.cells("scenario"), table.cells("year"), strict=True):
            years[scenario].add(text)
        # Scenarios that are drawn from history carry years of their own.
        shared = len({frozenset(each) for each in years.values()}) == 1
        if shared and all(1 <= each.number <= 12 for each in periods):
            periods = with_years(table, periods)
        else:
            table.ignore(["year"], "since it does not date the periods")
    if year is None:
        return periods
    if not periods[0].year:
        table.require([1 <= p.number <= 12 for p in periods], "period", "is no month of --year.")
        return [Period(year, each.number) for each in periods]
    wanted = [each.year == year for each in periods]
    if not any(wanted):
        span = f"{min(periods).label} to {max(periods).label}"
        raise InputError(f"{table.place}: runs from {span}, and has no month of --year {year}.")
    table.keep(wanted)
    return [each for each in periods if each.year == year]


def _is_by_day_or_hour(table: Table, periods: list[Period]) -> bool:
    """Twelve rows in one month are more likely months that were written as mm/dd/yyyy."""
    stamp = date(table.texts("period")[0])
    timed = any(map(table.has, ("day", "hour", "slot"))) or bool(stamp and stamp.day)
    keys = zip(table.cells("scenario"), table.cells("submarket"), periods, strict=True)
    repeats = max(collections.Counter(keys).values())
    return timed and bool(periods[0].year) and not table.has("hours") and repeats > 12
