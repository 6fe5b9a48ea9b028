"""The layouts in which CCEE, ONS and analysts hold a market all give the same one."""

import datetime
import os
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xlwt
from market_files import (
    FILES,
    GENCOS,
    GENERATION,
    HOURS,
    MONTHS,
    SE,
    YEAR,
    S,
    assert_is_base,
    assert_notes,
    reader,
    transposed,
    with_cell,
    with_column,
    without_column,
)

from gnejax.market import InputError

NO_PRICES = [row[:3] for row in YEAR]
NAMES = [month[:3] for month in MONTHS]
MONTHLY = FILES / "prices-monthly.csv"
WIDE_PRICES = [["MES", "SUDESTE", "SUL"], *zip(MONTHS, SE, S, strict=True)]


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


@pytest.mark.parametrize("name", ["periods-no-hours.csv", "periods-transposed.csv"])
def test_periods_files(read, name):
    assert_is_base(read(FILES / name))


@pytest.mark.parametrize("name", ["prices-monthly.csv", "prices-hourly-wide.xlsx"])
def test_price_files(read, name):
    assert_is_base(read(prices=[FILES / name]), "its prices are replaced")


def test_generation_by_submarket(read):
    assert_is_base(read(FILES / "periods-generation-by-submarket.csv", prices=[MONTHLY]))


def test_the_weekly_file_by_load_level_is_named(read):
    labelled = [["ANO", "MES", "SEMANA", "DATA_INICIO", "SUDESTE", "SUL"], [2025, 1, 1, "", 9, 9]]
    for file in (FILES / "prices-weekly-load-levels.csv", labelled):
        with pytest.raises(InputError, match=r"weekly file by load level.*Use the monthly means"):
            read(prices=[file])


@pytest.mark.parametrize(
    "rows",
    [
        WIDE_PRICES,
        [["Preço médio (R$/MWh)"], *WIDE_PRICES, ["dez/24", "", 1], ["Média", 157, 162]],
        [["Submercado", *MONTHS], *transposed(WIDE_PRICES)[1:]],
        [["", *MONTHS], *transposed(WIDE_PRICES)[1:]],
        [["Ano", "Submercado", *NAMES], [2024, "SE", *S], [2025, "SE", *SE], [2025, "S", *S]],
        [
            ["Ano", "Mês", "PLD SE/CO", "PLD Sul"],
            *zip([2025] * 12, range(1, 13), SE, S, strict=True),
        ],
    ],
    ids=["wide", "titled", "months across", "no corner", "years", "year column"],
)
def test_monthly_prices(read, rows):
    market = read(NO_PRICES, prices=[rows])
    assert_is_base(market, *["'Média' in row 16"] * (len(rows) == 16))


def test_hours_as_rows_and_days_as_columns(read):
    prices = np.random.default_rng(0).uniform(60, 900, (24, 29)).round(2)
    days = [f"{day:02}/02/2024" for day in range(1, 30)]
    rows = [["Hora", "Submercado", *days]]
    rows += [[f"{h + 1}h", name, *prices[h]] for name in ("SUDESTE", "SUL") for h in range(24)]
    american = [[*rows[0][:2], *(f"02/{day:02}/2024" for day in range(1, 30))], *rows[1:]]
    with pytest.raises(InputError, match=r"column '02/13/2024': .* Dates are dd/mm/yyyy"):
        read(prices=[american])
    rows[1][2] = ""
    market = read([["mes", "geracao"], ["fev/24", 1000]], prices=[rows])
    np.testing.assert_allclose(market.prices[0, 0], [prices.ravel()[1:].mean(), prices.mean()])
    assert_notes(market, r"SUDESTE is averaged over part of 2024-02 \(695 of 696", "covers 1 of")


def test_months_as_columns(read):
    wide = transposed(with_column(without_column(YEAR, "geracao"), "geracao", GENERATION * HOURS))
    units = ["Unidade", "h", "R$/MWh", "R$/MWh", "MWh"]
    rows = [
        [row[0], unit, *row[1:], "Total" if row is wide[0] else 1]
        for row, unit in zip(wide, units, strict=True)
    ]
    market = read([["Premissas"], *rows, ["Fonte: ONS"]])
    assert_is_base(market, "'Fonte: ONS' in row 7", "ignored unknown columns: 'Total'")
    assert_is_base(read([["", 2025], ["", *NAMES], *transposed(YEAR)[2:]]))
    assert_is_base(read([["Período", "01/01/2025", "31/12/2025"], *transposed(YEAR)]))
    assert_is_base(read([row[::-1] for row in transposed(YEAR)]))
    assert_is_base(read([["", *range(1, 13)], *transposed(YEAR)[1:]]))


