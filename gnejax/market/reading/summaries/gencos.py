"""The totals, subtotals and statistics in a players file."""

import re

import numpy as np

from gnejax.market.reading.spelling import CCEE_SUBMARKETS, submarket_key
from gnejax.market.reading.summaries.evidence import (
    ROUNDING,
    SUMMARIES,
    TOTAL,
    is_among,
    is_summary,
    kind,
    mentions,
    statistics,
)
from gnejax.tables.names import listing, slug
from gnejax.tables.table import Table

_COMPANY = re.compile(r"energ|eren|renov|renew|power|participac|_(s_?a|ltda|ltd|spe)$")
_NEVER_A_GENCO = re.compile(r"sub_?tot|geral|grand|(^|_)(sin|mre)($|_)")
_STALE = 0.05  # `Total SE` may be this far from its sum, after an edit to the rows above it.


def skip_genco_summaries(table: Table) -> None:
    """Drop the rows that sum up others, and note each genco that only looks like one."""
    names = table.cells("player")
    bare = np.char.add(table.cells("submarket"), table.cells("physical_guarantee")) == ""
    sections = bare & np.isin([submarket_key(name) for name in names], CCEE_SUBMARKETS)
    table.skip(sections, "player", "headings")
    rows = _Rows(table)
    everyone = range(len(rows.names))
    skipped = np.array([rows.is_surely_a_summary(i) for i in everyone])
    suspect = np.array([rows.may_be_a_summary(i) for i in everyone])
    # The doubtful rows may be gencos that count in a sum, so try without them and with them. A
    # subtotal of one row is believed only once another is found, hence the last pass.
    for with_suspects in (False, True, False):
        for i in np.flatnonzero(suspect & ~skipped).tolist():
            members = ~skipped & (with_suspects | ~suspect)
            skipped[i] = rows.sums_up(i, members, has_subtotals=bool(skipped.any()))
    for i in np.flatnonzero(~skipped).tolist():
        name = rows.names[i]
        if is_summary(name):
            why = "has the name of a total or a statistic"
        elif mentions(TOTAL, name) and rows.sums_up(i, ~skipped, has_subtotals=False):
            why = "equals a sum of other rows"
        else:
            continue
        table.notes.append(
            f"{table.where(i, 'player')}: {listing([name])} is taken as a genco, though it {why}. "
            "If it is none, delete the row."
        )
    table.skip(skipped, "player", SUMMARIES)


class _Rows:
    def __init__(self, table: Table) -> None:
        self.names, self._submarkets = table.cells("player"), table.cells("submarket")
        self._keys = np.array([submarket_key(text) for text in self._submarkets])
        self._undivided = len(set(self._submarkets)) == 1
        self._values = table.peek("physical_guarantee")

    def is_surely_a_summary(self, i: int) -> bool:
        name, submarket = self.names[i], self._submarkets[i]
        placed = slug(submarket) and (self._undivided or kind(submarket) in (None, "part"))
        unplaced = not placed or _NEVER_A_GENCO.search(slug(name))
        return bool((is_summary(name) and unplaced) or (kind(submarket) == "total" and not placed))

    def may_be_a_summary(self, i: int) -> bool:
        name = self.names[i]
        if mentions(TOTAL, name):
            return not _COMPANY.search(slug(name))
        return not name or kind(name) in ("statistic", "whole") or self._is_a_submarket(i)

    def sums_up(self, i: int, members: np.ndarray, has_subtotals: bool) -> bool:
        """Whether row i is the sum, or the statistic, of some natural group of `members`."""
        name, value, groups = self.names[i], self._values[i], self._groups(i, members)
        if kind(name) == "statistic":
            return any(is_among(value, statistics(group)) for group in groups)
        says_of_what = kind(name) == "total" and "_" in slug(name)
        of_one_row = says_of_what or (has_subtotals and kind(name) != "whole")
        sums = [group.sum() for group in groups if len(group) > (not of_one_row)]
        return is_among(value, sums, _STALE if says_of_what else ROUNDING)

    def _is_a_submarket(self, i: int) -> bool:
        return submarket_key(self.names[i]) in CCEE_SUBMARKETS

    def _groups(self, i: int, members: np.ndarray) -> list[np.ndarray]:
        """The guarantees of its submarket, of all gencos, and of the runs above and below it."""
        values = self._values
        members = members & (np.arange(len(values)) != i)
        if self._is_a_submarket(i):
            return [values[members & (self._keys == submarket_key(self.names[i]))]]
        breaks = np.flatnonzero(~members)
        top = breaks[breaks < i].max(initial=-1)
        bottom = breaks[breaks > i].min(initial=len(values))
        own = members & (self._keys == self._keys[i])
        return [values[own], values[members], values[top + 1 : i], values[i + 1 : bottom]]
