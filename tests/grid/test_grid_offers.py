"""The offers model, against closed forms and scans that share no code with it."""

import json

import numpy as np
import pytest
from grid_files import EXAMPLE_FIRMS, example, one_bus, polynomial, read
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from typer.testing import CliRunner

from benchmarks.grid_peer import solve_programme
from gnejax import grid
from gnejax.cli import app
from gnejax.grid import offers

C = 0.5  # Each firm's cost is C q² / 2.
QUADRATIC = one_bus([polynomial(C / 2, 0, 0)] * 3, [1000] * 3)


def linear_offer(firms, gamma):
    """β in q = β p."""
    return brentq(lambda b: (1 - C * b) * (gamma + (firms - 1) * b) - b, 1e-9, 1 / C, xtol=1e-14)


def test_one_bus_has_the_closed_form_in_each_scenario(tmp_path):
    periods = "scenario,period,load_factor\nlow,1,1\nhigh,1,4\n"
    study = grid.compete(read(tmp_path, QUADRATIC, "ABC", periods=periods), "offers")
    assert study.is_equilibrium
    for row, (scenario, load) in enumerate({"low": 100, "high": 400}.items()):
        gamma = 0.3 * load / 40
        beta = linear_offer(3, gamma)
        assert_allclose(study.offers.loc[scenario, "markup"], 1 / (C * beta), rtol=1e-6)
        assert_allclose(study.dispatch.prices[row], 1.3 * load / (gamma + 3 * beta), rtol=1e-6)


def test_the_cap_binds(tmp_path):
    study = grid.compete(read(tmp_path, QUADRATIC, "ABC"), "offers", max_markup=1.2)
    assert study.is_equilibrium
    assert study.offers["markup"].tolist() == [1.2] * 3


def test_a_contract_lowers_the_markup(tmp_path):
    # A monopolist with three units: price - (G - K)/γ = C G / 3, on the demand 130 - γ price
    market = read(tmp_path, QUADRATIC, "ABC", contracts="firm,contract\nA,30\nB,20\n")
    study = grid.compete(market, "offers", merge=["A", "B", "C"], max_markup=10)
    total = (130 + 50) / (2 + 0.75 * C / 3)
    assert study.merger.output.sum() == pytest.approx(total, rel=1e-6)
    assert study.offers["markup"].is_monotonic_increasing


def test_a_cheap_firm_prices_just_under_its_rival(tmp_path):
    case = one_bus([polynomial(cost, 0) for cost in (10, 17, 90)], [1000] * 3)
    study = grid.compete(read(tmp_path, case, "ABC"), "offers")
    assert study.is_equilibrium
    assert_allclose(study.prices, 17, rtol=1e-5)
    assert_allclose(study.output, [[130 - 0.75 * 17, 0, 0]], atol=1e-3)


def profit(case, markups, firm, markup):
    """One firm's on the example grid, if it alone moves to `markup`."""
    offered = [markup if owner == firm else markups.get(owner, 1) for owner in EXAMPLE_FIRMS]
    answer = solve_programme(case, 50, 0.4, markups=np.array(offered))
    prices = answer.prices[:, case["gen"][:, 0].astype(int) - 1]
    return (prices * answer.output - answer.cost)[0, np.array(EXAMPLE_FIRMS) == firm].sum()


def test_no_firm_gains_on_a_congested_grid(tmp_path):
    study = grid.compete(read(tmp_path, example(), EXAMPLE_FIRMS, 50, 0.4), "offers")
    assert study.is_equilibrium
    assert study.lines["congested"].any()
    markups = study.offers["markup"]
    for firm, markup in markups.items():
        now = profit(example(), markups, firm, markup)
        assert study.firms.loc[firm, "profit"] == pytest.approx(now, rel=1e-7)
        others = [*np.linspace(1, 3, 11), markup - 1e-3, markup + 1e-3]
        assert max(profit(example(), markups, firm, other) for other in others) < now


def test_replies_that_circle_are_no_equilibrium(tmp_path, monkeypatch):
    case = example()
    case["gencost"][:, 4] /= 5  # With flatter costs, firms turn congestion on and off.
    read(tmp_path, case, EXAMPLE_FIRMS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(offers, "_STARTS", (0,))  # The other starts end in the same cycle.
    line = "compete case.m --owners owners.csv --price 50 --elasticity 0.4 --model offers"
    result = CliRunner().invoke(app, f"{line} --format json --out results".split())
    found = json.loads(result.stdout)
    assert (result.exit_code, found["is_equilibrium"]) == (1, False)
    assert "error: No equilibrium was found" in result.stderr
    assert "No equilibrium was found" in (tmp_path / "results/report.html").read_text("utf-8")
    markups = {row["firm"]: row["markup"] for row in found["offers"]}
    keenest = max(found["offers"], key=lambda row: row["relative_gain"])
    firm = keenest["firm"]
    now, best = (profit(case, markups, firm, keenest[key]) for key in ("markup", "best_markup"))
    assert f"{firm!r} would gain" in result.stderr
    assert best - now == pytest.approx(keenest["gain"], rel=1e-3)
    assert keenest["deviates"]
