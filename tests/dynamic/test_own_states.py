"""Agents with states of their own: the game that is written out, and what is done with plans."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnejax as gx
from benchmarks import dynamic_games, sparse_games
from gnejax.dynamic import Agent, DynamicGame, simulate
from gnejax.model.problem import Problem, bind
from gnejax.optimality.solution import Multipliers


def at(game, x):
    """The problem, and its costs and rows at x."""
    problem = Problem(*bind(game))
    flat = problem.model.layout.flatten(x, "x")
    return problem, *jax.jit(lambda flat: (problem.costs(flat), problem.constraints(flat)))(flat)


def test_the_driving_game_is_the_one_written_by_hand():
    game, by_hand = dynamic_games.driving(3, 5), sparse_games.driving(3, 5)
    scenes = sparse_games.driving_scenes(3, 2)
    coasting = np.stack(sparse_games.coasting(scenes, 5), axis=1)
    assert_allclose(dynamic_games.as_table(game.rollout(params=scenes)), coasting, atol=1e-12)

    random, start = np.random.default_rng(0), game.params["start"]
    x = jax.tree.map(lambda a: a + random.normal(size=a.shape), jax.device_get(game.rollout()))
    ours, costs, rows = at(game, x)
    theirs, hand_costs, hand_rows = at(by_hand, tuple(dynamic_games.as_table(x)))
    at_start = start[:, 1] ** 2 + 5 * start[:, 2] ** 2 + (start[:, 3] - game.params["wanted"]) ** 2
    assert_allclose(costs, hand_costs + at_start)
    assert_allclose(rows[:15].reshape(5, 3), hand_rows[:15].reshape(3, 5).T)
    assert_allclose(rows[15:].reshape(3, 6, 4)[:, 1:], -hand_rows[15:].reshape(3, 5, 4))
    assert_allclose(dynamic_games.as_table(game.unflatten(ours.upper)).ravel(), theirs.upper)
    assert np.isinf(game.unflatten(ours.lower)[0]["state"][0]).all()


@functools.cache
def stores():
    """States and controls of different forms, with every kind of limit."""
    barn = Agent(
        lambda x, u, p: u[0]["buy"] ** 2,
        {"buy": (), "sell": 2},
        lambda x, u, p: {"stock": x["stock"] + u["buy"] - u["sell"].sum()},
        lower={"control": {"buy": lambda p: p["least"]}, "state": 0},
        control_inequality=lambda x, u, p: u[0]["sell"] - x[0]["stock"],
        terminal_equality=lambda x, p: x[0]["stock"] - 7,
    )
    cart = Agent(lambda x, u, p: u[1] ** 2, dynamics=lambda x, u, p: [x[0] + x[1], x[1] + u])
    return DynamicGame(
        [barn, cart],
        3,
        [{"stock": 5}, [0, 1]],
        state_inequality=lambda x, p: x[0]["stock"] - x[1][0],
        terminal_inequality=lambda x, p: x[1][1] - 10,
        control_equality=lambda x, u, p: u[0]["buy"] + u[1],
        params={"least": 2.0},
    )


def test_each_limit_holds_at_its_own_steps():
    game = pickle.loads(pickle.dumps(stores()))
    assert_allclose(game.rollout()[0]["state"]["stock"], [5, 7, 9, 11])  # Zero is out of bounds.
    x = game.rollout([{"buy": [1, 2, 3], "sell": [0.5, 0]}, 1.0])
    assert_allclose(x[0]["state"]["stock"], [5, 5.5, 7, 9.5])
    assert_allclose(x[1]["state"], [[0, 1], [1, 2], [3, 3], [6, 4]])
    shared = [4.5, 4, 3.5, -6, 2, 3, 4]
    barn = [-4.5, -5, -5, -5.5, -6.5, -7, 0, 0, 0, 0, 2.5]
    assert_allclose(at(game, x)[2], shared + barn + [0] * 8)


def test_a_shift_moves_plans_and_prices_by_one_step():
    game = stores()
    x = game.rollout([{"buy": [1, 2, 3]}, [1, 0, -1]])
    count = lambda n: np.arange(1.0, n + 1)
    both = lambda n: np.stack([count(n)] * 2)
    prices = Multipliers(x, x, both(4), both(3), (count(6), count(0)), (count(5), count(8)))
    unread = dict.fromkeys(gx.Solution.__annotations__)
    shifted = game.shift(gx.Solution(**unread | {"x": x, "multipliers": prices}))
    assert_allclose(shifted.x[0]["control"]["buy"], [2, 3, 3])
    assert_allclose(shifted.x[0]["state"]["stock"], [6, 8, 11, 14])
    assert_allclose(shifted.x[1]["state"], [[1, 2], [3, 2], [5, 1], [6, 0]])
    assert_allclose(shifted.multipliers.lower[0]["state"]["stock"], [0, 8, 8, 11])
    assert_allclose(shifted.multipliers.inequality[1], [2, 2, 3, 4])
    assert_allclose(shifted.multipliers.own_inequality[0], [3, 4, 3, 4, 5, 6])
    assert_allclose(shifted.multipliers.own_equality[0], [1, 3, 3, 4, 5])


def test_the_dynamics_are_fixed_when_the_game_is_built():
    agents = lambda: [Agent(lambda x, u: u[0] ** 2, dynamics=lambda x, u: rate * x)]
    rate = 2.0
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        game = DynamicGame(agents(), 2, [1])
        rate = 3.0
        assert_allclose(game.rollout()[0]["state"], [1, 2, 4])


def with_bob(start=(0.0, 0.0), game=None, **changes):
    plain = {"cost": lambda x, u: u[0] ** 2, "dynamics": lambda x, u: x + u}
    agents = [Agent(**plain), Agent(**plain | changes, name="bob")]
    return DynamicGame(agents, 3, start, **game or {})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamics": None}, r"Neither the game nor player 1 \('bob'\) has dynamics"),
        ({"game": {"dynamics": lambda x, u: x}}, "Both the game and player 0"),
        ({"start": [0.0]}, "one state for each of the 2 agents"),
        ({"start": {"x": [0.0, 0.0]}}, "one state for each of the 2 agents"),
        ({"dynamics": lambda x, u: jnp.ones(2)}, r"^The dynamics of player 1 .*shape \(2,\)"),
        ({"cost": lambda x: 0.0}, r"^The cost of player 1 \('bob'\).*it takes \(x, u\)"),
        ({"cost": lambda x, u: jnp.array(u)}, r"^The cost of player 1 \('bob'\).*scalar"),
        ({"terminal_cost": lambda x: max(x)}, r"^The terminal_cost of player 1.*jnp.where"),
        ({"state_inequality": lambda x: x[1] < 1}, r"^The state_inequality of player 1.*boolean"),
        ({"lower": -1}, r"lower bound of player 1 \('bob'\) must say what it bounds"),
        ({"lower": {"controls": -1}}, "has an entry 'controls'"),
        ({"upper": {"state": [1, 2]}}, r"at \['state'\], has shape \(2,\)"),
        ({"game": {"params": 1.0}}, "params must be a dict"),
        ({"game": {"params": {"start": 1.0}}}, "as start="),
    ],
)
def test_mistakes_name_the_function(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        with_bob(**options)


def test_mistakes_in_a_simulation():
    with pytest.raises(ValueError, match=r"disturbance has shape \(2,\), but needs \(4, 2\)"):
        simulate(with_bob(), 4, disturbance=np.zeros(2))
    with pytest.raises(TypeError, match="must be a DynamicGame"):
        simulate(gx.games.segment(), 4)
