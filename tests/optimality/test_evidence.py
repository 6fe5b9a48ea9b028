"""`INFEASIBLE` and `DIVERGED` come with evidence, and the message says what it is."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnejax as gx
from gnejax import Status
from gnejax.dynamic import Agent, DynamicGame
from gnejax.model.problem import bind
from gnejax.model.sparse import SparseProblem
from gnejax.optimality.certificates import conflict, escape
from gnejax.optimality.judge import certify, measure
from gnejax.optimality.stationary import Stationary

PROOF, LOCAL = "A certificate proves", "The finding is local"


def named(solution):
    return set(solution.message.split("In conflict: ")[1].removesuffix(".").split("; the "))


@pytest.mark.parametrize("method", [gx.Auto(), gx.Newton(), gx.Rosen(), gx.BestResponse()])
def test_every_method_names_the_rows_and_bounds_in_conflict(method):
    """Two of a's outputs and b's only one cannot reach 9. The other row and entry play no part."""
    players = [
        gx.Player(lambda x: x[0] @ x[0], 3, lower=0, upper=2, name="a"),
        gx.Player(lambda x: x[1]["q"] ** 2, {"q": ()}, upper=4, name="b"),
    ]
    rows = lambda x: jnp.stack([x[0][0] - 1, 9 - x[0][1] - x[0][2] - x[1]["q"]])
    found = gx.solve(gx.Game(players, rows), method=method)
    assert found.status == Status.INFEASIBLE and PROOF in found.message
    assert named(found) == {
        "the shared inequality (row 1)",
        "upper bound on the strategy of player 0 ('a') (entries 1 to 2)",
        "upper bound on ['q'] of player 1 ('b')",
    }
    assert pickle.loads(pickle.dumps(found)).message == found.message


def test_stacked_players_are_named_and_each_lane_has_its_own_finding():
    game = gx.Game.stacked(
        lambda v, x, need: x[v] @ x[v], 5, 2, upper=1,
        own_inequality=lambda v, own, need: need[v] - own.sum(), params=np.zeros(5),
    )  # fmt: skip
    batch = gx.solve_batch(game, params=np.array([[0, 3, 3, 0, 0], [1] * 5, [0, 0, 0, 0, 3.0]]))
    assert list(batch.status) == [Status.INFEASIBLE, Status.CONVERGED, Status.INFEASIBLE]
    assert "In conflict: own_inequality (players 1 to 2);" in batch[0].message
    assert "the strategy (player 4; entries 0 to 1)" in batch[2].message
    assert "In conflict in the first of them: own_inequality (players 1 to 2)" in batch.message


def test_rows_that_each_player_could_meet_alone():
    players = [
        gx.Player(lambda x: x[0] ** 2, inequality=lambda x: x[0] + x[1] - 1),
        gx.Player(lambda x: x[1] ** 2, inequality=lambda x: 2 - x[0] - x[1]),
    ]
    found = jax.jit(lambda: gx.solve(gx.Game(players)))()
    assert found.status == Status.INFEASIBLE and PROOF in found.message
    assert named(found) == {"the inequality of player 0", "inequality of player 1"}


def test_a_dynamic_game_names_the_agent_and_the_step():
    """At speed 1, the second runner is at most at 3 after three steps, where it must be at 4."""

    def runner(v, **limits):
        return Agent(
            lambda t, x, u: u[v] ** 2, (), dynamics=lambda t, x, u: x + u,
            upper={"control": 1.0}, name="ab"[v], **limits,
        )  # fmt: skip

    gate = lambda t, x: jnp.where(t == 3, 4.0, -9.0) - x[1]
    game = DynamicGame([runner(0), runner(1, state_inequality=gate)], 8, (0.0, 0.0), timed=True)
    found = gx.solve(game)
    assert found.status == Status.INFEASIBLE and PROOF in found.message
    assert named(found) == {
        "the state_inequality of player 1 ('b') (step 3)",
        "dynamics of player 1 ('b') (steps 0 to 2)",
        "upper bound on ['control'] of player 1 ('b') (steps 0 to 2)",
    }


@pytest.mark.parametrize("method", [gx.Auto(), gx.Newton()])
def test_curved_rows_give_a_local_finding(method):
    player = gx.Player(lambda x: x[0].sum(), 2, lower=np.array([2, -5]))
    found = gx.solve(gx.Game([player], lambda x: x[0] @ x[0] - 1), method=method)
    assert found.status == Status.INFEASIBLE and LOCAL in found.message
    assert named(found) == {
        "the shared inequality",
        "lower bound on the strategy of player 0 (entry 0)",
    }
    assert_allclose(found.flat, [2, 0], atol=1e-2)
    assert found.steps < 40


def test_a_method_that_spirals_outwards_does_not_blame_the_game():
    found = gx.solve(gx.games.rotation(0.1), (1.0, 1.0), method=gx.EGNE(1.5, "cone"))
    assert np.abs(found.flat).max() > 1e12
    assert found.status == Status.CYCLING and "gave up" in found.message


def test_a_falling_cost_is_a_local_finding_that_names_its_variable():
    game = gx.Game([gx.Player(lambda x: x[0][0] ** 2 - jnp.log1p(x[0][1]), 2, lower=0)])
    found = gx.solve(game)
    assert found.status == Status.DIVERGED and LOCAL in found.message
    assert found.message.endswith("Without limit: the strategy of player 0 (entry 1).")


def test_what_is_nearly_a_certificate_proves_nothing():
    """x₀ - x₁ ≥ 1 and x₀ ≤ (1 + tilt) x₁ meet far out, unless the tilt is zero."""
    rows = lambda x, p: jnp.stack([1 - x[0][0] + x[0][1], x[0][0] - (1 + p) * x[0][1]])
    game, ones = gx.Game([gx.Player(lambda x, p: x[0].sum(), 2)], rows, params=0.0), jnp.ones(2)
    for tilt, holds in ((0.0, True), (1e-8, False)):
        assert conflict(SparseProblem(*bind(game, tilt)), ones, ones, ones).holds == holds

    # The cost falls along (1, 1) for ever, or until 1 / curvature.
    cost = lambda x, p: (x[0][0] - x[0][1]) ** 2 + p * x[0] @ x[0] / 2 - x[0].sum()
    game = gx.Game([gx.Player(cost, 2)], params=0.0)
    for curvature, proved in ((0.0, True), (1e-8, False)):
        problem = SparseProblem(*bind(game, curvature))
        found = escape(problem, problem.point(1e6 * ones), jnp.zeros(0), 0 * ones, ones)
        assert found.witness.proved == proved


def product_row(constant):
    player = gx.Player(lambda x, p: x[0][1], 2)
    game = gx.Game([player], equality=lambda x, p: x[0].prod() - p, params=0.0)
    return SparseProblem(*bind(game, constant))


@pytest.mark.parametrize(("constant", "holds"), [(0.0, False), (-1.0, True)])
def test_a_row_that_is_all_but_met_is_no_conflict(constant, holds):
    ones = jnp.ones(2)
    assert conflict(product_row(constant), 1e-13 * ones, jnp.ones(1), ones).holds == holds


def test_a_huge_factor_does_not_make_zero_meet_a_row():
    problem, x = product_row(1.0), jnp.array([1e15, 0])
    point, multipliers = problem.point(x), jnp.array([-1e-15])
    scales, local = measure(problem, point, multipliers, jnp.ones(2))
    found = certify(problem, point, scales, multipliers, local.jacobian, local.normals)
    assert found.residual > 1e-6


def test_only_a_row_with_no_slope_loses_its_price_in_the_check_of_a_minimum():
    rows = lambda x: jnp.stack([jnp.exp(x[0][0]) - 1, x[0][1] * x[0][2]])
    problem = SparseProblem(*bind(gx.Game([gx.Player(lambda x: -x[0][0], 3)], rows), None))
    at = Stationary(problem, jnp.zeros(3), jnp.ones(2), jnp.full(3, 100.0), 1e-10)
    assert at.multipliers.tolist() == [1, 0]
