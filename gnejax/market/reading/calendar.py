"""Put a column of periods in order, and find any that are missing."""

import calendar
import itertools
import re
from typing import NamedTuple

from gnejax.market.reading.spelling import date, whole_number
from gnejax.tables.cells import Row, cell_at, cell_text
from gnejax.tables.names import name_key
from gnejax.tables.numbers import readings
from gnejax.tables.table import Table

COMMON_YEAR = 2001  # Any year of 365 days, for months that have no year
YEAR = re.compile(r"(?:19|2\d)\d\d")
_ANY_DATE = re.compile(r"\d\d?[/-]\d\d?[/-]\d\d")  # 01/31/2025 must be refused, not passed over.


class Period(NamedTuple):
    """A number from 1 or a month, with its year or 0; or else only a name."""

    year: int = 0
    number: int = 0
    name: str = ""

    @property
    def label(self) -> str:
        return self.name or (f"{self.year}-{self.number:02}" if self.year else str(self.number))

    @property
    def hours(self) -> int:
        """The length of a month."""
        return 24 * calendar.monthrange(self.year or COMMON_YEAR, self.number)[1]

    def next(self) -> "Period":
        if self.year and self.number == 12:
            return Period(self.year + 1, 1)
        return Period(self.year, self.number + 1)


def period(text: str) -> Period:
    """The period that a cell, or a `Period.label`, stands for."""
    if month := date(text):
        return Period(month.year, month.month)
    number = whole_number(text)
    return Period(name=text) if number is None else Period(number=number)


def read_periods(table: Table) -> list[Period]:
    """Each row's period. They are all names, all have a year, or all have none."""
    texts = table.texts("period")
    spelling: dict[str, str] = {}
    known = {
        text: period(spelling.setdefault(name_key(text), text)) for text in dict.fromkeys(texts)
    }
    periods = [known[text] for text in texts]
    dated = next((i for i, each in enumerate(periods) if not each.name), None)
    for index, each in enumerate(periods):
        if each.name and dated is not None:
            hint = " Dates are dd/mm/yyyy." * bool(_ANY_DATE.match(each.name))
            cause = f"{each.name!r} is not a month or a period number.{hint}"
            raise table.error(index, "period", cause)
        if dated is not None and bool(each.year) != bool(periods[dated].year):
            raise table.error(
                index,
                "period",
                f"{texts[index]!r} is not written like {texts[dated]!r} in row "
                f"{table.rows[dated]}. Give every month a year, or none.",
            )
    return periods


def with_years(table: Table, periods: list[Period]) -> list[Period]:
    """The months, each in the year that the `year` column gives. It must agree with their own."""
    texts = table.texts("year")
    years = {text: whole_number(re.sub(r"^(\d)[., ](\d{3})$", r"\1\2", text)) for text in texts}
    table.require([bool(YEAR.fullmatch(str(years[t]))) for t in texts], "year", "is not a year.")
    table.require([1 <= each.number <= 12 for each in periods], "period", "is not a month.")
    dated = [Period(years[t] or 0, each.number) for t, each in zip(texts, periods, strict=True)]
    agree = [own.year in (0, new.year) for own, new in zip(periods, dated, strict=True)]
    table.require(agree, "year", "is not the year of this row's month.")
    return dated


def months_across(row: Row, above: Row) -> dict[int, str]:
    """The months or days that a header lists, by position. A row of years may stand above them."""
    texts = [cell_text(cell) for cell in row]
    numbers = {i: text for i, text in enumerate(texts) if readings(text)}
    found = {
        i: text
        for i, text in enumerate(texts)
        if (date(text) and (i not in numbers or text.isdecimal())) or _ANY_DATE.match(text)
    }
    counted = [i for i, text in numbers.items() if i not in found and not YEAR.fullmatch(text)]
    if not found and [whole_number(texts[i]) for i in counted] == [*range(1, len(counted) + 1)]:
        found, counted = {i: texts[i] for i in counted}, []
    # A row of data may hold both a month and a day.
    forms = {(stamp := date(text)) is None or bool(stamp.day) for text in found.values()}
    if len(found) < 2 or counted or len(forms) > 1:
        return {}
    year = ""
    for i, text in found.items():
        over, month = cell_text(cell_at(above, i)), period(text)
        year = over if YEAR.fullmatch(over) else year
        if year and not month.year and month.number <= 12:
            found[i] = Period(int(year), month.number).label
    return found


def in_order(table: Table, periods: list[Period]) -> list[Period]:
    """The distinct periods, which must leave no gap. Names keep the order of the file."""
    distinct = list(dict.fromkeys(periods))
    if distinct[0].name:
        return distinct
    distinct.sort()
    first, last = distinct[0], distinct[-1]

    def missing(absent: Period, neighbour: Period, hint: str = "") -> Exception:
        side = "before" if absent < neighbour else "after"
        cause = f"period {absent.label} is missing {side} this one.{hint}"
        return table.error(periods.index(neighbour), "period", cause)

    numbered = not first.year and date(table.texts("period")[periods.index(first)]) is None
    if numbered and first.number > 1:
        hint = " Number the periods from 1, or name the months, as in jan or 01/2025."
        raise missing(Period(number=1), first, hint)
    for earlier, later in itertools.pairwise(distinct):
        if later != earlier.next():
            raise missing(earlier.next(), later)
    if not numbered and len(distinct) == 11 and first.year == last.year:
        hint = " If eleven periods are meant, number them from 1."
        if first.number == 1:
            raise missing(last.next(), last, hint)
        raise missing(Period(first.year, 1), first, hint)
    return distinct
