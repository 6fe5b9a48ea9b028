"""Find a table in a file, and read its columns with errors that name the row and the column."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gnejax.tables.errors import InputError
from gnejax.tables.names import slug
from gnejax.tables.numbers import Decimal, readings
from gnejax.tables.sheets import MAX_CELLS, Cell, Row, Sheet, open_sheets

_HEADER_WITHIN = 50  # rows
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


@dataclasses.dataclass(frozen=True)
class Schema:
    """What a kind of file holds.

    Attributes:
        name: The kind. Of several worksheets that fit, the one with this title is read.
        required: The columns that mark the header row.
        labels: The columns that do not hold quantities.
        recognise: The column that a heading stands for, or None.
    """

    name: str
    required: Sequence[str]
    labels: Sequence[str]
    recognise: Callable[[str], str | None]

    def column(self, heading: Cell) -> str | None:
        """As `recognise`, and a unit in brackets may follow the name."""
        text = _text(heading)
        return self.recognise(text) or self.recognise(without_unit(text))


def without_unit(heading: str) -> str:
    """`hours (h)` as `hours`."""
    return re.sub(r"[(\[][^()\[\]]*[)\]]$", "", heading).strip()


def synonyms(**columns: str) -> Callable[[str], str | None]:
    """Recognise each column by its own name or by one of the space-separated others."""
    known = {word: name for name, words in columns.items() for word in (name, *words.split())}
    return lambda heading: known.get(slug(heading))


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names for a message, cut short if they are many."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + more


class Table:
    """The rows under a file's header. Empty rows are dropped, and the others keep their numbers.

    Attributes:
        place: The file, and the worksheet if there is one.
        headings: Each recognised column's heading, as written.
        rows: Each row's number in the file.
        notes: What was ignored.
    """

    def __init__(self, path: Path, schema: Schema, decimal: Decimal | None) -> None:
        sheet, self._header_row, header = _find_header(open_sheets(path), schema)
        self.place = sheet.place
        self.headings: dict[str, str] = {}
        self.notes: list[str] = []
        self._schema, self._separator, self._decimal = schema, sheet.separator, decimal
        self.rows, body = self._body(
            sheet, width=max(i + 1 for i, c in enumerate(header) if c != "")
        )
        self._columns: dict[str, list[Cell]] = {}
        ignored = []
        for i, heading in enumerate(header):
            name = schema.column(heading)
            cells = [row[i] if i < len(row) else "" for row in body]
            if name is None:
                if any(cell != "" for cell in cells):
                    ignored.append(_text(heading) or f"column {i + 1}")
            elif name in self.headings:
                both = listing([self.headings[name], _text(heading)])
                raise self.header_error(f"columns {both} mean the same. Keep one.")
            else:
                self.headings[name], self._columns[name] = _text(heading), cells
        if ignored:
            self.notes.append(f"{self.place}: ignored unknown columns: {listing(ignored)}.")

    def _body(self, sheet: Sheet, width: int) -> tuple[list[int], list[Row]]:
        numbers, body, cells = [], [], 0
        for number, row in itertools.islice(enumerate(sheet.rows(), 1), self._header_row, None):
            cells += max(len(row), width)
            if cells > MAX_CELLS:
                raise InputError(f"{self.place}: has over {MAX_CELLS:,} cells, which is the limit.")
            for i in range(width, len(row)):
                if row[i] != "":
                    hint = " A decimal comma needs quotes here." if sheet.separator == "," else ""
                    raise InputError(
                        f"{self.place}, row {number}, column {i + 1}: "
                        f"{listing([_text(row[i])])} lies beyond the last heading.{hint}"
                    )
            if any(cell != "" for cell in row):
                numbers.append(number)
                body.append(row)
        if not body:
            raise self.header_error("there are no rows below the header.")
        return numbers, body

    def has(self, column: str) -> bool:
        """Whether the column is there and holds anything."""
        return any(cell != "" for cell in self._columns.get(column, ()))

    def error(self, index: int, column: str, cause: str) -> InputError:
        """An error about the cell in the `index`-th row of data."""
        where = f"row {self.rows[index]}, column {self.headings[column]!r}"
        return InputError(f"{self.place}, {where}: {cause}")

    def header_error(self, cause: str) -> InputError:
        return InputError(f"{self.place}, row {self._header_row}: {cause}")

    def require(self, holds: ArrayLike, column: str, rule: str) -> None:
        """Raise at the first row where `holds` is false. `rule` follows the cell's text."""
        for index in np.flatnonzero(np.logical_not(holds))[:1]:
            raise self.error(index, column, f"{_text(self._columns[column][index])} {rule}")

    def require_unique(
        self, keys: Iterable[Hashable], column: str, what: str, hint: str = ""
    ) -> None:
        first: dict[Hashable, int] = {}
        for index, key in enumerate(keys):
            if first.setdefault(key, index) != index:
                cell = listing([_text(self._columns[column][index])])
                raise self.error(
                    index, column, f"{cell} repeats {what} of row {self.rows[first[key]]}.{hint}"
                )

    def texts(self, column: str) -> list[str]:
        """A column of labels, none of them empty."""
        texts = [_text(cell) for cell in self._columns[column]]
        if "" in texts:
            raise self.error(texts.index(""), column, "the cell is empty.")
        for index, text in enumerate(texts):
            if _CONTROL.search(text):
                raise self.error(index, column, f"{listing([text])} holds a control character.")
        return texts

    def numbers(self, column: str, *, positive: bool = False, ratio: bool = False) -> np.ndarray:
        """A column of finite numbers, none negative. A ratio may be in percent, or empty (NaN)."""
        values = np.array([self._number(i, column, ratio) for i in range(len(self.rows))])
        self.require(~np.isinf(values), column, "is too large.")
        self.require(~(values < 0), column, "is negative.")
        if positive:
            self.require(values != 0, column, "is zero, but must be positive.")
        return values

    def _number(self, index: int, column: str, ratio: bool) -> float:
        cell = self._columns[column][index]
        if isinstance(cell, float):
            return cell
        if cell == "":
            if ratio:
                return math.nan
            raise self.error(index, column, "the cell is empty.")
        found = readings(cell, percent=ratio)
        if not found:
            hint = " Save the file from a spreadsheet, to compute it." if cell[0] == "=" else ""
            raise self.error(index, column, f"{listing([cell])} is not a number.{hint}")
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        shown = self._marks_shown
        if len(shown) == 1:
            return found[next(iter(shown))]
        if self._decimal:
            return found[self._decimal]
        if not shown and self._separator == "," and "." in cell:
            return found["point"]
        raise self.error(
            index,
            column,
            f"{cell!r} is {found['point']:g} with a decimal point and {found['comma']:g} with a "
            "decimal comma, and the file does not show which. Pass --decimal point or "
            "--decimal comma.",
        )

    @functools.cached_property
    def _marks_shown(self) -> set[Decimal]:
        """The decimal marks of the numbers that can be read in one way only."""
        cells = {
            cell
            for name, column in self._columns.items()
            if name not in self._schema.labels
            for cell in column
            if isinstance(cell, str)
        }
        found = (readings(cell, percent=True) for cell in cells)
        return {mark for marks in found if len(marks) == 1 for mark in marks}


