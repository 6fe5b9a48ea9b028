"""With default settings, every game with a known answer is solved from nearly every start."""

import numpy as np
import pytest
from known_games import CASES, STARTS

import gnejax as gx


@pytest.mark.parametrize("name", CASES)
def test_random_starts(name):
    case = CASES[name]
    case.check(gx.solve_batch(case.game, starts=STARTS, params=case.in_units()))


@pytest.mark.parametrize("name", CASES)
def test_starts_that_ignore_the_constraints(name):
    case = CASES[name]
    case.check(gx.solve_batch(case.game, case.starts(), params=case.in_units()))


@pytest.mark.parametrize("name", ["oligopoly", "four-equilibria"])
def test_no_start(name):
    case = CASES[name]
    solution = gx.solve(case.game)
    assert solution.converged, solution.message
    assert case.errors(solution.flat[None]) <= 1e-6


@pytest.mark.parametrize(
    ("name", "prices"),
    [("river-basin", [0.57436, 0]), ("oligopoly", [27.928565]), ("a17", [3, 1]), ("disc", [4])],
)
def test_shadow_prices(name, prices):
    batch = gx.solve_batch(CASES[name].game, starts=STARTS)
    found = batch.multipliers.inequality[batch.converged]
    assert len(found)
    np.testing.assert_allclose(found, np.broadcast_to(prices, found.shape), rtol=1e-5, atol=1e-8)
