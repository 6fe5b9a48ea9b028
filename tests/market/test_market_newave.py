"""NEWAVE's listings become scenarios. The layout is NWLISTOP's, and the numbers are invented."""

import numpy as np
import pytest
from market_files import FILES, GENCOS, HOURS, MONTHS, YEAR, reader

from gnejax.market import InputError

RANDOM = np.random.default_rng(0)
SERIES = (1932, 1933, 1934)
# (submarkets, years, series, months). The study starts in August 2024.
COST = RANDOM.uniform(0, 1500, (2, 2, 3, 12)).round(2)
HYDRO = RANDOM.uniform(400, 600, (2, 2, 3, 12)).round(1)
COST[:, 0, :, :8] = HYDRO[:, 0, :, :7] = 0  # August's cost is truly zero.
MEAN_COST = "CUSTO MARGINAL DE DEMANDA - MEDIA PATAMARES           SUBMERCADO:"
TOTAL_HYDRO = "GERACAO HIDRAULICA TOTAL  (MWmes)                     SUBMERCADO:"


def listing(title, values, levels=False):
    lines = ["  PMO AGOSTO - 2024  Niveis para 27/07 NW Versao 28", f"     {title}   ", ""]
    for year, block in enumerate(values, 2024):
        first = 7 if year == 2024 else 0
        months = lambda row: "".join(f"{value:10.2f}" for value in row)
        line = lambda label, row: f"{label:<11}{months([*row, row[first:].mean()])}"  # noqa: B023
        header = "".join(f"{month:10}" for month in range(1, 13))
        lines += [f"     ANO: {year}", f"{'PAT' * levels:>11}{header}     MEDIA "]
        for name, row in zip(SERIES, block, strict=True):
            if levels:
                lines += [line(f"{name:6}    1", row / 4), line(f"{2:11}", 3 * row / 4)]
            lines.append(line("      TOTAL" if levels else f"{name:6}", row))
        lines.append(line(" MEDIA", block.mean(axis=0)))
        statistics = {"DPADRAO": np.std, "MIN": np.min, "P5": np.min, "P95": np.max, "MAX": np.max}
        lines += [f" {name:10}{months(f(block, axis=0))}" for name, f in statistics.items()] + [""]
    return "\r\n".join(lines)


@pytest.fixture
def files(tmp_path):
    texts = {
        "cmarg001-med": listing(f"{MEAN_COST}SUDESTE", COST[0]),
        "cmarg002-med": listing(f"{MEAN_COST}SUL", COST[1]),
        "ghtotm001": listing(f"{TOTAL_HYDRO}SUDESTE", HYDRO[0], levels=True),
        "ghtotm002": listing(f"{TOTAL_HYDRO}SUL", HYDRO[1], levels=True),
        "ghtotsin": listing("GERACAO HIDRAULICA TOTAL (MWmes) - SIN", HYDRO.sum(axis=0), True),
        "cmarg001": listing("CUSTO MARGINAL DE DEMANDA ($/MWh) SUBMERCADO:SUDESTE", COST[0], True),
        "gttotsin": listing("GERACAO TERMICA TOTAL (MWmes) - SIN", HYDRO[0], levels=True),
    }
    texts["overflow"] = texts["cmarg002-med"].replace(f"{COST[1, 1, 0, 0]:.2f}", "*******", 1)
    lines = texts["cmarg002-med"].replace(".", ",").splitlines()
    texts["resaved"] = "\n".join(";".join(line.split()) + ";;" for line in lines)
    texts["cut"] = texts["cmarg002-med"].rpartition("  1934 ")[0]
    for name, text in texts.items():
        (tmp_path / f"{name}.out").write_bytes(text.encode())
    return lambda *names: [tmp_path / f"{name}.out" for name in names]


@pytest.fixture
def read(tmp_path, files):
    read = reader(tmp_path)
    return lambda *tables, **options: read(
        *tables, **{"prices": files("cmarg001-med", "cmarg002-med"), **options}
    )


def test_series_become_scenarios(read, files):
    months = [["mes"], *([month] for month in MONTHS)]
    for market in (
        read(*files("ghtotsin"), year=2025),
        read(months, generation=files("ghtotm001", "ghtotm002")),
        read(months, generation=files("ghtotsin", "ghtotm002")),
        read(*files("ghtotsin"), year=2025, prices=files("cmarg001-med", "resaved")),
    ):
        assert market.scenarios == ("1932", "1933", "1934")
        np.testing.assert_allclose(market.generation, HYDRO[:, 1].sum(axis=0))
        np.testing.assert_array_equal(market.prices, COST[:, 1].transpose(1, 2, 0))
        np.testing.assert_array_equal(market.hours, HOURS)
        notes = " ".join(market.notes)
        assert (
            "med.out: skipped the statistics MEDIA, DPADRAO, MIN, P5, P95, MAX in rows 9" in notes
        )
        assert "Pass --price-floor and --price-cap" in notes


def test_the_floor_and_the_cap_make_costs_prices(read):
    market = read([row[:3] for row in YEAR], price_floor=58.6, price_cap=751.73)
    np.testing.assert_array_equal(market.prices[..., 0], COST[0, 1].clip(58.6, 751.73))
    assert "--price-floor" not in " ".join(market.notes)


def test_the_zeros_before_the_study_are_not_values(read, files):
    market = read(*files("ghtotsin"), year=2024)
    assert market.periods == tuple(f"2024-{month:02}" for month in range(8, 13))
    np.testing.assert_array_equal(market.prices[..., 0], COST[0, 0, :, 7:])
    with pytest.raises(InputError, match="no prices for month 2024-01; they run from 2024-08"):
        read(price_year=2024)


def test_known_months_hold_in_every_scenario(read, files):
    july = [["mes", "SE", "S"], ["jul/24", 87, 88]]
    periods = [["mes", "geracao"], ["jul/24", 1000], ["ago/24", 1000], ["set/24", 1000]]
    market = read(periods, prices=[july, *files("cmarg001-med", "cmarg002-med")])
    np.testing.assert_array_equal(market.prices[..., 1], np.c_[[88] * 3, COST[1, 0, :, 7:9]])


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (["cmarg001"], "by load level.*cmarg001-med.out"),
        (["ghtotsin"], "listing of 'GERACAO HIDRAULICA TOTAL.*For prices"),
        (["cmarg001-med"], "S is an unknown submarket"),
        (["cmarg001-med", "cmarg001-med"], "row 6: another file.* already has prices for SUDESTE"),
        (["cmarg001-med", "overflow"], r"overflow\.out, row 18: '\*+' is .*not a number"),
        (["cmarg001-med", "cut"], "scenario '1934' has no prices for SUL in month 2025-01"),
    ],
)
def test_wrong_costs(read, files, prices, message):
    with pytest.raises(InputError, match=message):
        read(prices=files(*prices))


def test_other_mistakes(read, files):
    with pytest.raises(InputError, match=r"runs from 2024-08 to 2025-12\. Choose the year"):
        read(*files("ghtotsin"))
    with pytest.raises(InputError, match=r"listing of .GERACAO TERMICA TOTAL.*ghtotsin\.out"):
        read(generation=files("gttotsin"))
    with pytest.raises(InputError, match="must have the same scenarios"):
        read(FILES / "periods-scenario-statistics.csv", GENCOS)
