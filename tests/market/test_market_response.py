"""One genco's best response to the allocations in a file."""

import numpy as np
import pytest
from market_files import EXACT, EXACT_FILE, save, with_cell, without_column
from market_truth import best_response

from gnejax.games.seasonal import brazil_2020_data
from gnejax.market import InputError, read_market, read_others, seasonalize
from gnejax.market.example import example_files

DATA = brazil_2020_data()
MARKET = read_market(*example_files())
FLAT = [["period", *DATA["names"]], *([t, *DATA["guarantee"]] for t in range(1, 13))]


def test_response_to_flat_rivals(tmp_path):
    others = save(tmp_path / "others.csv", without_column(FLAT, "genco_2"))
    study = seasonalize(read_others(MARKET, "GENCO_2", others))
    value, guarantee = DATA["hours"] * DATA["prices"][:, 1], DATA["guarantee"][1]
    rest = np.full(12, DATA["guarantee"].sum() - guarantee)
    x, price = best_response(value * DATA["generation"], rest, guarantee, 0.5, 1.6)
    np.testing.assert_allclose(study.allocation["genco_2"], x, rtol=1e-7)
    income = value @ (DATA["generation"] * x / (x + rest) - 0.9 * guarantee * DATA["flat_gsf"])
    assert study.income.loc["genco_2", "income"] == pytest.approx(income)
    assert study.limits["shadow_price"][0] == pytest.approx(price)


def test_rows_are_matched_by_month(tmp_path):
    rows = [[f"{t + 1:02}/2020", *EXACT[:, t]] for t in reversed(range(12))]
    for path in (EXACT_FILE, save(tmp_path / "others.csv", [FLAT[0], *rows])):
        market = read_others(MARKET, "genco_1", path)
        np.testing.assert_allclose(market.others, EXACT[1:].sum(axis=0))
        assert not market.notes


@pytest.mark.parametrize("value", [1, 9000, 20000])
def test_rivals_beyond_their_limits_are_noted(tmp_path, value):
    others = save(tmp_path / "others.csv", with_cell(FLAT, 3, "genco_3", value))
    assert (
        "beyond the bounds or budget of 'genco_3'"
        in read_others(MARKET, "genco_1", others).notes[0]
    )


@pytest.mark.parametrize(
    ("player", "rows", "message"),
    [
        ("genco_9", FLAT, "no genco 'genco_9'"),
        ("genco_1", without_column(FLAT, "genco_3"), "row 1: the header lacks 'genco_3'"),
        ("genco_1", FLAT[:-1], "lacks period 12"),
        ("genco_1", with_cell(FLAT, 13, "period", 13), "row 13, .*not a period of the market"),
        ("genco_1", with_cell(FLAT, 5, "genco_4", -1), "row 5, column 'genco_4': -1 is negative"),
        ("genco_1", [*FLAT[:-1], [12, 1, 0, 0, 0]], "row 13, .*no allocation from any other"),
    ],
)
def test_wrong_allocations(tmp_path, player, rows, message):
    with pytest.raises(InputError, match=message):
        read_others(MARKET, player, save(tmp_path / "others.csv", rows))
