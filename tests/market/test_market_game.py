"""The seasonalization game and the shipped data."""

import numpy as np
import pytest
from market_files import EXACT
from market_truth import best_response, equilibrium

import gnejax as gx
from gnejax.games.seasonal import (
    brazil_2020_data,
    brazil_2020_published,
    random_market_data,
    seasonalization,
)

DATA = brazil_2020_data()


def test_the_shipped_data_give_the_published_equilibrium():
    value = DATA["hours"] * DATA["generation"] * DATA["prices"].T[DATA["submarket"]]
    x = equilibrium(value, DATA["guarantee"])
    np.testing.assert_allclose(x, EXACT, rtol=1e-8)
    np.testing.assert_allclose(x, brazil_2020_published(), rtol=1e-3)


@pytest.mark.parametrize("gencos", [100, 1000])
def test_in_a_large_random_market_each_genco_plays_its_best_response(gencos):
    data = random_market_data(gencos, seed=1)
    found = gx.solve(gx.games.random_market(gencos, seed=1))
    assert found.converged
    x, values = np.asarray(found.x), data["hours"] * data["generation"] * data["prices"].T
    best = [
        best_response(values[column], x.sum(axis=0) - own, guarantee, 0.5, 1.5)[0]
        for own, column, guarantee in zip(x, data["submarket"], data["guarantee"], strict=True)
    ]
    np.testing.assert_allclose(x, best, rtol=1e-6)


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("prices", np.ones(12)),
        ("hours", np.ones(11)),
        ("guarantee", [1, 2, 3, -4]),
        ("submarket", [1, 2, 3, 4]),
        ("low", np.ones(12)),
    ],
)
def test_mistakes_name_the_argument(argument, value):
    with pytest.raises(ValueError, match=f"^{argument} "):
        seasonalization(**{**DATA, argument: value})
