"""Units in headings and cells are honoured, and numbers that are unlikely together are noted."""

import numpy as np
import openpyxl
import pytest
from market_files import (
    FILES,
    GENCOS,
    GENERATION,
    GUARANTEE,
    HOURS,
    SE,
    YEAR,
    assert_is_base,
    assert_notes,
    reader,
    renamed,
    with_cell,
    with_column,
    without_column,
)

from gnejax.market import InputError


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def replaced(rows, column, heading, values):
    return with_column(without_column(rows, column), heading, values)


@pytest.mark.parametrize("name", ["periods-generation-mwh", "periods-gsf-percent-heading"])
def test_files_with_units(read, name):
    assert_is_base(read(FILES / f"{name}.csv"))


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        *(
            (f"geracao {unit}", HOURS)
            for unit in ("[mwh]", "em MWh", "(MWh/mês)", "(MWh)¹", "(MWh) (1)")
        ),
        *(
            (f"Geração ({unit})", 1)
            for unit in ("MWmed", "MW médios", "MWm", "MWmês", "MWh/h", "2025")
        ),
        ("GERACAO_MRE_MWH", HOURS),
        ("Generation (GWh)", HOURS / 1000),
        ("Geração (mil MWh)", HOURS / 1000),
        ("generation (avg GW)", 1 / 1000),
    ],
)
def test_units_of_generation(read, heading, factor):
    values = [f"{value:.5f}" for value in GENERATION * factor]
    assert_is_base(read(replaced(YEAR, "geracao", heading, values)))


def test_a_cell_s_unit_comes_before_the_heading_s(read):
    rows = with_cell(with_cell(YEAR, 2, "geracao", "818.400,0 MWh"), 3, "geracao", "1,15GW")
    rows = with_cell(with_cell(rows, 2, "horas", "31 dias"), 2, "pld_SE", "90 R$/MWh")
    assert_is_base(read(renamed(rows, geracao="geracao (MW)")))


def test_other_units(read):
    assert_is_base(read(replaced(YEAR, "pld_SE", "PLD (SE) (R$/kWh)", SE / 1000), decimal="point"))
    assert_is_base(read(renamed(YEAR, pld_SE="pld_SE R$/MWh", pld_S="PLD médio Sul")))
    for heading, factor in (("GF (MWh)", 8760), ("garantia_fisica (MWh/mês)", 730)):
        rows = replaced(GENCOS, "garantia_fisica", heading, GUARANTEE * factor)
        assert_is_base(read(players=rows))
    assert read(renamed(YEAR, pld_SE="pld_SE (US$/MWh)")).currency == "US$"


def test_a_row_of_units_under_the_header(read):
    rows = replaced(YEAR, "geracao", "geracao", GENERATION * HOURS)
    assert_is_base(read([rows[0], ["-", "h", "R$/MWh", "(R$/MWh)", "MWh"], *rows[1:]]))


def test_caps_in_percent_and_in_mw(read):
    np.testing.assert_allclose(read(players=FILES / "players-high-percent.csv").high, 1.2)
    market = read(players=FILES / "players-high-mw.csv")
    np.testing.assert_allclose(market.high * GUARANTEE, [650, 400, 260])
    mixed = with_column(GENCOS, "limite superior %", ["120%", "390 MW", "-"])
    np.testing.assert_allclose(read(players=mixed).high, [1.2, 1.3, 1.6])
    energy = read(players=with_column(GENCOS, "high (MWh)", [480000, "", ""]))
    np.testing.assert_allclose(energy.bounds[1][0] * 500 * HOURS, 480000)


def test_a_workbook_s_percent_format_is_not_divided_twice(read, tmp_path):
    book = openpyxl.Workbook()
    for row in with_column(GENCOS, "high (%)", [1.2, 130, 140]):
        book.active.append(row)
    book.active["D2"].number_format, book.active["D3"].number_format = "0%", '0"%"'
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_allclose(read(players=tmp_path / "a.xlsx").high, [1.2, 1.3, 1.4])


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        (renamed(YEAR, geracao="geracao (%)"), "is in %, but must be in MW or MWh"),
        (renamed(YEAR, geracao="geracao (10^6 MWh)"), "is in a unit that is not known"),
        (with_cell(YEAR, 2, "pld_S", "95 MW"), "is in MW, but must be in money per MWh"),
        (with_column(YEAR, "high (MW)", [1500] * 12), "is in MW, but must be in %"),
    ],
)
def test_units_that_do_not_fit(read, periods, message):
    with pytest.raises(InputError, match=f"row 2, column .*{message}"):
        read(periods)


def test_a_thousands_mark_among_decimal_points(read):
    tiny = r"generation averages 9\.7737, which is 0\.977% of the guarantees"
    assert_notes(read(FILES / "periods-thousands-mixed.csv"), tiny)
    market = read(FILES / "periods-thousands-mixed.csv", decimal="comma")
    assert_notes(market, r"row 2, .*--decimal comma is overruled.*'11\.000' is 11\.", tiny)


def test_a_cap_below_the_guarantee(read):
    market = read(players=FILES / "players-high-below-1.csv")
    assert_notes(market, "leave 10% of the guarantee of 'Alfa' unplaced")
    assert_notes(read(high=0.95), "leave 5% of the guarantee of 'Alfa', 'Beta', 'Gama' unplaced")


@pytest.mark.parametrize(
    ("files", "note"),
    [
        ({"periods": replaced(YEAR, "geracao", "geracao", GENERATION * HOURS)}, r"write \(MWh\)"),
        ({"players": GENCOS[:1] + GENCOS[2:]}, "195% of the guarantees"),
        ({"periods": with_column(YEAR, "gsf_flat", GENERATION / 10)}, "flat_gsf is 110 in period"),
        ({"periods": with_cell(YEAR, 3, "geracao", "1,15")}, r"2025-02, generation is 1\.15"),
        ({"periods": with_cell(YEAR, 3, "pld_S", 85000)}, "price of submarket S is 85,000"),
        ({"periods": with_cell(YEAR, 3, "horas", 696)}, "696 hours as given.* has 672"),
        ({"players": with_column(GENCOS, "high", [120] * 3)}, "120 times the guarantee"),
        ({"players": with_column(GENCOS, "low (%)", [0.8] * 3)}, r"0\.80% of the guarantee"),
    ],
)
def test_implausible_numbers(read, files, note):
    assert_notes(read(**files), note)
