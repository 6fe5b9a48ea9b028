"""Gather the rows under a header into columns, whether the table is long or wide."""

import re
from itertools import compress
from typing import NamedTuple

from gnejax.tables.cells import Cell, Row, cell_at, cell_text
from gnejax.tables.errors import InputError
from gnejax.tables.header import Header
from gnejax.tables.names import listing, slug
from gnejax.tables.numbers import has_number
from gnejax.tables.schema import Schema
from gnejax.tables.units import split_unit, unit

Body = dict[int, Row]  # By the row's number in the file


class Column(NamedTuple):
    """A column's cells, with the row and the heading under which each stands in the file."""

    heading: str
    cells: list[Cell]
    rows: list[int]
    under: list[str]

    def only(self, wanted: list[bool]) -> "Column":
        return Column(
            self.heading,
            list(compress(self.cells, wanted)),
            list(compress(self.rows, wanted)),
            list(compress(self.under, wanted)),
        )


class Gathered(NamedTuple):
    """The recognised columns, and what was left out."""

    columns: dict[str, Column]
    notes: list[str]


def long_columns(header: Header, body: Body, schema: Schema) -> Gathered:
    """Each heading names a column."""
    positions, ignored, outranked = _positions(header, schema)
    rows = list(body)
    columns = {}
    for name, i in positions.items():
        cells, heading = [cell_at(row, i) for row in body.values()], header.headings[i]
        columns[name] = Column(heading, cells, rows, [heading] * len(rows))
    return Gathered(columns, _left_out(header, body, ignored, outranked))


def wide_columns(header: Header, body: Body, schema: Schema) -> Gathered:
    """Labels run across the header, and each row holds one quantity for all of them.

    The rows that agree in the other label columns make a group. The result has a row for each
    group and label.
    """
    assert schema.across
    place, across = header.sheet.place, header.across
    positions, ignored, outranked = _positions(header, schema)
    keys = {n: i for n, i in positions.items() if n in schema.labels and n != schema.across.column}
    free = [i for i in range(len(header.headings)) if i not in (*across, *keys.values())]
    naming = next((i for i in free if any(_quantity(row, i, schema) for row in body.values())), -1)
    units = [i for i in free if slug(header.headings[i]) in ("unit", "units", "unidade", "unid")]
    groups: dict[tuple[Cell, ...], dict[str, int]] = {}
    headings: dict[str, str] = {}
    unknown = []
    for number, row in body.items():
        heading = (
            cell_text(cell_at(row, naming)) if naming >= 0 else _values_heading(header, schema)
        )
        heading += "".join(f" ({cell_at(row, i)})" for i in units if cell_at(row, i) != "")
        name = _quantity(row, naming, schema) if naming >= 0 else schema.across.values
        if name is None:
            unknown.append(f"{listing([heading])} in row {number}")
            continue
        group = groups.setdefault(tuple(cell_at(row, i) for i in keys.values()), {})
        if name in group:
            raise InputError(f"{place}, row {number}: repeats what row {group[name]} holds.")
        if schema.unit(headings.setdefault(name, heading)) != schema.unit(heading):
            both = listing([headings[name], heading])
            raise InputError(f"{place}, row {number}: {both} differ in their units. Keep to one.")
        group[name] = number

    firsts = [min(group.values()) for group in groups.values()]
    under = [header.headings[i] for i in across] * len(groups)
    labels: list[Cell] = [*across.values()] * len(groups)
    corner = positions.get(schema.across.column)
    heading = "" if corner is None else header.headings[corner]
    rows = [first for first in firsts for _ in across]
    columns = {schema.across.column: Column(heading, labels, rows, under)}
    for name, i in keys.items():
        cells = [cell_at(body[number], i) for number in rows]
        columns[name] = Column(header.headings[i], cells, rows, [header.headings[i]] * len(rows))
    for name, heading in headings.items():
        sources = [group.get(name) for group in groups.values()]
        cells = [cell_at(body[n], i) if n else "" for n in sources for i in across]
        numbers = [n or first for n, first in zip(sources, firsts, strict=True) for _ in across]
        columns[name] = Column(heading, cells, numbers, under)
    if missing := schema.missing(columns):
        raise InputError(
            f"{place}, row {header.row}: the rows under this header lack {listing(missing)}."
        )
    ignored += [i for name, i in positions.items() if name not in schema.labels]
    notes = _left_out(header, body, [i for i in ignored if i not in (naming, *units)], outranked)
    if unknown:
        notes.append(f"{place}: ignored unknown rows: {', '.join(unknown)}.")
    return Gathered(columns, notes)


def _quantity(row: Row, position: int, schema: Schema) -> str | None:
    """The column of numbers that a row of a wide table names at this position."""
    name = schema.column(cell_at(row, position))
    return name if name not in schema.labels and has_number(row) else None


def _values_heading(header: Header, schema: Schema) -> str:
    """The heading of cells that no row names, with the unit that the corner or a title gives."""
    assert schema.across
    for text in (*header.headings[: min(header.across)], *reversed(header.titles)):
        name, found = split_unit(text)
        written = text.removeprefix(name) if found else text if unit(text) else ""
        if (found := found or unit(text)) and found.kind != "time":
            return f"{schema.across.values} ({re.sub(r'^[ _,:-]+', '', written).strip('()[]')})"
    return str(schema.across.values)


def _positions(header: Header, schema: Schema) -> tuple[dict[str, int], list[int], list[int]]:
    """Each column's position; those of the unknown headings; and those that another outranks."""
    positions: dict[str, int] = {}
    ignored, outranked = [], []
    headings = header.headings
    for i in sorted(range(len(headings)), key=lambda i: schema.rank(headings[i])):
        if i in header.across:
            continue
        name = schema.column(headings[i])
        if name is None:
            ignored.append(i)
        elif name not in positions:
            positions[name] = i
        elif schema.rank(headings[positions[name]]) < schema.rank(headings[i]):
            outranked.append(i)
        else:
            raise InputError(
                f"{header.sheet.place}, row {header.row}: columns "
                f"{listing([headings[positions[name]], headings[i]])} mean the same. Keep one."
            )
    return positions, ignored, outranked


def _left_out(header: Header, body: Body, ignored: list[int], outranked: list[int]) -> list[str]:
    notes = []
    for what, positions in (("unknown columns", ignored), ("second-choice columns", outranked)):
        filled = [i for i in positions if any(cell_at(row, i) != "" for row in body.values())]
        if filled:
            names = listing(header.headings[i] or f"column {i + 1}" for i in filled)
            notes.append(f"{header.sheet.place}: ignored {what}: {names}.")
    return notes
