"""CCEE's price files are averaged by month."""

import csv

import numpy as np
import pytest
from market_files import PLAYERS, save, with_cell, with_column

from gnejax.market import InputError, read_market

SUBMARKETS = ("SUDESTE", "SUL", "NORDESTE", "NORTE")
DAYS = {1: 31, 2: 29}
PRICES = {
    month: np.random.default_rng(month).uniform(60, 900, (4, days, 24)).round(2)
    for month, days in DAYS.items()
}
MEANS = np.array([prices.mean(axis=(1, 2)) for prices in PRICES.values()])
NAMED = with_column(PLAYERS, "submarket", ["SE/CO", "s", "NE", "Norte"])


def hourly(month):
    header = ["MES_REFERENCIA", "SUBMERCADO", "PERIODO_COMERCIALIZACAO", "DIA", "HORA", "PLD_HORA"]
    return [header] + [
        [f"2024{month:02}", SUBMARKETS[m], 24 * d + h + 1, f"{d + 1:02}", f"{h:02}", price]
        for (m, d, h), price in np.ndenumerate(PRICES[month])
    ]


def daily(month, year=2024, factor=1):
    return [["MES_REFERENCIA", "SUBMERCADO", "DIA", "PLD_MEDIA_DIA"]] + [
        [f"{year}{month:02}", SUBMARKETS[m], f"{d + 1:02}/{month:02}/{year}", f"{price:.10f}"]
        for (m, d), price in np.ndenumerate(factor * PRICES[month].mean(axis=2))
    ]


@pytest.fixture
def read(tmp_path):
    def read(*files, months=("jan", "fev"), players=NAMED, **options):
        periods = [["period", "hours", "generation"], *([m, "", 50000] for m in months)]
        saving = {"encoding": "utf-8-sig", "quoting": csv.QUOTE_NONNUMERIC}
        return read_market(
            save(tmp_path / "periods.csv", periods),
            save(tmp_path / "players.csv", players),
            prices=[save(tmp_path / f"pld{i}.csv", f, ";", **saving) for i, f in enumerate(files)],
            **options,
        )

    return read


def test_hourly_and_daily_files_with_either_decimal_mark(read):
    commas = [[cell.replace(".", ",") for cell in row] for row in daily(1)]
    for files in ([hourly(2) + hourly(1)[1:]], [commas, daily(2)], [daily(1), hourly(2)]):
        market = read(*files, months=["jan/24", "fev/24"])
        np.testing.assert_allclose(market.prices[0], MEANS, rtol=1e-12)
        assert [note for note in market.notes if "covers 2 of" not in note] == []


def test_numbered_submarkets_take_ccee_codes_with_a_note(read):
    market = read(daily(1), daily(2), players=PLAYERS)
    np.testing.assert_allclose(market.prices[0][:, market.submarket], MEANS)
    assert "1 as SUDESTE, 2 as SUL, 3 as NORDESTE, 4 as NORTE" in market.notes[1]


def test_the_year_is_never_guessed(read):
    files = daily(1), daily(1, year=2025, factor=2)
    with pytest.raises(InputError, match=r"'2024-01', '2025-01'\. Pass --price-year"):
        read(*files, months=["jan"])
    with pytest.raises(InputError, match=r"no prices for month 2026-01.*--price-year"):
        read(*files, months=["jan/26"])
    np.testing.assert_allclose(read(*files, months=["202501"]).prices[0, 0], 2 * MEANS[0])
    chosen = read(*files, months=["jan/26"], price_year=2024)
    np.testing.assert_allclose(chosen.prices[0, 0], MEANS[0])


def test_part_of_a_month_is_noted(read):
    market = read(daily(1)[:-1], daily(2))
    assert market.prices[0, 0, 3] == pytest.approx(PRICES[1][3, :30].mean())
    assert "NORTE is averaged over part of 2024-01 (720 of 744 hours)" in market.notes[1]


@pytest.mark.parametrize(
    ("february", "message"),
    [
        (daily(1, year=2024), "row 2, column 'DIA': SUDESTE already has a price"),
        (
            with_cell(daily(2), 4, "DIA", "02/03/2024"),
            "row 4, column 'DIA': .*not a day of 2024-02",
        ),
        (with_cell(hourly(2), 4, "DIA", "30"), "row 4, column 'DIA': .*not a day of 2024-02"),
        (with_cell(hourly(2), 4, "HORA", "24"), "row 4, column 'HORA': .*0 to 23"),
        (with_cell(daily(2), 4, "MES_REFERENCIA", "2"), "row 4, .*not yyyymm"),
        (with_cell(daily(2), 4, "SUBMERCADO", "SUDOESTE"), "row 4, .*not one of CCEE's"),
        (daily(2)[:-29], "column 'MES_REFERENCIA': NORTE has no prices for month 2"),
        ([row[:3] for row in daily(2)], "row 1: the header lacks 'price'"),
    ],
)
def test_wrong_price_files(read, february, message):
    with pytest.raises(InputError, match=rf"pld1\.csv, {message}"):
        read(daily(1), february)
