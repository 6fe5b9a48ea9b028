"""The visible worksheets of an old xls workbook."""

import functools
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xlrd

from gnejax.tables.cells import Cell, Merge, Row, Sheet, as_cell
from gnejax.tables.errors import InputError


def xls_sheets(path: Path, data: bytes) -> list[Sheet]:
    try:
        book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())
    except Exception as error:  # A damaged workbook fails in many ways.
        raise InputError(
            f"{path}: is not a readable old .xls workbook ({error}). If it has a password, save "
            "it without one, as xlsx or CSV."
        ) from None
    return [
        Sheet(
            f"{path}, sheet {sheet.name!r}",
            functools.partial(_rows, sheet),
            title=sheet.name,
            merges=functools.partial(_merges, sheet),
        )
        for sheet in book.sheets()
        if not sheet.visibility
    ]


def _rows(sheet: Any) -> Iterator[Row]:
    for row in sheet.get_rows():
        yield [_cell(cell, sheet.book) for cell in row]


def _cell(cell: Any, book: Any) -> Cell:
    if cell.ctype == xlrd.XL_CELL_ERROR:  # Its value is a code, which must not pass for a number.
        return xlrd.error_text_from_code.get(cell.value, "#ERROR")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return str(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_DATE:
        try:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        except OverflowError:
            return "#VALUE!"
        return as_cell(moment.time() if cell.value < 1 else moment, "")
    if cell.ctype != xlrd.XL_CELL_NUMBER:
        return cell.value.strip()
    shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
    return as_cell(cell.value, shown and shown.format_str)


def _merges(sheet: Any) -> list[Merge]:
    return [
        Merge(range(top + 1, bottom + 1), range(left, right))
        for top, bottom, left, right in sheet.merged_cells
    ]
