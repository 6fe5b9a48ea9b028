"""Bounds by month, the band around a profile, and followers, against independent solutions."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from market_files import (
    FILES,
    GENCOS,
    GENERATION,
    GUARANTEE,
    HOURS,
    MONTHS,
    SE,
    YEAR,
    S,
    assert_notes,
    reader,
    save,
    transposed,
    with_column,
)
from market_truth import equilibrium, pool, response_with_followers

from gnejax.market import InputError, read_others, seasonalize, write_results
from gnejax.market.writing import tables

VALUE = HOURS * GENERATION * np.array([SE, SE, S])
# Seven years, of which 2020 to 2024 are the last five before the market's
PAST = (GENERATION * np.random.default_rng(0).uniform(0.8, 1.2, (7, 12))).round(1)
HISTORY = [["mes", "geracao"]] + [
    [f"{month + 1:02}/{2019 + year}", value] for (year, month), value in np.ndenumerate(PAST)
]
PROFILE = PAST[1:6].mean(axis=0) * HOURS.sum() / (PAST[1:6].mean(axis=0) @ HOURS)
# A pool whose second and fifth gencos follow
POOL = [GENCOS[0], GENCOS[1], ["Itaipu", "S", 250], *GENCOS[2:], ["Cotas", "SE", 100]]
SIZES, FOLLOWS = np.array([500.0, 250, 300, 200, 100]), np.array([0, 1, 0, 0, 1], bool)
POOL_VALUE = HOURS * GENERATION * np.array([SE, S, SE, S, SE])
BAND = 0.8 * PROFILE, 1.2 * PROFILE


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def test_monthly_bounds_hold(read):
    path = FILES / "periods-monthly-bounds.csv"
    low, high = pd.read_csv(path, sep=";", decimal=",").iloc[:, -2:].to_numpy().T
    study = seasonalize(read(path))
    truth = equilibrium(VALUE, GUARANTEE, np.tile(low, (3, 1)), np.tile(high, (3, 1)))
    np.testing.assert_allclose(study.allocation.T, truth, rtol=1e-7)
    assert study.limits.iloc[1].tolist()[:4] == ["Alfa", "lower", "2025-01", pytest.approx(450)]
    assert not study.market.notes


def test_a_band_of_no_width_gives_the_profile(read):
    study = seasonalize(read(with_column(YEAR, "perfil", GENERATION), band=(1, 1)))
    np.testing.assert_allclose(study.x, np.outer(GUARANTEE, GENERATION / GENERATION.mean()))
    assert not study.failures


def test_the_tightest_bound_holds_and_defaults_only_fill_gaps(read):
    periods = with_column(YEAR, "limite_superior (%)", [190, 110, *[""] * 10])
    players = with_column(GENCOS, "high", [1.7, "", ""])
    np.testing.assert_allclose(
        read(periods, players).bounds[1][:2, :3], [[1.7, 1.1, 1.7], [1.9, 1.1, 1.6]]
    )
    np.testing.assert_allclose(read(periods, players, high=1.3).bounds[1][1, :3], [1.3, 1.1, 1.3])
    peaked = with_column(YEAR, "perfil", [18, 6, *[12] * 10])
    np.testing.assert_allclose(np.array(read(peaked).bounds)[:, 0, :2], [[1.2, 0.4], [1.8, 0.6]])
    np.testing.assert_allclose(read(peaked, high=1.5).bounds[1][0, :2], [1.5, 0.6])


def test_forms_of_a_profile(read):
    mean, by_year = PAST[1:6].mean(axis=0), [[2019 + i, *row] for i, row in enumerate(PAST)]
    shares = 100 * mean * HOURS / (mean @ HOURS)
    names = [month[:3] for month in MONTHS]
    for options in (
        {"periods": with_column(YEAR, "perfil", mean)},
        {"periods": with_column(YEAR, "Perfil (MWh)", mean * HOURS)},
        {"periods": with_column(YEAR, "perfil (%)", 100 * PROFILE)},
        {"periods": with_column(YEAR, "perfil (%)", shares)},
        {"profile": [[["mes", "perfil"], *zip(names, mean, strict=True)]]},
        {"profile": [HISTORY]},
        {"profile": [HISTORY[:30], HISTORY[:1] + HISTORY[30:]]},
        {"profile": [[["Ano", *names], *by_year, ["Média", *PAST.mean(axis=0)]]]},
    ):
        market = read(**options, hour_weighted=True, decimal="point")
        np.testing.assert_allclose(np.array(market.bounds)[:, 0], BAND)
    assert market.profile_source == "the mean generation of 2020 to 2024 in profile0.csv"


def test_past_energy_is_divided_by_each_year_s_own_hours(read):
    hours = np.tile(HOURS, (7, 1))
    hours[[1, 5], 1] = 696
    rows = with_column([row[:1] for row in HISTORY], "geracao (MWh)", (PAST * hours).ravel())
    np.testing.assert_allclose(read(profile=[rows], hour_weighted=True).profile, PROFILE)
    unlabelled = read(profile=[[HISTORY[0], *rows[1:]]], hour_weighted=True)
    assert_notes(unlabelled, r"If it is in MWh, write \(MWh\)")


def test_the_years_of_a_profile(read):
    mean = PAST[4:6].mean(axis=0)
    np.testing.assert_allclose(read(profile=[HISTORY], profile_years=2).profile, mean / mean.mean())
    market, mean = read(profile=[HISTORY[:1] + HISTORY[13:70]]), PAST[1:5].mean(axis=0)
    np.testing.assert_allclose(market.profile, mean / mean.mean())
    assert_notes(market, "leaves out 2024", "only 4 of the 5 years", "pass --hour-weighted")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": (0.8, 1.2)}, "--band needs a profile"),
        ({"band": (80, 120), "profile": [HISTORY]}, "--band 80 120 must be two multiples"),
        ({"profile": [HISTORY[:12] + HISTORY[-12:]]}, "no year before 2025 with all"),
        ({"profile": [HISTORY[:12]]}, "has no profile for month 12"),
        (
            {"periods": with_column(YEAR, "low", [1.1] * 12)},
            "low bounds of 'Alfa' add up to 110.*exceeds the budget",
        ),
        ({"profile": [HISTORY], "high": 0.7}, r"2025-01, .* \(the band\), is above .*\(--high\)"),
        ({"periods": with_column(YEAR, "perfil", [1] * 11 + [""])}, "row 13, .*cell is empty"),
        ({"periods": with_column(YEAR, "perfil", range(12))}, "zero in period 2025-01"),
        ({"periods": with_column(YEAR, "low", [1.7] + [0.5] * 11)}, r"row 2, .*1\.7 is above the"),
        ({"followers": ["Alfa", "Beta"]}, "at least two gencos must choose"),
        ({"players": with_column(GENCOS, "seguidor", ["", "talvez", ""])}, "neither yes nor no"),
        ({"price_floor": 100, "price_cap": 50}, "--price-floor must be"),
    ],
)
def test_wrong_rules(read, options, message):
    with pytest.raises(InputError, match=message):
        read(**options)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    read = reader(tmp_path_factory.mktemp("input"))
    players = with_column(POOL, "segue_média", ["não", "Sim", "", "", ""])
    market = read(YEAR, players, profile=[HISTORY], followers="cotas", hour_weighted=True)
    return seasonalize(market)


@pytest.fixture(scope="module")
def results(study, tmp_path_factory):
    return write_results(study, tmp_path_factory.mktemp("output"))[0].parent


def banded(value):
    """Followers scale every chooser's revenue alike, so the choosers play as if without them."""
    low, high = (np.tile(edge, (3, 1)) for edge in BAND)
    choices = equilibrium(value[~FOLLOWS], GUARANTEE, low, high, HOURS / HOURS.mean())
    return pool(choices, SIZES, FOLLOWS)


