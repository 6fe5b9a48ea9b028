"""Equilibria, incomes, shadow prices, sensitivities and the files that report them."""

import base64
import dataclasses
import html.parser
import json
import os
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest
from market_files import PLAYERS, save, scenario_rows, with_column
from market_truth import best_response, equilibrium

from gnejax import Status
from gnejax.market import InputError, read_market, seasonalize, write_results
from gnejax.market.writing.export import as_json
from gnejax.reports.export import as_csv
from gnejax.tables.files import write_files
from gnejax.tables.spreadsheet import as_text

PROBABILITIES = np.array([0.04, 0.36, 0.6])
ROWS = scenario_rows(PROBABILITIES)
NUMBERS = np.array([row[3:] for row in ROWS[1:]]).reshape(3, 12, 7).transpose(2, 0, 1)
HOURS, GENERATION, FLAT_GSF = NUMBERS[0, 0], NUMBERS[1], NUMBERS[2]
PRICES = NUMBERS[3:].swapaxes(0, 1)  # (scenarios, gencos, periods)
VALUE = HOURS * PRICES * GENERATION[:, None]
EXPECTED_VALUE = np.einsum("s,svt->vt", PROBABILITIES, VALUE)
GUARANTEE = np.array([float(row[2]) for row in PLAYERS[1:]])
NAMES = ["=1+1", "<script>alert(1)</script>", "São Simão", "[/bold] $x^$"]
RULES = {
    "low": np.array([0.5, 0.85, 0.5, 0.5]),
    "high": np.array([1.6, 1.6, 1.3, 1.6]),
    "weights": HOURS / HOURS.mean(),
}
TRUTH = equilibrium(EXPECTED_VALUE, GUARANTEE, **RULES)


def incomes(x, prices=PRICES):
    energy = x / x.sum(axis=-2, keepdims=True) * GENERATION[:, None]
    reference = 0.8 * GUARANTEE[:, None] * FLAT_GSF[:, None]
    return (HOURS * prices * (energy - reference)).sum(axis=-1)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, players = tmp_path_factory.mktemp("input"), with_column(PLAYERS, "player", NAMES)
    for bound in ("low", "high"):
        players = with_column(players, bound, RULES[bound])
    files = save(folder / "periods.csv", ROWS), save(folder / "players.csv", players)
    with jax.enable_x64(False):  # The results must be float64 all the same.
        study = seasonalize(read_market(*files, reduction=0.2, hour_weighted=True))
        assert not jax.config.jax_enable_x64
    return study


@pytest.fixture(scope="module")
def results(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("output") / "new" / "results"
    with jax.enable_x64(False):
        write_results(study, folder)
    return folder


def test_expected_income_game(study):
    np.testing.assert_allclose(study.allocation.T, TRUTH, rtol=1e-7)
    assert study.verification.is_equilibrium
    assert not study.failures
    means = HOURS * np.einsum("s,svt->vt", PROBABILITIES, PRICES) * (PROBABILITIES @ GENERATION)
    assert np.abs(equilibrium(means, GUARANTEE, **RULES) / TRUTH - 1).max() > 0.01


def test_each_scenario_is_a_game_of_its_own(study):
    own = np.array([equilibrium(value, GUARANTEE, **RULES) for value in VALUE])
    for s, x in enumerate(own):
        np.testing.assert_allclose(study.scenario_allocations.loc[f"s{s}"].T, x, rtol=1e-7)
    table = study.scenario_incomes
    np.testing.assert_allclose(table["income_with_foresight"], incomes(own).ravel(), rtol=1e-6)
    np.testing.assert_allclose(-study.foresight.costs, incomes(own), rtol=1e-6)
    np.testing.assert_allclose(table["income"], incomes(TRUTH).ravel(), rtol=1e-6)


def test_income_and_its_distribution(study):
    each = incomes(TRUTH)
    draws = np.sort(np.repeat(each, [4, 36, 60], axis=0), axis=0)
    flat = [np.where(np.arange(4)[:, None] == v, GUARANTEE[v], TRUTH) for v in range(4)]
    worst = lambda values: np.sort(np.repeat(values, [4, 36, 60], axis=0), axis=0)[:5].mean(axis=0)
    wanted = {
        "revenue": (EXPECTED_VALUE * TRUTH / TRUTH.sum(axis=0)).sum(axis=1),
        "income": draws.mean(axis=0),
        "std": draws.std(axis=0),
        "gain_over_flat": [PROBABILITIES @ (each - incomes(flat[v]))[:, v] for v in range(4)],
        "cvar": draws[:5].mean(axis=0),
        "revenue_cvar": worst((VALUE * TRUTH / TRUTH.sum(axis=0)).sum(axis=-1)),
        "gain_over_flat_cvar": [worst(each - incomes(flat[v]))[v] for v in range(4)],
        **dict(zip(["worst", "p05", "p50", "p95", "best"], draws[[0, 4, 49, 94, 99]], strict=True)),
    }
    for column, values in wanted.items():
        np.testing.assert_allclose(study.income[column], values, rtol=1e-6, err_msg=column)


def test_binding_limits_and_their_shadow_prices(study):
    wanted = {}
    for v, name in enumerate(NAMES):
        others, low, high = TRUTH.sum(axis=0) - TRUTH[v], RULES["low"][v], RULES["high"][v]
        x, price = best_response(
            EXPECTED_VALUE[v], others, GUARANTEE[v], low, high, RULES["weights"]
        )
        wanted[name, "budget", ""] = price
        margin = EXPECTED_VALUE[v] * others / (x + others) ** 2 - price * RULES["weights"]
        for t in np.flatnonzero(np.abs(margin) > 1e-9 * price):
            wanted[name, "upper" if margin[t] > 0 else "lower", str(t + 1)] = abs(margin[t])
    found = study.limits.set_index(["player", "limit", "period"])["shadow_price"].to_dict()
    assert found == pytest.approx(wanted, rel=1e-5)
    assert set(study.limits["limit"]) == {"budget", "lower", "upper"}


@pytest.mark.parametrize(("submarket", "period"), [(1, 6), (4, 10)])
def test_sensitivity_matches_finite_differences(results, submarket, period):
    def outcome(change):
        factor = np.ones((4, 12))
        factor[submarket - 1, period - 1] += change
        x = equilibrium(factor * EXPECTED_VALUE, GUARANTEE, **RULES)
        return np.array([PROBABILITIES @ incomes(x, factor * PRICES), x[:, period - 1]])

    table = pd.read_csv(results / "sensitivity.csv")
    table = table[(table["submarket"] == submarket) & (table["period"] == period)]
    wanted = 0.01 * (outcome(1e-4) - outcome(-1e-4)) / 2e-4
    found = table[["income_change", "allocation_change"]].T
    np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)


