"""Strategies and parameters that are pytrees. The answers are closed forms."""

import functools
import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import gnejax as gx
from gnejax.model.problem import Problem, bind

SHAPE = {"q": (3,), "p": ()}
WANTED = np.array([0.5, 2.0, 3.0])


class Pair(NamedTuple):
    left: object
    right: object


@functools.cache
def firm_and_rival():
    """q = min(WANTED, cap), p = left = 2, and right = max(1, its bound)."""

    def firm(x, cap):
        return ((x[0]["q"] - WANTED) ** 2).sum() + (x[0]["p"] - 1 - x[1].left[0] / 2) ** 2

    def rival(x, cap):
        return (x[1].left[0] - x[0]["p"]) ** 2 + ((x[1].right - x[0]["p"] / 2) ** 2).sum()

    players = [
        gx.Player(firm, SHAPE, upper={"q": lambda cap: cap, "p": np.inf}, name="firm"),
        gx.Player(rival, Pair(1, (2, 2)), lower=Pair(None, [0.0, 1.5])),
    ]
    return gx.Game(players, params=1.0)


START = ({"q": [0.0, 0.0, 0.0], "p": 0.0}, Pair([0.0], np.full((2, 2), 2.0)))


def test_answers_and_multipliers_follow_the_strategies():
    game = firm_and_rival()
    solution = gx.solve(game, START)
    firm, rival = solution.x
    assert_allclose(firm["q"], [0.5, 1, 1], atol=1e-8)
    assert_allclose([firm["p"], rival.left[0]], 2, atol=1e-8)
    assert_allclose(rival.right, [[1, 1.5]] * 2, atol=1e-8)
    assert_allclose(solution.flat[:4], [2, 0.5, 1, 1], atol=1e-8)  # A dict's keys are sorted.
    assert_allclose(solution.multipliers.upper[0]["q"], [0, 2, 4], atol=1e-7)
    assert_allclose(solution.multipliers.lower[1].right, [[0, 1]] * 2, atol=1e-7)
    assert gx.regularity(game, solution).differentiable
    scale = jax.tree.map(np.ones_like, solution.x)
    assert gx.verify(pickle.loads(pickle.dumps(game)), solution, scale=scale)


def test_verify_takes_a_batch_and_says_which_leaf_would_move():
    game, caps = firm_and_rival(), np.array([1.0, 2.5, 4.0])
    flat = np.array([[2, *np.minimum(WANTED, cap), 2, 1, 1.5, 1, 1.5] for cap in caps])
    assert gx.verify(game, game.unflatten(flat), caps).is_equilibrium.tolist() == [True] * 3
    found = gx.verify(game, game.unflatten(flat), 2.5)
    assert not found and len(found) == 3
    assert found.is_equilibrium.tolist() == [False, True, False]
    assert found.feasible.tolist() == [True, True, False]
    assert_allclose(found.gains[0], [1 + 4 - 0.25, 0], atol=1e-6)
    assert_allclose(found.deviations[0]["q"][0], [0.5, 2, 2.5], atol=1e-6)
    assert found[1].is_equilibrium is True
    assert "1 of 3 lanes" in repr(found) and "firm would move to ['p'] = 2, ['q'] = " in repr(found)
    with pytest.raises(ValueError, match="x has 3, and params has 2"):
        gx.verify(game, game.unflatten(flat), caps[:2])


def test_stacked_players_have_the_leading_axis_of_each_leaf():
    def cost(v, own, total):
        return own["q"] @ (total["q"] - 9) + (own["p"] - v) ** 2

    game = gx.Game.aggregative(
        cost,
        2,
        {"q": 2, "p": ()},
        lower=0,
        upper={"q": [[1.0, 9.0], [9.0, 9.0]]},
        own_inequality=lambda v, own: {"cap": own["p"] - 0.5},
    )
    found = gx.equilibria(game)
    assert found.complete and len(found) == 1
    assert_allclose(found[0].x["q"], [[1, 3], [4, 3]], atol=1e-8)
    assert_allclose(found[0].x["p"], [0, 0.5], atol=1e-8)
    assert gx.verify(game, found).is_equilibrium.tolist() == [True]


def field(game, x, params=None):
    problem = Problem(*bind(game, params, np.ones(len(game.names))))
    return -problem.field(problem.model.layout.flatten(x, "x"))


def test_a_stacked_cost_sees_every_player():
    game = gx.Game.stacked(lambda v, x: x[0][v] * x[1][1 - v].sum() + x[1][v, 0], 2, ((), (2,)))
    x = (np.array([1.0, 2.0]), np.array([[3.0, 4.0], [5.0, 6.0]]))
    assert_allclose(field(game, x), [11, 1, 0, 7, 1, 0])


