"""Open a CSV or xlsx file as rows of cells, whatever its encoding and separator."""

import codecs
import csv
import dataclasses
import datetime
import functools
import io
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import openpyxl

from gnejax.muting import muted
from gnejax.tables.errors import InputError

MAX_BYTES = 100_000_000
MAX_CELLS = 10_000_000

Cell = str | float  # An empty cell is "".
Row = list[Cell]


@dataclasses.dataclass(frozen=True)
class Sheet:
    """One way to see a file as a grid: a worksheet, or the text split at one separator."""

    place: str  # How messages name it
    rows: Callable[[], Iterator[Row]]
    title: str = ""
    separator: str = ""


def open_sheets(path: Path) -> list[Sheet]:
    """The grids that may hold the file's table. The content decides, not the extension."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    _check_size(path, len(data))
    if data.startswith(b"PK\x03\x04"):
        return _worksheets(path, data)
    text = _decode(path, data)
    if not text.strip():
        raise InputError(f"{path}: the file is empty.")
    return [
        Sheet(str(path), functools.partial(_split, path, text, separator), separator=separator)
        for separator in ",;\t|"
    ]


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path}: holds more than {MAX_BYTES // 10**6} MB, which is the limit.")


def _decode(path: Path, data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data[:2] and b"\0" in data[2:4]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if encoding == "cp1252" and re.search(rb"\xc3[\x80-\xbf]|^\xef\xbb\xbf", data):
            row = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
            raise InputError(
                f"{path}, row {row}: is not UTF-8, unlike other parts of the file. "
                "Type its accented letters again."
            )
        if "\0" not in text:
            return text
    raise InputError(
        f"{path}: is neither xlsx nor text in UTF-8, UTF-16 or Windows-1252. If it is an old .xls "
        "or has a password, save it as plain .xlsx or CSV."
    )


def _split(path: Path, text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            # An open quote swallows the rows below it without any complaint from the reader.
            if any("\n" in cell and cell.count(separator) > 1 for cell in row):
                raise csv.Error("a quote is not closed on its line")
            yield [cell.strip() for cell in row]
            number += 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: is not valid CSV: {error}.") from None


def _worksheets(path: Path, data: bytes) -> list[Sheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(path, sum(member.file_size for member in archive.infolist()))
        with muted():  # About styles, which are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise _damaged(path, error) from None
    return [
        Sheet(
            f"{path}, sheet {sheet.title!r}",
            functools.partial(_worksheet_rows, path, sheet, formulas[sheet.title]),
            title=sheet.title,
        )
        for sheet in values.worksheets
        if sheet.sheet_state == "visible"
    ]


def _worksheet_rows(path: Path, values: Any, formulas: Any) -> Iterator[Row]:
    # Some programs record a wrong size, which would cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    try:
        for cells, sources in zip(values.rows, formulas.rows, strict=True):
            yield [_cell(cell, source) for cell, source in zip(cells, sources, strict=True)]
    except Exception as error:
        raise _damaged(path, error) from None


def _cell(cell: Any, source: Any) -> Cell:
    value = cell.value
    if value is None:
        # A formula that no spreadsheet has computed must not pass for an empty cell.
        uncomputed = source.data_type == "f" and cell.data_type == "n"
        return str(source.value) if uncomputed else ""
    if isinstance(value, datetime.date):
        return f"{value:%Y-%m-%d}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: is not a readable xlsx workbook ({error}). Save it as xlsx or CSV.")