def test_csv_and_json_keep_every_digit(study, results):
    allocation = pd.read_csv(results / "allocation.csv", index_col=0, dtype=str).astype(float)
    assert list(allocation) == ["'=1+1", *NAMES[1:]]
    np.testing.assert_array_equal(allocation, study.allocation)
    assert pd.read_csv(results / "income.csv")["player"][0] == "'=1+1"
    document = json.loads((results / "results.json").read_text())
    assert document["format_version"] == 1
    assert document["market"]["players"] == NAMES
    assert document["allocation"] == study.solution.x.tolist()
    assert document["verification"]["is_equilibrium"] is True
    np.testing.assert_allclose(document["scenarios"]["income"], incomes(TRUTH), rtol=1e-6)


def test_csv_for_a_brazilian_spreadsheet():
    table = pd.DataFrame({"S.A.": [1234.5]}, pd.Index(["1"], name="period"))
    assert as_csv(table, semicolons=True) == "period;S.A.\n1;1234,5\n"


@pytest.mark.parametrize(
    ("name", "text"), [("@A1", "'@A1"), ("-2+3", "'-2+3"), ("a;=1", "a;'=1"), ("a-b", "a-b")]
)
def test_formulas_become_text(name, text):
    assert as_text(name) == text


def test_the_report_stands_alone_and_names_stay_text(results):
    tags, texts, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((results / "report.html").read_text(encoding="utf-8"))
    assert {*NAMES, *(f"{value:,.1f}" for value in TRUTH.ravel())} <= set(texts)
    assert not {"script", "link", "iframe"} & {tag for tag, _ in tags}
    anchors = {f"#{attributes.get('id')}" for _, attributes in tags}
    assert {attributes["href"] for tag, attributes in tags if tag == "a"} <= anchors
    images = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert len(images) == 4 + 4 + 3
    for image in images:
        picture = base64.b64decode(image.removeprefix("data:image/svg+xml;base64,"))
        assert ElementTree.fromstring(picture).tag.endswith("svg")


def test_a_failed_scenario_is_reported_and_has_no_numbers(study):
    status = np.array([Status.CONVERGED, Status.STALLED, Status.CONVERGED])
    batch = dataclasses.replace(study.foresight, status=status, converged=status == 0)
    failed = dataclasses.replace(study, foresight=batch)
    assert "1 of 3 scenarios failed, the first being 's1'" in failed.failures[0]
    assert failed.scenario_allocations.loc["s1"].isna().all(axis=None)
    scenarios = json.loads(as_json(failed))["scenarios"]
    assert scenarios["status"][1] == "stalled"
    assert scenarios["income_with_foresight"][1] == [None] * 4


def test_results_are_not_replaced_unasked(study, results):
    with pytest.raises(InputError, match=r"allocation\.csv: already exists.*--force"):
        write_results(study, results)


def test_files_are_written_whole_or_not_at_all(tmp_path, monkeypatch):
    contents = lambda: {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    write_files(tmp_path, {"a": b"old", "stale": b"old", "mine": b"kept"}, force=False)
    before, new = contents(), {"a": b"new", "b": b"new", "stale": None}
    room = [None]

    def fill_the_disk(descriptor):
        if not room:
            raise OSError(28, "No space left on device")
        room.pop()

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_the_disk)
        with pytest.raises(InputError, match="No space left"):
            write_files(tmp_path, new, force=True)
    assert contents() == before
    write_files(tmp_path, new, force=True)
    assert contents() == {"a": b"new", "b": b"new", "mine": b"kept"}
