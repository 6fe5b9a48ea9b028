"""The 2020 files as rows of text, and ways to change and save them."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import openpyxl

from gnejax.market import read_market
from gnejax.market.example import example_files

PERIODS, PLAYERS = (list(csv.reader(path.read_text().splitlines())) for path in example_files())
EXACT_FILE = Path(__file__).parents[1] / "data" / "exact-equilibrium.csv"
EXACT = np.loadtxt(EXACT_FILE, delimiter=",", skiprows=1)[:, 1:].T

# An invented market of three gencos in 2025, and the forms in which analysts hold it
FILES = Path(__file__).parent / "files"
YEAR, GENCOS = (
    [line.split(";") for line in (FILES / f"base-{name}.csv").read_text().splitlines()]
    for name in ("periods", "players")
)
MONTHS = [row[0] for row in YEAR[1:]]
HOURS, GENERATION, SE, S = np.array([row[1:] for row in YEAR[1:]], float).T
GUARANTEE = np.array([500.0, 300.0, 200.0])


def assert_is_base(market, *notes):
    """The invented market, with one note for each of these patterns and no other."""
    wanted = {
        "hours": HOURS,
        "generation": [GENERATION],
        "flat_gsf": [GENERATION / 1000],
        "prices": [np.column_stack([SE, S])],
        "guarantee": GUARANTEE,
        "submarket": [0, 0, 1],
        "bounds": [np.full((3, 12), 0.5), np.full((3, 12), 1.6)],
    }
    for name, values in wanted.items():
        assert np.shape(getattr(market, name)) == np.shape(values), name
        np.testing.assert_allclose(getattr(market, name), values, rtol=1e-12, err_msg=name)
    assert_notes(market, *notes)


def assert_notes(market, *patterns):
    assert len(market.notes) == len(patterns), market.notes
    for note, pattern in zip(market.notes, patterns, strict=True):
        assert re.search(pattern, note), note


def reader(folder):
    """`read_market` on rows, which it saves with semicolons, or on paths."""

    def read(periods=YEAR, players=GENCOS, **options):
        def path(name, rows):
            return rows if isinstance(rows, Path) else save(folder / f"{name}.csv", rows, ";")

        for name in {"prices", "generation", "profile"} & set(options):
            options[name] = [path(f"{name}{i}", rows) for i, rows in enumerate(options[name])]
        return read_market(path("periods", periods), path("players", players), **options)

    return read


def transposed(rows):
    return [list(column) for column in zip(*rows, strict=True)]


def renamed(rows, **headings):
    return [[headings.get(name, name) for name in rows[0]], *rows[1:]]


def save(path, rows, separator=",", encoding="utf-8", **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **dialect).writerows(rows)
    path.write_bytes(text.getvalue().encode(encoding))
    return path


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["A cover sheet"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def with_cell(rows, row, column, value):
    """`row` counts from 1 at the header, as in a spreadsheet."""
    rows = [list(each) for each in rows]
    rows[row - 1][rows[0].index(column)] = value
    return rows


def with_column(rows, column, values):
    rows = without_column(rows, column)
    return [[*row, value] for row, value in zip(rows, [column, *values], strict=True)]


def without_column(rows, column):
    return [[c for c, name in zip(row, rows[0], strict=True) if name != column] for row in rows]


def brazilian(rows, labels):
    """1234.5 as 1.234,5, after the first `labels` columns."""

    def number(text):
        whole, _, fraction = text.partition(".")
        return f"{int(whole):,}".replace(",", ".") + f",{fraction}" * bool(fraction)

    return [rows[0], *([*row[:labels], *map(number, row[labels:])] for row in rows[1:])]


def scenario_rows(probabilities, seed=0):
    """Variations on 2020 in which prices are high when generation is low."""
    random, base = np.random.default_rng(seed), np.array(PERIODS[1:], float)
    rows = [["scenario", "probability", *PERIODS[0]]]
    for s, probability in enumerate(probabilities):
        wetness, numbers = random.normal(0, 0.15, (12, 1)), base.copy()
        numbers[:, 2:4] *= np.exp(wetness)
        numbers[:, 4:] *= np.exp(-2 * wetness + random.normal(0, 0.05, (12, 4)))
        rows += [[f"s{s}", probability, int(row[0]), *row[1:].tolist()] for row in numbers]
    return rows