def revenue(x, value=POOL_VALUE):
    return (value * x / x.sum(axis=0)).sum(axis=1)


TRUTH = banded(POOL_VALUE)


def test_the_band_and_the_followers(study):
    np.testing.assert_allclose(study.allocation.T, TRUTH, rtol=1e-7)
    assert set(study.limits["limit"]) == {"budget", "lower", "upper"}
    assert set(study.limits["player"]) == {"Alfa", "Beta", "Gama"}
    assert not study.failures
    # This search does not assume what `banded` does: its followers move with each trial.
    choices = study.x[~FOLLOWS]
    for v, own in enumerate(choices):
        best = response_with_followers(v, choices, POOL_VALUE, SIZES, FOLLOWS, *BAND, HOURS)
        np.testing.assert_allclose(own, best, rtol=1e-5)


def test_revenue_and_gains_count_the_followers_moves(study):
    np.testing.assert_allclose(study.income["revenue"], revenue(TRUTH), rtol=1e-7)
    np.testing.assert_allclose(-study.solution.costs, study.income["income"][~FOLLOWS], rtol=1e-9)
    for column, shape in (("gain_over_flat", 1.0), ("gain_over_profile", PROFILE)):
        for v in range(5):
            moved = np.where(np.arange(5)[:, None] == v, SIZES[v] * shape, TRUTH)
            moved = moved if FOLLOWS[v] else pool(moved[~FOLLOWS], SIZES, FOLLOWS)
            gain = revenue(TRUTH)[v] - revenue(moved)[v]
            assert study.income[column].iloc[v] == pytest.approx(gain, rel=1e-5)


