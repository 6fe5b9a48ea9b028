"""The statistics that stand among scenarios, such as NEWAVE's MEDIA, DPADRAO, MIN and MAX."""

import re

import numpy as np

from gnejax.market.reading.summaries.evidence import (
    SPREAD,
    is_among,
    is_series_summary,
    kind,
    mentions,
    statistics,
)
from gnejax.tables.names import listing
from gnejax.tables.table import Table

_ROUNDED = 0.01  # A statistic of prices may be rounded to whole numbers.


def skip_scenario_summaries(table: Table) -> None:
    """Scenarios may really be called `min`, `média` or `P90`, so the name alone is not enough."""
    labels = table.cells("scenario")
    names = [name for name in dict.fromkeys(labels) if name]
    forms = {_form(name) for name in names if not is_series_summary(name)}
    suspects = [name for name in names if _form(name) not in forms]
    others = [name for name in names if name not in suspects]
    if not suspects:
        return
    spreads = [name for name in suspects if mentions(SPREAD, name)]
    numbered = len(forms) == 1 < len(others)
    chances = {
        name: chance
        for name, chance in zip(labels, table.peek("probability"), strict=True)
        if not np.isnan(chance)
    }
    if chances:  # A statistic has no probability, or else the others' already add up.
        complete = is_among(sum(chances.get(name, 0) for name in others), [1, 100])
        dropped = [name for name in suspects if complete or name not in chances]
    elif not others:
        dropped = spreads
    elif numbered or spreads:
        dropped = suspects
    else:
        # Of three scenarios, the middle one may well be the mean of the other two.
        many = len(names) > 3
        dropped = [
            name
            for name in suspects
            if kind(name) == "total" or (many and _is_a_statistic(table, name, others))
        ]
        if kept := [name for name in suspects if name not in dropped]:
            table.notes.append(
                f"{table.where(labels.index(kept[0]), 'scenario')}: kept {listing(kept)} among "
                "the scenarios. Delete the rows of any that is a statistic of the others."
            )
    table.skip(np.isin(labels, dropped), "scenario", "statistics of the scenarios")


def _form(name: str) -> str:
    """Equal for names that differ only in their numbers."""
    return re.sub(r"\d+", "0", name)


def _is_a_statistic(table: Table, name: str, others: list[str]) -> bool:
    """Whether each of its prices and generations is a statistic of the others' in that period."""
    labels = np.array(table.cells("scenario"))
    cells = np.char.add(table.cells("period"), table.cells("submarket"))
    theirs = np.isin(labels, others)
    columns = [column for column in table.headings if column.startswith(("price", "generation"))]
    return all(
        is_among(values[i], statistics(values[theirs & (cells == cells[i])]), _ROUNDED)
        for values in map(table.peek, columns)
        for i in np.flatnonzero((labels == name) & ~np.isnan(values))
    )
