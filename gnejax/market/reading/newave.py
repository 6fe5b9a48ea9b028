"""NEWAVE's listings of marginal cost and hydro generation, as its NWLISTOP program prints them.

Under two lines of titles, each `ANO:` block has a row per series and a column per month. Generation
has a row per load level and then their TOTAL. Each block ends with statistics of the series.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gnejax.market.reading.calendar import Period
from gnejax.market.reading.series import Series
from gnejax.market.reading.summaries.evidence import is_series_summary
from gnejax.tables.body import row_numbers
from gnejax.tables.errors import InputError
from gnejax.tables.names import listing, slug
from gnejax.tables.sheets import read_text

_START = re.compile(r"^[ \t]*ANO:[ \t]*\d{4}\s*\n\s*(PAT\s+)?1\s+2\s+3\s", re.MULTILINE)
# As it was printed, or saved again by a spreadsheet in English or in Portuguese
_SPREADSHEETS = (str.maketrans("", ""), str.maketrans(',"', "  "), str.maketrans(';,"', " . "))
_TITLES_WITHIN = 2000  # characters
_TITLES = {
    "prices": "custo_marginal_de_(demanda|operacao)",
    "generation": "geracao_hidraulica_total",
}
_USE = {
    "prices": "NWLISTOP's mean marginal cost of each submarket, such as cmarg001-med.out",
    "generation": "NWLISTOP's total hydro generation: ghtotsin.out, or each ghtotm00N.out",
}


class Listing(NamedTuple):
    """A file's titles, and its other lines with their numbers, split at spaces."""

    path: Path
    titles: str
    lines: list[tuple[int, list[str]]]


class _Line(NamedTuple):
    number: int
    months: list[float]
    mean: float


def read_listing(path: Path) -> Listing | None:
    """The file, if it has the form of a listing."""
    text = re.sub(r"\r\n?", "\n", read_text(path) or "")
    for marks in _SPREADSHEETS:
        if start := _START.search(text[:_TITLES_WITHIN].translate(marks)):
            text = text.translate(marks)
            break
    if not start:
        return None
    titles = text[: start.start()]
    lines = enumerate(text[start.start() :].split("\n"), titles.count("\n") + 1)
    return Listing(path, titles, [(number, line.split()) for number, line in lines if line.strip()])


def add_listing(series: Series, file: Listing) -> None:
    """Each series becomes a scenario."""
    if series.what not in _TITLES:
        raise InputError(f"{file.path}: is a NEWAVE listing of scenarios, and not a {series.what}.")
    if not re.search(_TITLES[series.what], slug(file.titles)):
        title = " ".join(file.titles.strip().rpartition("\n")[2].split())
        raise InputError(
            f"{file.path}: is a NEWAVE listing of {listing([title])}. For {series.what}, use "
            f"{_USE[series.what]}."
        )
    part = re.search(r"(?:SUBMERCADO|SUBSISTEMA|REE) *: *(\S.*?) *$", file.titles, re.MULTILINE)
    submarket = series.submarket(part[1] if part else "")
    series.is_simulated = True
    skipped: list[tuple[int, str]] = []
    for index, (year, block) in enumerate(_blocks(file)):
        if block[0][1][0] == "PAT" and series.what == "prices":
            raise InputError(
                f"{file.path}: lists the marginal cost by load level, without the levels' hours. "
                f"Use {_USE['prices']}."
            )
        rows = _series(file.path, block, skipped)
        first = 0 if index else _months_before_the_study(list(rows.values()))
        for name, row in rows.items():
            scenario = series.scenario(name)
            for t in range(first, 12):
                if not series.add(scenario, submarket, Period(year, t + 1), None, row.months[t]):
                    raise InputError(
                        f"{file.path}, row {row.number}: another file, or an earlier block, "
                        f"already has {series.what} for {series.submarkets[submarket]} in {year}."
                    )
    if skipped:
        numbers, labels = zip(*skipped, strict=True)
        names = ", ".join(dict.fromkeys(labels))
        series.notes.append(
            f"{file.path}: skipped the statistics {names} in {row_numbers(numbers)}."
        )


def _blocks(file: Listing) -> Iterator[tuple[int, list[tuple[int, list[str]]]]]:
    """Each year with its lines, from its header on. The years after the study are called POS."""
    starts = [i for i, (_, words) in enumerate(file.lines) if words[0].startswith("ANO:")]
    for start, end in zip(starts, [*starts[1:], None], strict=True):
        year = "".join(file.lines[start][1]).removeprefix("ANO:")
        if year.isdecimal() and (block := file.lines[start + 1 : end]):
            yield int(year), block


def _series(
    path: Path, block: list[tuple[int, list[str]]], skipped: list[tuple[int, str]]
) -> dict[str, _Line]:
    """Each series' line: its TOTAL, if it has several load levels."""
    (_, header), *lines = block
    by_level, width = header[0] == "PAT", 12 + (header[-1] == "MEDIA")
    found: dict[str, dict[str, _Line]] = {}
    name = "1"  # A lone series may have no number.
    for number, words in lines:
        if words[0] != "TOTAL" and is_series_summary(words[0]):
            skipped.append((number, words[0]))
            continue
        labels, cells = words[:-width], words[-width:]
        if len(cells) < width or len(labels) not in (by_level, by_level + 1):
            raise InputError(f"{path}, row {number}: does not hold a series and its 12 months.")
        if len(labels) > by_level:
            name = labels[0]
        levels, level = found.setdefault(name, {}), labels[-1] if by_level else "TOTAL"
        if level in levels:
            raise InputError(f"{path}, row {number}: repeats series {name}, or lacks a month.")
        values = [_number(path, number, cell) for cell in cells]
        levels[level] = _Line(number, values[:12], values[12] if width > 12 else math.nan)
    if not found:
        raise InputError(f"{path}, row {block[0][0]}: there are no series below the header.")
    alone = all(len(levels) == 1 for levels in found.values())
    for name, levels in found.items():
        if "TOTAL" not in levels and not alone:
            raise InputError(
                f"{path}, row {max(levels.values()).number}: series {name} has no TOTAL."
            )
    return {name: levels.get("TOTAL") or max(levels.values()) for name, levels in found.items()}


def _number(path: Path, row: int, cell: str) -> float:
    if not re.fullmatch(r"(\d+\.?\d*|\.\d+)(E[+-]?\d\d?)?|-0?\.0*", cell, re.ASCII):
        raise InputError(f"{path}, row {row}: {listing([cell])} is negative, or not a number.")
    return abs(float(cell))


def _months_before_the_study(rows: list[_Line]) -> int:
    """They are printed as zeros, like a true cost of zero, but MEDIA leaves them out."""
    sums, mean = np.sum([row.months for row in rows], axis=0), sum(row.mean for row in rows)
    zeros = int(np.argmax(sums > 0))
    return int(np.clip(12 - round(sums.sum() / mean), 0, zeros)) if mean > 0 else zeros