def test_a_response_in_the_band_takes_the_followers_along(study, tmp_path):
    rivals = [
        ["mes", "Beta (MWh)", "Gama (%)"],
        *zip(MONTHS, 300 * PROFILE * HOURS, 100 * PROFILE, strict=True),
    ]
    path = save(tmp_path / "others.csv", transposed(rivals))
    alone = seasonalize(read_others(study.market, "Alfa", path))
    choices = np.outer(GUARANTEE, PROFILE)
    choices[0] = response_with_followers(0, choices, POOL_VALUE, SIZES, FOLLOWS, *BAND, HOURS)
    np.testing.assert_allclose(alone.x[0], choices[0], rtol=1e-5)
    x = pool(choices, SIZES, FOLLOWS)
    assert alone.income["revenue"].iloc[0] == pytest.approx(revenue(x)[0], rel=1e-7)
    np.testing.assert_allclose(alone.gsf["gsf"], GENERATION / x.sum(axis=0), rtol=1e-5)
    with pytest.raises(InputError, match="'Itaipu' follows the others"):
        read_others(study.market, "itaipu", path)


def test_sensitivity_with_followers(results):
    def outcome(change):
        value = POOL_VALUE.copy()
        value[[1, 3], 4] *= 1 + change
        x = banded(value)
        return np.array(
            [revenue(x, value) - 0.9 * SIZES / SIZES.sum() * value.sum(axis=1), x[:, 4]]
        )

    table = pd.read_csv(results / "sensitivity.csv").query(
        "submarket == 'S' and period == '2025-05'"
    )
    wanted = 0.01 * (outcome(1e-4) - outcome(-1e-4)) / 2e-4
    np.testing.assert_allclose(table.iloc[:, -2:].T, wanted, rtol=1e-4, atol=1e-5)


def test_the_files_to_declare_from(results):
    table = pd.read_csv(results / "declaration.csv")
    np.testing.assert_allclose(table["mwh"], (TRUTH * HOURS).ravel(), rtol=1e-7)
    totals = table.groupby("player", sort=False).sum(numeric_only=True)
    np.testing.assert_allclose(totals["mwh"], 8760 * SIZES)
    np.testing.assert_allclose(totals["share_of_guarantee"], 1)
    gsf = pd.read_csv(results / "gsf.csv")["gsf"]
    np.testing.assert_allclose(gsf, GENERATION / TRUTH.sum(axis=0), rtol=1e-7)
    document = json.loads((results / "results.json").read_text())
    np.testing.assert_allclose(document["allocation"], TRUTH, rtol=1e-7)
    assert len(document["verification"]["gains"]) == len(document["market"]["players"]) == 5


def test_the_report_gives_the_rules_the_gain_and_what_to_declare(results):
    page = html.unescape((results / "report.html").read_text(encoding="utf-8"))
    verdict = re.search(r'<div class="box">(.*?)</div>', page, re.DOTALL)[1]
    for words in (
        "verified",
        "80% to 120%",
        "2020 to 2024",
        "hours",
        "'Itaipu', 'Cotas', with 25.9%",
    ):
        assert words in verdict
    assert re.findall("<h2.*?>(.*?)<", page)[0] == "Gain over flat"
    cells = set(re.findall(">([^<>]+)<", page))
    energy = TRUTH[0] * HOURS
    assert {"Jan 2025", "4,380,000", "100.00", *(f"{value:,.0f}" for value in energy)} <= cells
    assert {
        f"{100 * value:.2f}" for value in (*energy / 4380000, *GENERATION / TRUTH.sum(0))
    } <= cells
    assert "--hour-weighted" not in page


def test_many_gencos_each_take_a_row_of_the_report(study, monkeypatch):
    (narrow, narrow_marks), *_ = tables.declaration_tables(study)
    monkeypatch.setattr(tables, "_SIDE_BY_SIDE", 2)
    (wide, marks), *_ = tables.declaration_tables(study)
    assert transposed([wide.headings, *wide.rows])[1:] == narrow.rows
    np.testing.assert_array_equal(marks.T, narrow_marks)