@pytest.mark.parametrize("shape", [(2, 3), [2, 3], np.zeros((2, 3)).shape])
def test_a_sequence_of_whole_numbers_is_one_shape(shape):
    game = gx.Game([gx.Player(lambda x: x[0].sum(), shape)])
    assert game.unflatten(np.zeros(6))[0].shape == (2, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": {"q": (0,)}}, r"shape\['q'\] of player 0 must be at least 1"),
        ({"shape": {}}, "shape of player 0 must be a shape or a pytree"),
        ({"upper": {"r": 1.0}}, "upper bound of player 0 has an entry 'r'"),
        ({"upper": {"q": [1.0, 2.0]}}, r"player 0, at \['q'\], has shape \(2,\)"),
        ({"upper": (1.0, 2.0)}, "must be one array, or follow the structure"),
        ({"lower": {"q": [0, 0, 2]}, "upper": 1}, r"above upper \(1\) at \['q'\]\[2\]"),
    ],
)
def test_mistakes_name_the_leaf(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gx.Game([gx.Player(lambda x: x[0]["q"].sum(), **{"shape": SHAPE, **options})])


def test_a_start_with_the_wrong_leaves():
    with pytest.raises(ValueError, match=r"x0 of player 0 \('firm'\) needs the structure"):
        gx.solve(firm_and_rival(), ({"q": np.zeros(3)}, START[1]))
    with pytest.raises(ValueError, match=r"x0 of player 0 \('firm'\), at \['p'\], has shape"):
        gx.solve(firm_and_rival(), ({"q": np.zeros(3), "p": [1, 2]}, START[1]))


def test_a_module_a_key_and_a_string_as_params():
    def network(seed):
        return eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(seed))

    def target(p):
        sign = {"up": 1, "down": -1}[p["way"]]
        return sign * p["net"](jnp.array(0.5)) + jax.random.normal(p["key"])

    params = {"net": network(0), "key": jax.random.key(1), "way": "down"}
    game = gx.Game([gx.Player(lambda x, p: (x[0] - target(p)) ** 2)], params=params)
    changed = {"net": network(2), "key": jax.random.key(3)}
    for copy in (game, pickle.loads(pickle.dumps(game))):
        assert_allclose(field(copy, [0.0], changed), -2 * target(params | changed))
    keys = jax.random.split(jax.random.key(4), 3)
    batch = gx.solve_batch(game, params={"key": keys})
    assert_allclose(batch.x[0], [target(params | {"key": key}) for key in keys], rtol=1e-8)
    assert gx.verify(game, batch, {"key": keys}) and not gx.verify(game, batch)
    with pytest.raises(ValueError, match=r"params\['way'\] was fixed at 'down'"):
        gx.solve(game, params={"way": "up"})

    def loss(solution, p):
        return (solution.x[0] - 2) ** 2 + 0 * target(p)

    fitted = gx.design(game, loss, optimizer=optax.sgd(0.1))
    assert_allclose(target(fitted.params), 2, rtol=1e-6)
    assert fitted.params["key"] == params["key"]


def test_python_numbers_are_fixed_only_if_they_cannot_be_traced():
    def cost(x, p):
        return x[0] * sum(p["a"] for _ in range(p["terms"])) * (2 if p["twice"] else 1)

    game = gx.Game([gx.Player(cost)], params={"a": 1, "terms": 3, "twice": True})
    assert_allclose(field(game, [0.0], {"a": 2.5, "terms": 3}), 15)
    with pytest.raises(ValueError, match=r"params\['terms'\] was fixed at 3"):
        gx.solve(game, params={"terms": 4})


def test_params_that_are_no_pytree():
    with pytest.raises(ValueError, match="nor a pytree of them: it is a object"):
        gx.Game([gx.Player(lambda x, p: x[0] ** 2)], params=object())


def test_a_game_is_built_under_strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        listed = firm_and_rival.__wrapped__()
        stacked = gx.Game.stacked(
            lambda v, x, k: jnp.abs(x[v] - k).sum() + (x[v] * x.sum(axis=0)).sum(),
            *(3, 2),
            lower=lambda k: -k * jnp.ones(2),
            own_inequality=lambda v, own, k: own.sum() - k,
            params=1.0,
        )
        assert_allclose(field(listed, START)[:4], [-2, -1, -4, -6])
        assert_allclose(field(stacked, np.full((3, 2), 2.0)), 9)