def _text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else " ".join(cell.split())


def _find_header(sheets: list[Sheet], schema: Schema) -> tuple[Sheet, int, Row]:
    """The sheet that has the required columns, and the number and the cells of its header row."""
    fits, faults = [], []
    closest: tuple[list[str], str, Row] | None = None
    for sheet in sheets:
        try:
            for number, row in enumerate(itertools.islice(sheet.rows(), _HEADER_WITHIN), 1):
                found = {schema.column(cell) for cell in row if cell != ""}
                missing = [name for name in schema.required if name not in found]
                if not missing:
                    fits.append((sheet, number, row))
                    break
                if len(missing) < len(closest[0] if closest else schema.required):
                    closest = missing, f"{sheet.place}, row {number}", row
        except InputError as fault:  # Perhaps only because this is the wrong separator
            faults.append(fault)
    titled = [fit for fit in fits if slug(fit[0].title) == schema.name]
    if titled or len(fits) == 1 or (fits and fits[0][0].separator):
        return (titled or fits)[0]
    if fits:
        raise InputError(
            f"{fits[0][0].place}: is one of several sheets that hold {schema.name}: "
            f"{listing(fit[0].title for fit in fits)}. Name the one to read {schema.name!r}."
        )
    if closest:
        missing, place, row = closest
        has = listing(_text(cell) for cell in row if cell != "")
        raise InputError(f"{place}: the header lacks {listing(missing)}. It has {has}.")
    if faults:
        raise faults[0]
    raise InputError(
        f"{sheets[0].place}: no header in the first {_HEADER_WITHIN} rows. "
        f"The {schema.name} file needs the columns {listing(schema.required)}."
    )
