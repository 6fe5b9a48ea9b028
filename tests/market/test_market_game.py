"""The seasonalization game and the shipped data."""

import numpy as np
import pytest
from market_files import EXACT
from market_truth import equilibrium

from gnejax.games.seasonal import brazil_2020_data, brazil_2020_published, seasonalization

DATA = brazil_2020_data()


def test_the_shipped_data_give_the_published_equilibrium():
    value = DATA["hours"] * DATA["generation"] * DATA["prices"].T[DATA["submarket"]]
    x = equilibrium(value, DATA["guarantee"])
    np.testing.assert_allclose(x, EXACT, rtol=1e-8)
    np.testing.assert_allclose(x, brazil_2020_published(), rtol=1e-3)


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
