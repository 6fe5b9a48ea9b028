"""Files as people save them give the clean market, or an error that says where and why."""

import csv
import datetime
import zipfile

import numpy as np
import pytest
from market_files import (
    PERIODS,
    PLAYERS,
    brazilian,
    save,
    save_workbook,
    scenario_rows,
    with_cell,
    with_column,
    without_column,
)

from gnejax.games.seasonal import brazil_2020_data
from gnejax.market import InputError, read_market
from gnejax.market.reading import market as joining
from gnejax.tables import sheets, table

NAMES = "Janeiro Fevereiro Março Abril Maio Junho Julho Agosto Setembro Outubro Novembro Dezembro"
MONTHS = NAMES.split()
BACKWARDS = [PERIODS[0], *PERIODS[:0:-1]]


@pytest.fixture
def read(tmp_path):
    def read(periods=PERIODS, players=PLAYERS, saving=None, **options):
        files = {"periods.csv": periods, "players.csv": players}
        paths = [save(tmp_path / name, rows, **saving or {}) for name, rows in files.items()]
        return read_market(*paths, **options)

    return read


def assert_is_2020(market):
    data = brazil_2020_data()
    for name in ("hours", "generation", "flat_gsf", "prices", "guarantee", "submarket"):
        np.testing.assert_array_equal(np.squeeze(getattr(market, name)), data[name])


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le"])
def test_separators_encodings_and_brazilian_numbers(read, separator, encoding):
    players = brazilian(with_cell(PLAYERS, 2, "player", "Tietê"), labels=2)
    market = read(brazilian(PERIODS, 1), players, {"separator": separator, "encoding": encoding})
    assert_is_2020(market)
    assert market.players[0] == "Tietê"
    assert not market.notes


@pytest.mark.parametrize(
    "periods",
    [
        [["Sazonalização; 2020"], [], ["Fonte:", "CCEE"], *PERIODS],
        [["sep=,"], *PERIODS[:4], [], [""] * 8, *PERIODS[4:], [" "]],
        [[f" {name.upper().replace('_', ' ')} " for name in PERIODS[0]], *PERIODS[1:]],
        [
            [
                "Mês",
                "Horas (h)",
                "Geração [MW]",
                "GSF flat",
                "PLD 1",
                "Preço (2)",
                "price_3 (R$/MWh)",
                "price_04",
            ],
            *PERIODS[1:],
        ],
        [["", *row[::-1], ""] for row in BACKWARDS],
        with_cell(with_cell(PERIODS, 2, "price_1", "R$ 13\xa0767"), 3, "hours", "6.72E+02"),
    ],
    ids=["titles", "empty rows", "case", "portuguese", "order", "notations"],
)
def test_layouts(read, periods):
    assert_is_2020(read(periods, saving={"quoting": csv.QUOTE_ALL, "lineterminator": "\r"}))


@pytest.mark.parametrize(
    ("form", "march"),
    [
        *((form, "3") for form in ("{m:02}", "{m}.0", "{name}", "{name:.3}.")),
        *(
            (form, "2025-03")
            for form in (
                "2025{m:02}",
                "202.5{m:02}",
                "{m:02}/2025",
                "{name:.3}/25",
                "{name} de 2025",
                "1 {name:.3} 2025",
                "01/{m:02}/2025",
                "2025-{m:02}-01 00:00:00",
            )
        ),
    ],
)
def test_month_spellings_in_any_order(read, form, march):
    labels = [form.format(m=m, name=MONTHS[m - 1]) for m in range(12, 0, -1)]
    market = read(with_column(BACKWARDS, "period", labels))
    assert_is_2020(market)
    assert market.periods[2] == march


def test_other_calendars(read):
    assert read(with_column(PERIODS[:3], "period", ["wet", "dry"])).periods == ("wet", "dry")
    turn = with_column(PERIODS[:3], "period", ["jan/26", "dez/25"])
    assert read(turn).periods == ("2025-12", "2026-01")
    weeks = [PERIODS[0], *([week, 168, *PERIODS[1][2:]] for week in range(52, 0, -1))]
    assert read(weeks).periods == tuple(map(str, range(1, 53)))


def test_named_submarkets(read):
    header = [*PERIODS[0][:4], "price_SE/CO", "price_Sul", "price_NE", "price_norte"]
    players = with_column(PLAYERS, "submarket", ["SUDESTE", "s", "Nordeste", "N"])
    assert_is_2020(read([header, *PERIODS[1:]], players))


