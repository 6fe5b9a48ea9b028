"""Mistakes raise before anything compiles, and name the player and the argument."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import gnejax as gx
from gnejax import games


def with_bob(cost=lambda x: (x[1] ** 2).sum(), **options):
    alice = gx.Player(lambda x: x[0] ** 2, name="alice")
    return gx.Game([alice, gx.Player(cost, shape=2, name="bob", **options)])


def test_a_start_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"x0 of player 1 \('bob'\) has shape \(3,\).*\(2,\)"):
        gx.solve(with_bob(), (0.0, [1.0, 2.0, 3.0]))


def test_a_start_for_too_few_players():
    with pytest.raises(ValueError, match="x0 needs one strategy for each of the 2 players"):
        gx.solve(with_bob(), (0.0,))


def test_starts_without_a_batch_axis():
    with pytest.raises(ValueError, match=r"x0 of player 0 \('alice'\).*batch axis"):
        gx.solve_batch(with_bob(), (0.0, [1.0, 2.0]))


def test_a_bound_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"lower bound of player 1 \('bob'\) has shape \(3,\)"):
        with_bob(lower=np.zeros(3))


def test_params_of_the_wrong_shape_or_name():
    with pytest.raises(ValueError, match=r"params\['limits'\] has shape \(3,\)"):
        gx.solve(games.river_basin(), params={"limits": np.ones(3)})
    with pytest.raises(ValueError, match="params has no entry 'limit'"):
        gx.solve(games.river_basin(), params={"limit": np.ones(2)})


def test_a_cost_that_is_not_a_scalar():
    with pytest.raises(ValueError, match=r"cost of player 1 \('bob'\) must be a scalar.*\(2,\)"):
        with_bob(lambda x: x[1] ** 2)
    with pytest.raises(ValueError, match="cost of each player must be a scalar"):
        gx.Game.stacked(lambda v, x: x[v] ** 2, 3, 2)


def test_lower_above_upper():
    with pytest.raises(ValueError, match=r"'bob'.*lower \(2\) is above upper \(1\) at entry 1"):
        with_bob(lower=[0, 2], upper=1)


def test_lower_above_upper_through_params():
    player = gx.Player(lambda x, p: x[0] ** 2, lower=lambda p: p, upper=1)
    with pytest.raises(ValueError, match=r"player 0, lower \(3\) is above upper \(1\)"):
        gx.solve(gx.Game([player], params=0.0), params=3.0)


@pytest.mark.parametrize("weight", [0.0, -1.0, np.nan])
def test_a_weight_that_is_not_positive(weight):
    with pytest.raises(ValueError, match=r"weights must be positive.*player 1 \('bob'\)"):
        gx.solve(with_bob(), weights=[1, weight])
    with pytest.raises(ValueError, match=r"weights must be positive.*player 1 \('bob'\)"):
        gx.solve_batch(with_bob(), weights=[[1, 1], [1, weight]])


def test_too_many_weights():
    with pytest.raises(ValueError, match=r"weights has shape \(3,\).*2 players"):
        gx.solve(with_bob(), weights=[1, 1, 1])


@pytest.mark.parametrize("eta", [0, 2, -1, np.nan])
def test_eta_out_of_range(eta):
    with pytest.raises(ValueError, match=r"eta must lie in \(0, 2\)"):
        gx.EGNE(eta=eta)


def test_numpy_on_a_traced_value():
    with pytest.raises(TypeError, match=r"cost of player 1 \('bob'\).*NumPy.*jax\.numpy"):
        with_bob(lambda x: np.exp(x[1]).sum())
    with pytest.raises(TypeError, match=r"cost of player 1 \('bob'\).*`math`.*jax\.numpy"):
        with_bob(lambda x: math.exp(x[1][0]))


def test_a_python_if_on_a_traced_value():
    with pytest.raises(TypeError, match=r"inequality of player 1 \('bob'\).*`if`.*jnp\.where"):
        with_bob(inequality=lambda x: x[1] if x[0] > 0 else -x[1])


def test_a_constraint_written_as_a_comparison():
    with pytest.raises(TypeError, match=r"inequality of player 1 \('bob'\).*`a - b`"):
        with_bob(inequality=lambda x: x[1] <= 1)


@pytest.mark.parametrize("method", [gx.EGNE(), gx.Rosen(), gx.Relaxation()])
def test_a_method_that_cannot_handle_the_game(method):
    game = with_bob(inequality=lambda x: x[0] + jnp.sum(x[1]) - 1)
    name = type(method).__name__
    with pytest.raises(ValueError, match=rf"method={name} cannot.*player 1 \('bob'\).*Auto\(\)"):
        gx.solve(game, method=method)
