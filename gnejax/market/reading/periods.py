"""The periods file: hours, generation and prices, for one scenario or many."""

import re
from pathlib import Path

import numpy as np

from gnejax.market.reading.calendar import PERIOD_HEADINGS, in_order, read_periods
from gnejax.market.reading.spelling import submarket_key
from gnejax.tables.names import name_key
from gnejax.tables.numbers import Decimal
from gnejax.tables.table import Schema, Table, synonyms, without_unit

_PRICE = re.compile(r"(?:price|pre[cç]o|pld)[\W_]+(\w.*)", re.IGNORECASE)
_plain_column = synonyms(
    period=PERIOD_HEADINGS,
    hours="horas",
    generation="geracao",
    flat_gsf="gsf_flat",
    scenario="cenario",
    probability="probabilidade",
)


def _submarket(heading: str) -> str | None:
    match = _PRICE.fullmatch(without_unit(heading)) or _PRICE.fullmatch(heading.rstrip(")]"))
    return match[1] if match else None


def _column(heading: str) -> str | None:
    name = _submarket(heading)
    return _plain_column(heading) if name is None else f"price_{submarket_key(name)}"


_SCHEMA = Schema("periods", ("period", "hours", "generation"), ("period", "scenario"), _column)


class PeriodsFile:
    """The file's rows as a complete grid of scenarios by periods.

    Attributes:
        periods: In calendar order.
        scenarios: Their names, in the order of the file; empty without a scenario column.
        submarkets: The name of each submarket that has a price column, by `submarket_key`.
    """

    def __init__(self, path: Path, decimal: Decimal | None) -> None:
        self.table = table = Table(path, _SCHEMA, decimal)
        periods = read_periods(table)
        names = table.texts("scenario") if table.has("scenario") else [""] * len(periods)
        keys = [name_key(name) for name in names]
        hint = " A date stands for its month, and is read as dd/mm/yyyy." if periods[0].year else ""
        table.require_unique(zip(keys, periods, strict=True), "period", "the period", hint)
        self.periods = in_order(table, periods)
        scenarios: dict[str, dict] = {}
        for index, (key, period) in enumerate(zip(keys, periods, strict=True)):
            scenarios.setdefault(key, {})[period] = index
        for rows in scenarios.values():
            if len(rows) < len(self.periods):
                first, absent = min(rows.values()), next(p for p in self.periods if p not in rows)
                cause = f"scenario {names[first]!r} has no row for period {absent.label}."
                raise table.error(first, "scenario", cause)
        self._grid = np.array([[rows[p] for p in self.periods] for rows in scenarios.values()])
        self.scenarios = tuple(names[first] for first in self._grid.min(axis=1) if names[first])
        self.submarkets = {
            column.removeprefix("price_"): name
            for column, heading in table.headings.items()
            if (name := _submarket(heading))
        }

    def values(self, column: str) -> np.ndarray:
        """A column as `(scenarios, periods)`."""
        return self.table.numbers(column)[self._grid]

    def hours(self) -> np.ndarray:
        hours = self.table.numbers("hours", positive=True)
        same = np.empty(len(hours), bool)
        same[self._grid] = hours[self._grid] == hours[self._grid[0]]
        self.table.require(same, "hours", "differs from this period's hours in the first scenario.")
        return hours[self._grid[0]]

    def probabilities(self) -> np.ndarray:
        """Equal unless given. Each is written on any of its scenario's rows, or on all."""
        table, count = self.table, len(self._grid)
        if not table.has("probability"):
            return np.full(count, 1 / count)
        if not self.scenarios:
            raise table.header_error("a 'probability' column needs a 'scenario' column.")
        values = table.numbers("probability", ratio=True)
        probabilities = []
        for name, rows in zip(self.scenarios, self._grid, strict=True):
            given = rows[~np.isnan(values[rows])]
            if not given.size:
                raise table.error(rows.min(), "probability", f"scenario {name!r} has none.")
            for index in given[values[given] != values[given[0]]][:1]:
                cause = f"scenario {name!r} has another probability in row {table.rows[given[0]]}."
                raise table.error(index, "probability", cause)
            probabilities.append(values[given[0]])
        total = sum(probabilities)
        if abs(total - 1) > 0.002:  # Room for 0.333 three times
            cause = f"the scenarios' probabilities add up to {total:.6g}, not to 1 (or 100%)."
            raise table.error(0, "probability", cause)
        return np.array(probabilities) / total
