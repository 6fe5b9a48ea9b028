"""In float32 a solve is right to the looser tolerance, or says that it failed."""

import jax
import numpy as np
import pytest
from known_games import CASES, STARTS

import gnejax as gx


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("name", CASES)
def test_converged_lanes_are_right(name):
    case = CASES[name]
    batch = gx.solve_batch(case.game, starts=STARTS, params=case.in_units())
    assert batch.flat.dtype == np.float32
    assert batch.converged.mean() >= 0.5, batch.message
    assert batch.residual[batch.converged].max() <= 1e-5
    assert case.errors(batch.flat)[batch.converged].max() <= 1e-3


def test_verify_and_distinct_follow_the_precision():
    game = CASES["river-basin"].game
    found = gx.distinct(gx.solve_batch(game, starts=STARTS))
    assert len(found) == 1
    assert gx.verify(game, found[0].x).is_equilibrium
    assert not gx.verify(game, 0.99 * found.flat[0]).is_equilibrium
    assert not jax.config.jax_enable_x64


def test_a_game_can_be_solved_after_verify_has_run_it_in_float64():
    game = gx.games.disc()
    assert gx.verify(game, (0.6, 0.8)).is_equilibrium
    np.testing.assert_allclose(gx.solve(game).flat, [0.6, 0.8], rtol=1e-3)
