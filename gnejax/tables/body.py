"""The rows of data under a header."""

import itertools
from collections.abc import Collection, Iterable

from gnejax.tables.cells import cell_at, cell_text
from gnejax.tables.columns import Body
from gnejax.tables.errors import InputError
from gnejax.tables.footnotes import is_footnote
from gnejax.tables.header import Header
from gnejax.tables.names import listing
from gnejax.tables.numbers import has_number
from gnejax.tables.schema import Schema

_NAMED_LABELS, _NAMED_RUNS = 30, 5  # A note names this many labels, and runs of rows for each.


def read_body(header: Header, schema: Schema, most_cells: int) -> tuple[Body, list[str]]:
    """The rows without empty ones, footnotes and repeated headers; and a note of those."""
    sheet, width = header.sheet, len(header.headings)
    body: Body = {}
    cells = 0
    for number, row in itertools.islice(enumerate(sheet.rows(), 1), header.row, None):
        cells += max(len(row), width)
        if cells > most_cells:
            raise InputError(f"{sheet.place}: has over {most_cells:,} cells, which is the limit.")
        if any(cell != "" for cell in row):
            body[number] = row
    columns = {i: name for i, text in enumerate(header.headings) if (name := schema.column(text))}
    labels = [i for i, name in columns.items() if name in schema.labels]
    notes = _drop_notes(header, body, list(columns), labels)
    _spread_merged(header, body, labels)
    for number, row in body.items():
        for i in range(width, len(row)):
            if row[i] != "":
                hint = " A decimal comma needs quotes here." if sheet.separator == "," else ""
                raise InputError(
                    f"{sheet.place}, row {number}, column {i + 1}: "
                    f"{listing([cell_text(row[i])])} lies beyond the last heading.{hint}"
                )
    return body, notes


def name_rows(labelled: Iterable[tuple[int, str]]) -> str:
    """`'Total' in row 4, 'MEDIA' in rows 38 to 49`, from each row's number and label."""
    by_label: dict[str, set[int]] = {}
    for number, label in labelled:
        by_label.setdefault(label, set()).add(number)
    parts = []
    for label, rows in itertools.islice(by_label.items(), _NAMED_LABELS):
        parts.append(f"{listing([label])} in " * bool(label) + row_numbers(rows))
    more = len(by_label) - len(parts)
    return ", ".join(parts) + f", and {more} more" * (more > 0)


def row_numbers(rows: Collection[int]) -> str:
    """`row 4` or `rows 6 to 11, 15`, cut short if the runs are many."""
    steps = itertools.groupby(enumerate(sorted(rows)), key=lambda pair: pair[1] - pair[0])
    runs = [[number for _, number in run] for _, run in steps]
    named = [f"{run[0]} to {run[-1]}" if run[1:] else str(run[0]) for run in runs[:_NAMED_RUNS]]
    more = sum(map(len, runs[_NAMED_RUNS:]))
    return f"row{'s' * (len(rows) > 1)} {', '.join(named)}" + f" and {more} more" * (more > 0)


def _drop_notes(header: Header, body: Body, known: list[int], labels: list[int]) -> list[str]:
    last = next((number for number in reversed(body) if has_number(body[number])), None)
    gap = next(n for n in itertools.count(last) if n not in body) if last else max(body, default=0)
    dropped: dict[str, list[tuple[int, str]]] = {}
    for number, row in list(body.items()):
        first = next(cell_text(cell) for cell in row if cell != "")
        apart = number > gap and sum(cell_at(row, i) != "" for i in labels) < 2
        if first in header.headings and all(
            cell_text(cell_at(row, i)) == text for i, text in enumerate(header.headings)
        ):
            what = "a repeated header"
        elif is_footnote(row, known, apart):
            what = "notes"
        else:
            continue
        dropped.setdefault(what, []).append((number, first))
        del body[number]
    place = header.sheet.place
    return [f"{place}: skipped {what}: {name_rows(rows)}." for what, rows in dropped.items()]


def _spread_merged(header: Header, body: Body, labels: list[int]) -> None:
    """A label that is merged over several rows holds for each. A number would count twice."""
    if not any(cell_at(row, i) == "" for row in body.values() for i in labels):
        return
    for rows, columns in header.sheet.merges():
        if len(columns) == 1 and (i := columns[0]) in labels and rows[0] in body:
            for row in (body[number] for number in rows[1:] if number in body):
                row += [""] * (i + 1 - len(row))
                row[i] = cell_at(body[rows[0]], i)