def test_optional_columns(read):
    players = with_column(PLAYERS, "high", ["", "120%", "1.3", ""])
    market = read(without_column(PERIODS, "flat_gsf"), players, low=0.7, high=2)
    assert market.high.tolist() == [2, 1.2, 1.3, 2]
    assert market.low.tolist() == [0.7] * 4
    assert market.flat_gsf[0, 0] == pytest.approx(54169 / (32926 + 7186.4 + 5962.1 + 9948.7))


def test_what_is_ignored_is_noted(read, caplog):
    market = read(PERIODS[:-1], with_column(PLAYERS, "hihg", [1.2] * 4))
    assert "ignored unknown columns: 'hihg'" in market.notes[0]
    assert "covers 11 of a year's 12 months" in market.notes[1]
    assert caplog.messages == list(market.notes)


def test_an_ambiguous_number_needs_the_option(read):
    players = with_column(PLAYERS, "physical_guarantee", ["32.926", "7.186", "962", "9.948"])
    options = {"players": players, "saving": {"separator": ";"}}
    with pytest.raises(InputError, match=r"row 2, column 'physical_guarantee'.*--decimal"):
        read(**options)
    assert read(**options, decimal="comma").guarantee.tolist() == [32926, 7186, 962, 9948]
    assert read(**options, decimal="point").guarantee.tolist() == [32.926, 7.186, 962, 9.948]
    assert read(players=players).guarantee[0] == 32.926


def test_one_workbook_holds_both_tables(tmp_path):
    rows = ([datetime.date(2020, int(row[0]), 1), *map(float, row[1:])] for row in PERIODS[1:])
    periods = [["Title"], [], PERIODS[0], *rows]
    book = save_workbook(tmp_path / "a.xlsx", year=periods, gencos=brazilian(PLAYERS, 2))
    assert_is_2020(read_market(book, book))


def test_workbooks_that_need_a_decision(tmp_path):
    book = save_workbook(tmp_path / "a.xlsx", old=PERIODS[:5], new=PERIODS, gencos=PLAYERS)
    with pytest.raises(InputError, match="several sheets that hold periods: 'old', 'new'"):
        read_market(book, book)
    save_workbook(book, old=PERIODS[:5], Periods=PERIODS, gencos=PLAYERS)
    assert_is_2020(read_market(book, book))
    save_workbook(book, year=PERIODS, gencos=with_column(PLAYERS, "low", ["=1/4"] * 4))
    with pytest.raises(InputError, match="sheet 'gencos', row 2, column 'low': '=1/4' is not a"):
        read_market(book, book)


def test_scenarios_in_any_order(read):
    rows = scenario_rows([0.25, 0.75])
    shuffled = [rows[i] for i in (0, 1, *np.random.default_rng(0).permutation(range(2, 25)))]
    market = read(with_cell(shuffled, 2, "probability", ""))
    assert market.scenarios == ("s0", "s1")
    assert market.probabilities.tolist() == [0.25, 0.75]
    np.testing.assert_array_equal(market.prices.reshape(24, 4), [row[6:] for row in rows[1:]])
    assert read(without_column(rows, "probability")).probabilities.tolist() == [0.5, 0.5]


