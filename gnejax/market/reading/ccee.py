"""CCEE's hourly and daily price files, averaged by month."""

import calendar
import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gnejax.market.reading.calendar import Period
from gnejax.market.reading.spelling import CCEE_SUBMARKETS, Date, date, submarket_key, whole_number
from gnejax.tables.errors import InputError
from gnejax.tables.numbers import Decimal
from gnejax.tables.table import Schema, Table, listing, synonyms

_SCHEMA = Schema(
    "prices",
    required=("mes_referencia", "submercado", "dia"),
    labels=("mes_referencia", "submercado", "dia", "hora", "periodo_comercializacao"),
    recognise=synonyms(
        mes_referencia="",
        submercado="",
        periodo_comercializacao="",
        dia="",
        hora="",
        pld_hora="",
        pld_media_dia="",
    ),
)
_date = functools.lru_cache(maxsize=4096)(date)


class PriceFiles:
    """The prices of one or more files, by submarket, month, day and hour.

    Attributes:
        place: The files, for messages.
        submarkets: The name of each submarket, by `submarket_key`.
        notes: What was ignored or assumed.
    """

    def __init__(self, paths: Sequence[Path], decimal: Decimal | None) -> None:
        self.place = ", ".join(map(str, paths))
        self.submarkets: dict[str, str] = {}
        self.notes: list[str] = []
        # A daily price stands for each of its 24 hours, so both kinds of file fill one grid.
        self._hours: dict[tuple[str, Period], np.ndarray] = {}
        for path in paths:
            self._add(Table(path, _SCHEMA, decimal))

    def _add(self, table: Table) -> None:
        self.notes += table.notes
        hourly = table.has("pld_hora") and "hora" in table.headings
        if not hourly and not table.has("pld_media_dia"):
            raise table.header_error("needs the columns HORA and PLD_HORA, or PLD_MEDIA_DIA.")
        prices = table.numbers("pld_hora" if hourly else "pld_media_dia")
        names, months, days = (table.texts(c) for c in ("submercado", "mes_referencia", "dia"))
        hours = table.texts("hora") if hourly else []
        keys = {name: submarket_key(name) for name in dict.fromkeys(names)}
        if any(key in CCEE_SUBMARKETS for key in keys.values()):
            known = [keys[name] in CCEE_SUBMARKETS for name in names]
            table.require(known, "submercado", "is not one of CCEE's four submarkets.")
        self.submarkets |= {key: name for name, key in keys.items()}
        for index, price in enumerate(prices):
            month = _date(months[index])
            if month is None or not month.year:
                raise table.error(index, "mes_referencia", f"{months[index]!r} is not yyyymm.")
            key = keys[names[index]], Period(month.year, month.month)
            if key not in self._hours:
                self._hours[key] = np.full((calendar.monthrange(*key[1][:2])[1], 24), np.nan)
            grid, day = self._hours[key], _day(days[index], month)
            if not 1 <= day <= len(grid):
                cause = f"{days[index]!r} is not a day of {key[1].label}. Dates are dd/mm/yyyy."
                raise table.error(index, "dia", cause)
            slot = grid[day - 1]
            if hourly:
                hour = whole_number(hours[index].removesuffix(":00").removesuffix(":00"))
                if hour is None or hour > 23:
                    raise table.error(index, "hora", f"{hours[index]!r} is not from 0 to 23.")
                slot = slot[hour : hour + 1]
            if not np.isnan(slot).all():
                column = "hora" if hourly else "dia"
                raise table.error(
                    index, column, f"{names[index]} already has a price for this time."
                )
            slot[:] = price

    def accept_codes(self, wanted: Sequence[str]) -> list[str]:
        """Turn submarkets numbered 1 to 4 into those that CCEE numbers so."""
        codes = {str(code): key for code, key in enumerate(CCEE_SUBMARKETS, 1)}
        used = {c: key for c, key in codes.items() if c in wanted and c not in self.submarkets}
        if used:
            pairs = ", ".join(f"{code} as {key.upper()}" for code, key in used.items())
            self.notes.append(f"{self.place}: took submarket {pairs}.")
        return [used.get(key, key) for key in wanted]

    def monthly(self, submarket: str, periods: Sequence[Period], year: int | None) -> np.ndarray:
        """The mean price in each period. `year` replaces the periods' own."""
        name, means, partial = self.submarkets[submarket], [], []
        months = sorted(month for key, month in self._hours if key == submarket)
        for period in periods:
            wanted = Period(year or period.year, period.number)
            fits = [m for m in months if m.number == wanted.number and wanted.year in (0, m.year)]
            if len(fits) > 1:
                raise InputError(
                    f"{self.place}, column 'MES_REFERENCIA': period {period.label} could be any of "
                    f"{listing(m.label for m in fits)}. Pass --price-year."
                )
            if not fits:
                other_year = any(m.number == wanted.number for m in months)
                raise InputError(
                    f"{self.place}, column 'MES_REFERENCIA': {name} has no prices for month "
                    f"{period.name or wanted.label}; they run from {months[0].label} to "
                    f"{months[-1].label}."
                    + " To use another year's, pass --price-year."
                    * other_year
                )
            grid = self._hours[submarket, fits[0]]
            means.append(np.nanmean(grid))
            if np.isnan(grid).any():
                partial.append(f"{fits[0].label} ({np.isfinite(grid).sum()} of {grid.size} hours)")
        if partial:
            self.notes.append(
                f"{self.place}: {name} is averaged over part of {', '.join(partial)}."
            )
        return np.array(means)


def _day(text: str, month: Date) -> int:
    """The day of `month` that a number or a date stands for, or 0."""
    full = _date(text)
    return full.day if full and full[:2] == month[:2] else whole_number(text) or 0