def test_scenarios_with_months_as_columns(read):
    rows = [["cenario", "", *MONTHS]]
    for name, factor in (("a", 1), ("b", 2)):
        rows += [
            [name, "geracao", *GENERATION],
            [name, "pld_SE", *factor * SE],
            [name, "pld_S", *S],
        ]
    np.testing.assert_array_equal(read(rows).prices[..., 0], [SE, 2 * SE])
    rows[5][4] = "oops"
    with pytest.raises(InputError, match="row 6, column 'mar/25': 'oops' is not a number"):
        read(rows)
    with pytest.raises(InputError, match="row 8: repeats what row 7 holds"):
        read([*rows, rows[-1]])


def test_series_as_rows_of_prices(read):
    rows = [["Série", "Submercado", *MONTHS]]
    rows += [[s, m, *f * SE] for s, f in ((1, 1), (2, 3), ("MEDIA", 2)) for m in ("SE", "S")]
    market = read(NO_PRICES, prices=[rows])
    np.testing.assert_array_equal(market.prices[..., 1], [SE, 3 * SE])
    np.testing.assert_array_equal(market.generation, [GENERATION] * 2)


BY_SUBMARKET = [["mes", "submercado", "geracao", "pld"]] + [
    row
    for month, h, se, s in zip(MONTHS, GENERATION, SE, S, strict=True)
    for row in ([month, "SE", h - 200, se], [month, "Sul", 200, s])
]


def test_forms_of_generation_by_submarket(read):
    assert_is_base(read(BY_SUBMARKET))
    totals = [[month, "SIN", h, ""] for month, h in zip(MONTHS, GENERATION, strict=True)]
    assert_is_base(read(BY_SUBMARKET + totals), "'SIN' in rows 26 to 37")
    columns = with_column(without_column(YEAR, "geracao"), "Geração SE", GENERATION - 200)
    assert_is_base(read(with_column(columns, "geracao_S (MWh)", 200 * HOURS)))
    across = [
        ["Geração (MWh)"],
        ["Submercado", *MONTHS],
        ["N", *(GENERATION - 1) * HOURS],
        ["S", *HOURS],
    ]
    assert_is_base(read(across, prices=[MONTHLY]))
    bare = [["mes", "SE/CO", "Sul"], *zip(MONTHS, GENERATION - 200, [200] * 12, strict=True)]
    assert_is_base(read(bare, prices=[MONTHLY]))
    assert_is_base(read(without_column(YEAR, "geracao"), generation=[across]))
    ccee = with_column(
        [row[:3] for row in BY_SUBMARKET], "GERACAO_MRE", [r[2] for r in BY_SUBMARKET[1:]]
    )
    assert_is_base(
        read(with_cell(ccee, 2, "geracao", 9999), prices=[MONTHLY]), "ignored.*'geracao'"
    )
    with pytest.raises(InputError, match="Sul has no generation for month 2025-12"):
        read(BY_SUBMARKET[:-1])


@pytest.mark.parametrize("source", ["ONS", "CCEE"])
def test_hourly_generation(read, source):
    values = np.random.default_rng(0).uniform(300, 700, (2, 1440)).round(3)
    start = datetime.datetime(2024, 1, 1)
    rows = [["id_subsistema", "din_instante", "val_gerhidraulica"]]
    if source == "CCEE":
        rows = [["SUBMERCADO", "MES_REFERENCIA", "PERIODO_COMERCIALIZACAO", "GERACAO_MRE (MWh)"]]
    for name, column in (("SE ", values[0]), ("S", values[1]), ("SIN", values.sum(axis=0))):
        for i, value in enumerate(column):
            time = start + datetime.timedelta(hours=i)
            when = [time] if source == "ONS" else [f"{time:%Y%m}", i % 744 + 1]
            rows.append([name, *when, f"{value:.8f}"])
    market = read(rows, prices=[MONTHLY], price_year=2025)
    total = values.sum(axis=0)
    np.testing.assert_allclose(market.generation, [[total[:744].mean(), total[744:].mean()]])
    assert (market.periods, market.hours.tolist()) == (("2024-01", "2024-02"), [744, 696])
    assert_notes(market, "'SIN' in rows 2882 to 4321", "covers 2 of")


