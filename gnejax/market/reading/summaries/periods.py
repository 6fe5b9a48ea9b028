"""The rows that sum up periods, submarkets or years."""

from collections.abc import Collection

import numpy as np

from gnejax.market.reading.calendar import YEAR, period
from gnejax.market.reading.summaries.evidence import (
    STATISTIC,
    SUMMARIES,
    TOTAL,
    is_among,
    is_summary,
    kind,
    mentions,
    statistics,
)
from gnejax.tables.names import name_key, slug
from gnejax.tables.table import Table

_LOAD_LEVELS = {"leve", "pesada", "light", "heavy"}  # Beside these, `média` is the third level.


def skip_period_summaries(table: Table, real: Collection[str] = ()) -> None:
    """Drop the rows that sum up other periods. Labels whose `name_key` is in `real` stay."""
    labels = table.cells("period")
    periods = {label: period(label) for label in dict.fromkeys(labels) if label}
    numbers = {each.number for each in periods.values() if not each.name}
    sure, doubtful = set(), {""}
    for label, each in periods.items():
        worded = any(map(str.isalpha, label))  # 13/2025 is a mistake, and no summary.
        looks = worded and (kind(label) or mentions(TOTAL, label))
        if name_key(label) in real:
            continue
        if not each.name:  # A bare year among months heads their total.
            if YEAR.fullmatch(label) and min(numbers) <= 12 and len(numbers) < each.number:
                sure.add(label)
        elif kind(label) == "total" or (numbers and (looks or mentions(STATISTIC, label))):
            sure.add(label)
        elif looks and not _LOAD_LEVELS.intersection(map(slug, periods)):
            doubtful.add(label)
    skipped = np.array([label in sure for label in labels])
    suspect = np.array([label in doubtful for label in labels])
    if suspect.any():
        rows = _Rows(table)
        for with_suspects in (False, True):
            for i in np.flatnonzero(suspect & ~skipped).tolist():
                skipped[i] = rows.sums_up(i, ~skipped & (with_suspects | ~suspect))
    table.skip(skipped, "period", SUMMARIES)
    if numbers and any(each.name for each in periods.values()):
        _skip_remarks(table)


def _skip_remarks(table: Table) -> None:
    """Among months, words with nothing beside them are a note."""
    others = [table.cells(column) for column in table.headings if column != "period"]
    if others:
        rows = zip(table.cells("period"), *others, strict=True)
        remarks = [bool(period(label).name) and not any(rest) for label, *rest in rows]
        table.skip(remarks, "period", "notes")


class _Rows:
    def __init__(self, table: Table) -> None:
        self._labels = table.cells("period")
        self._hours, self._generation = table.peek("hours"), table.peek("generation")
        self._groups = [np.array(table.cells(name)) for name in ("scenario", "submarket", "year")]

    def sums_up(self, i: int, members: np.ndarray) -> bool:
        """Whether row i holds the hours of the other periods, or their mean generation."""
        label, hours, generation = self._labels[i], self._hours, self._generation
        if not label and any(is_summary(group[i]) for group in self._groups):
            return True
        members = members & (np.arange(len(members)) != i)
        for group in self._groups:
            members &= group == group[i]
        if members.sum() < 2:
            return False
        whole = hours[members].sum()
        means = [*statistics(generation[members]), (generation * hours)[members].sum() / whole]
        spans, averages = is_among(hours[i], [whole]), is_among(generation[i], means)
        adds = is_among(generation[i], [generation[members].sum()])
        if not label:
            return spans or adds
        if kind(label) == "statistic":
            return averages or bool(np.isnan(hours[i]) and whole > 0)
        # Half of a year also has the hours of the rest, but not its generation.
        return spans and (averages or adds or bool(np.isnan(generation[i])))


def skip_other_summaries(table: Table) -> None:
    """Drop the rows of `SIN`, `Total` or `Média` that stand among submarkets, years or hours."""
    for column in ("submarket", "year", "day", "hour"):
        if column in table.headings:
            whole = [kind(label) not in (None, "part") for label in table.cells(column)]
            if not all(whole):
                table.skip(whole, column, SUMMARIES)