TWO = scenario_rows([0.25, 0.75])


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        (PERIODS[:5] + PERIODS[6:], "row 6, column 'period': period 5 is missing"),
        (PERIODS[:1] + PERIODS[2:], "row 2, column 'period': period 1 is missing"),
        (with_column(PERIODS, "period", MONTHS)[:-1], "row 12, .*period 12 is missing"),
        (with_cell(PERIODS, 4, "period", "fev"), "row 4, .*repeats the period of row 3"),
        (with_cell(PERIODS, 4, "period", "03/2020"), "row 4, .*every month a year"),
        ([*PERIODS, ["Jnaeiro", *PERIODS[1][1:]]], "row 14, .*'Jnaeiro' is not a month"),
        (with_cell(PERIODS, 3, "hours", "0"), "row 3, column 'hours': 0 is zero"),
        (with_cell(PERIODS, 3, "price_2", "-1"), "row 3, column 'price_2': -1 is negative"),
        (with_cell(PERIODS, 3, "price_2", "nan"), "row 3, .*'nan' is not a number"),
        (with_cell(PERIODS, 3, "price_2", "1e999"), "row 3, .*is too large"),
        (with_cell(PERIODS, 3, "price_2", "1.21.48"), "row 3, .*is not a number"),
        (with_cell(PERIODS, 3, "flat_gsf", ""), "row 3, column 'flat_gsf': the cell is empty"),
        (without_column(PERIODS[:5], "hours"), "row 1: the header lacks 'hours'"),
        (without_column(PERIODS, "generation"), "row 1: the header lacks 'generation'"),
        (with_column(PERIODS, "Horas", range(12)), "row 1: columns 'hours', 'Horas' mean the"),
        ([row[:4] for row in PERIODS], "row 1: there is no column 'price_<submarket>'"),
        (PERIODS[:1], "row 1: there are no rows"),
        (TWO[:-1], "row 14, column 'scenario': scenario 's1' has no row for period 12"),
        (with_cell(TWO, 15, "hours", 696), "row 15, column 'hours': 696 differs"),
        (with_cell(TWO, 15, "probability", 0.7), "row 15, .*another probability in row 14"),
        (scenario_rows([0.25, 0.5]), "row 2, column 'probability': .*add up to 0.75"),
        (scenario_rows([1, ""]), "row 14, column 'probability': scenario 's1' has none"),
    ],
)
def test_wrong_periods(read, periods, message):
    with pytest.raises(InputError, match=rf"periods\.csv, {message}"):
        read(periods)


@pytest.mark.parametrize(
    ("players", "message"),
    [
        (with_cell(PLAYERS, 4, "player", "GENCO_1"), "row 4, .*repeats the genco of row 2"),
        (PLAYERS[:2], "row 2, column 'player': 'genco_1' is the only genco"),
        (with_cell(PLAYERS, 4, "player", "Period"), "row 4, .*Rename the genco"),
        (with_cell(PLAYERS, 4, "player", "\x1b[2J"), "row 4, .*control character"),
        (with_cell(PLAYERS, 3, "physical_guarantee", -5), "row 3, .*-5 is negative"),
        (with_cell(PLAYERS, 5, "submarket", "Sul"), "row 5, column 'submarket': Sul is an unknown"),
        (with_column(PLAYERS, "low", [0, 1.1, 0, 0]), "row 3, column 'low': .*exceeds the budget"),
        (with_column(PLAYERS, "high", [2, 2, 0.4, 2]), "row 4, column 'high': 0.4 is below"),
        ([*PLAYERS, ["split", 1, 7186, 4]], "row 6, column 4: .*decimal comma needs quotes"),
    ],
)
def test_wrong_players(read, players, message):
    with pytest.raises(InputError, match=rf"players\.csv, {message}"):
        read(players=players)


@pytest.mark.parametrize(
    "options", [{"low": 1.2}, {"high": 0.3}, {"high": np.nan}, {"reduction": 10}]
)
def test_wrong_options(read, options):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        read(**options)


HEADER = b"player,submarket,physical_guarantee\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot be read"),
        (b"", "is empty"),
        (b"some\nwords", "no header"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0", "old .xls"),
        (b"<html><table></table></html>", "is a web page"),
        (b"PK\x03\x04cut short", "not a readable xlsx"),
        (HEADER + b'"a,1,5\n"b",2,6\nc,3,7\n', "row 2: .*quote is not closed"),
        (HEADER + b"S\xc3\xa3o,1,5\nTiet\xea,2,6\n", "row 3: is not UTF-8"),
    ],
)
def test_files_that_are_not_tables(tmp_path, content, message):
    players = tmp_path / "players.csv"
    if content is not None:
        players.write_bytes(content)
    with pytest.raises(InputError, match=rf"players\.csv.*{message}"):
        read_market(save(tmp_path / "periods.csv", PERIODS), players)


@pytest.mark.parametrize(
    ("module", "limit"),
    [
        (sheets, "MAX_BYTES"),
        (table, "MAX_CELLS"),
        (joining, "MAX_ALLOCATIONS"),
        (joining, "MAX_SCENARIO_ALLOCATIONS"),
    ],
)
def test_size_limits(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 40)
    with pytest.raises(InputError, match="the limit"):
        read(TWO)


def test_a_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_BYTES", 10_000)
    with zipfile.ZipFile(book := tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 20_000)
    with pytest.raises(InputError, match="the limit"):
        read_market(book, book)
