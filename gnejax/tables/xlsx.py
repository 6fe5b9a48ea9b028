"""The visible worksheets of an xlsx workbook."""

import functools
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries

from gnejax.muting import muted
from gnejax.tables.cells import Cell, Merge, Row, Sheet, as_cell
from gnejax.tables.errors import InputError

_MERGE = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')


def unpacked_size(path: Path, data: bytes) -> int:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return sum(member.file_size for member in archive.infolist())
    except Exception as error:  # A damaged archive fails in many ways.
        raise _damaged(path, error) from None


def xlsx_sheets(path: Path, data: bytes) -> list[Sheet]:
    try:
        with muted():  # About styles, of which only number formats are read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise _damaged(path, error) from None
    return [
        Sheet(
            f"{path}, sheet {sheet.title!r}",
            functools.partial(_rows, path, sheet, formulas[sheet.title]),
            title=sheet.title,
            merges=functools.partial(_merges, sheet),
        )
        for sheet in values.worksheets
        if sheet.sheet_state == "visible"
    ]


def _rows(path: Path, values: Any, formulas: Any) -> Iterator[Row]:
    # Some programs record a wrong size, which would cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    try:
        for cells, sources in zip(values.rows, formulas.rows, strict=True):
            yield [_cell(cell, source) for cell, source in zip(cells, sources, strict=True)]
    except Exception as error:
        raise _damaged(path, error) from None


def _cell(cell: Any, source: Any) -> Cell:
    if cell.value is None:
        # A formula that no spreadsheet has computed must not pass for an empty cell.
        uncomputed = source.data_type == "f" and cell.data_type == "n"
        return str(source.value) if uncomputed else ""
    return as_cell(cell.value, cell.number_format)


def _merges(sheet: Any) -> list[Merge]:
    with sheet._get_source() as source:  # A read-only worksheet does not list its merged cells.
        boxes = [range_boundaries(found.decode()) for found in _MERGE.findall(source.read())]
    return [
        Merge(range(top, bottom + 1), range(left - 1, right)) for left, top, right, bottom in boxes
    ]


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: is not a readable xlsx workbook ({error}). Save it as xlsx or CSV.")
