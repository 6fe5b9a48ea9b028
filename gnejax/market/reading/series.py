"""Prices or generation from any number of files, as means by scenario, submarket and month."""

from collections.abc import Sequence

import numpy as np

from gnejax.market.reading.calendar import Period
from gnejax.market.reading.spelling import CCEE_SUBMARKETS, submarket_key
from gnejax.market.reading.summaries.evidence import kind
from gnejax.tables.errors import InputError
from gnejax.tables.names import listing, name_key

WHOLE = ""  # The submarket of a value that is for the whole system, and the scenario of a sure one


class Series:
    """The values that have been read so far.

    Attributes:
        what: "prices", "generation" or "profile".
        place: The files, for messages.
        heading: That of their column of months, if they have one.
        submarkets: The name of each submarket, by `submarket_key`.
        scenarios: The name of each scenario, by `name_key`.
        is_simulated: Whether any of it is NEWAVE's.
        currency: That which a heading names, if any.
        notes: What was ignored or assumed.
    """

    def __init__(self, what: str, place: str) -> None:
        self.what, self.place, self.heading = what, place, ""
        self.submarkets: dict[str, str] = {}
        self.scenarios: dict[str, str] = {}
        self.is_simulated, self.currency = False, ""
        self.notes: list[str] = []
        # A month's value stands for each of its hours, and a day's for 24, so that any mixture of
        # files can be checked for overlaps. Hours are laid out only for the months that need them.
        self._values: dict[tuple[str, Period], dict[str, float | np.ndarray]] = {}

    def submarket(self, name: str) -> str:
        """The key under which to add the values of a submarket."""
        adds_up = self.what != "prices" and kind(name) in ("total", "whole")
        key = WHOLE if adds_up else submarket_key(name)
        self.submarkets.setdefault(key, name or "the system")
        return key

    def scenario(self, name: str) -> str:
        """The key under which to add the values of a scenario."""
        if name:
            self.scenarios.setdefault(name_key(name), name)
        return name_key(name)

    def add(
        self, scenario: str, submarket: str, month: Period, hours: slice | None, value: float
    ) -> bool:
        """Record the value of some hours of a month, or of all. False if they already have one."""
        known = self._values.setdefault((submarket, month._replace(name=name_key(month.name))), {})
        if known and (scenario == WHOLE) != (WHOLE in known):
            return False
        if hours is None:
            fresh = scenario not in known
            known.setdefault(scenario, value)
            return fresh
        if scenario not in known:
            known[scenario] = np.full(month.hours, np.nan)
        grid = known[scenario]
        if not isinstance(grid, np.ndarray) or not np.isnan(grid[hours]).all():
            return False
        grid[hours] = value
        return True

    @property
    def months(self) -> list[Period]:
        return sorted({month for _, month in self._values})

    def accept_codes(self, wanted: Sequence[str]) -> list[str]:
        """Turn submarkets numbered 1 to 4 into those that CCEE numbers so."""
        codes = {str(code): key for code, key in enumerate(CCEE_SUBMARKETS, 1)}
        used = {c: key for c, key in codes.items() if c in wanted and c not in self.submarkets}
        if used:
            pairs = ", ".join(f"{code} as {key.upper()}" for code, key in used.items())
            self.notes.append(f"{self.place}: took submarket {pairs}.")
        return [used.get(key, key) for key in wanted]

    def total(self, periods: Sequence[Period], scenarios: Sequence[str]) -> np.ndarray:
        """The whole system's values, or else the sum over the submarkets."""
        parts = [WHOLE] if WHOLE in self.submarkets else list(self.submarkets)
        if len(parts) < len(self.submarkets):
            self.notes.append(f"{self.place}: took the system's total, and not its submarkets.")
        return np.sum([self.monthly(part, periods, scenarios) for part in parts], axis=0)

    def monthly(
        self,
        submarket: str,
        periods: Sequence[Period],
        scenarios: Sequence[str],
        year: int | None = None,
    ) -> np.ndarray:
        """The means as `(scenarios, periods)`, or with one row if there are no scenarios.

        `year` replaces the periods' own.
        """
        name, keys = self.submarkets[submarket], [name_key(each) for each in scenarios] or [WHOLE]
        months = sorted(month for key, month in self._values if key == submarket)
        means, partial = np.empty((len(keys), len(periods))), {}
        for t, period in enumerate(periods):
            month = self._match(period, year, months, name)
            known = self._values[submarket, month]
            for s, key in enumerate([WHOLE] if WHOLE in known else keys):
                if key not in known:
                    raise InputError(
                        f"{self.place}: scenario {scenarios[s]!r} has no {self.what} for {name} "
                        f"in month {month.label}."
                    )
                value = known[key]
                if isinstance(value, np.ndarray):
                    if (count := np.isfinite(value).sum()) < value.size:
                        partial[month] = f"{month.label} ({count} of {value.size} hours)"
                    value = float(np.nanmean(value))
                means[slice(None) if key == WHOLE else s, t] = value
        if partial:
            parts = ", ".join(partial.values())
            self.notes.append(f"{self.place}: {name} is averaged over part of {parts}.")
        return means

    def _match(self, period: Period, year: int | None, months: list[Period], name: str) -> Period:
        """The month of the files that a period stands for. The year is never guessed."""
        wanted = Period(year or period.year, period.number, name_key(period.name))
        alike = [month for month in months if month[1:] == wanted[1:]]
        fits = [month for month in alike if not wanted.year or month.year in (0, wanted.year)]
        if len(fits) == 1:
            return fits[0]
        where = f"{self.place}, column {self.heading!r}" if self.heading else self.place
        option = "--price-year" if self.what == "prices" else "--year"
        if fits:
            raise InputError(
                f"{where}: period {period.label} could be any of "
                f"{listing(month.label for month in fits)}. Pass {option}."
            )
        span = f"; they run from {months[0].label} to {months[-1].label}" if months else ""
        other = bool(alike) and self.what == "prices"
        raise InputError(
            f"{where}: {name} has no {self.what} for month {period.name or wanted.label}{span}."
            + f" To use another year's, pass {option}." * other
        )