def test_american_dates_are_not_taken_for_the_days_of_january(read):
    dates = [f"{month:02}/01/2025" for month in range(1, 13)]
    rows = [["data", "geracao"], *zip(dates, GENERATION, strict=True)]
    with pytest.raises(InputError, match="dd/mm/yyyy"):
        read(rows, prices=[MONTHLY])


@pytest.mark.skipif(sys.platform == "win32", reason="It has no /dev/fd.")
def test_a_pipe_is_read_once(read):
    source, sink = os.pipe()
    os.write(sink, (FILES / "base-periods.csv").read_bytes())
    os.close(sink)
    assert_is_base(read(Path(f"/dev/fd/{source}")))
    os.close(source)


def test_hours_from_the_calendar(read):
    named = with_column(without_column(YEAR, "horas"), "mes", NAMES)
    assert_is_base(read(named), "a common year. For a leap year, pass --year")
    assert_is_base(read(named, year=2025))
    assert_is_base(read(with_cell(YEAR, 3, "horas", "")))
    assert read(named, year=2024).hours[1] == 696
    assert read(with_column(named, "ano", [2028] * 12)).hours[1] == 696
    assert read(with_column(named, "ano", [2100] * 12)).hours[1] == 672


def test_several_years_in_a_file(read):
    rows = [*YEAR, *([row[0].replace("25", "26"), row[1], 1000, 5, 5] for row in YEAR[1:])]
    assert_notes(read(rows), "covers 24 months with one budget.*--year")
    assert_is_base(read(rows, year=2025))
    with pytest.raises(InputError, match="runs from 2025-01 to 2026-12, and has no month of --y"):
        read(rows, year=2027)


def test_the_prices_of_a_submarket_without_gencos_are_not_read(read):
    assert_is_base(read(with_column(YEAR, "pld_N", ["n/d"] + [""] * 11)))


TWO_ROWS = [
    ["Mês", "Horas", "Geração (MWh)", "", "PLD (R$/MWh)", ""],
    ["", "", "SE", "S", "SE/CO", "Sul"],
    *zip(MONTHS, HOURS, (GENERATION - 200) * HOURS, 200 * HOURS, SE, S, strict=True),
]


def test_a_header_on_two_rows(read):
    assert_is_base(read(TWO_ROWS))
    lower = [["", "", *TWO_ROWS[0][2:]], ["Mês", "Horas", *TWO_ROWS[1][2:]], *TWO_ROWS[2:]]
    assert_is_base(read([["Sazonalização 2025"], *lower]))
    assert_is_base(read([["PLD"], *YEAR]))


def test_merged_labels_hold_for_each_row(read, tmp_path):
    book = openpyxl.Workbook()
    for row in GENCOS:
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.save(tmp_path / "a.xlsx")
    assert_is_base(read(players=tmp_path / "a.xlsx"))
    book.active.merge_cells("C2:C3")
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="row 3, column 'garantia_fisica': the cell is empty"):
        read(players=tmp_path / "a.xlsx")


def test_an_old_workbook(read, tmp_path):
    book, path = xlwt.Workbook(), tmp_path / "old.xls"
    month, percent = (xlwt.easyxf(num_format_str=form) for form in ("mmm-yy", "0%"))
    periods, players = (book.add_sheet(name, cell_overwrite_ok=True) for name in ("ano", "usinas"))
    for sheet, rows in ((periods, [[*YEAR[0], "gsf_flat (%)"], *YEAR[1:]]), (players, GENCOS)):
        for r, row in enumerate(rows):
            for c, text in enumerate(row):
                sheet.write(r, c, float(text) if text.isdigit() else text)
    for t in range(12):
        periods.write(t + 1, 0, datetime.date(2025, t + 1, 1), month)
        periods.write(t + 1, 5, GENERATION[t] / 1000, percent)
    players.write(1, 0, "Tietê")
    players.write_merge(1, 2, 1, 1, "SE")
    book.save(path)
    market = read(path, path)
    assert_is_base(market)
    assert (market.players[0], market.periods[0]) == ("Tietê", "2025-01")
    players.row(3).set_cell_error(2, "#DIV/0!")
    book.save(path)
    with pytest.raises(InputError, match=r"sheet 'usinas', row 4, .*'#DIV/0!' is not a number"):
        read(path, path)
