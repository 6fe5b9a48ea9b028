"""True equilibria are accepted however degenerate, and a failure is not the end of a solve."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnejax as gx
from benchmarks.matrix_games import bimatrix, draw_payoffs, regret
from gnejax import Status

game_of = functools.cache(bimatrix)


def test_a_row_player_on_whom_no_force_acts():
    payoff = np.array([[0.0, 1], [0, 2]])
    solution = gx.solve(game_of(2, 2), params=(payoff, -payoff))
    assert solution.converged, solution.message
    assert_allclose(solution.x[1], [1, 0], atol=1e-12)


def test_a_mixed_equilibrium_that_the_field_circles():
    a, b = [[4.0, 4, 8], [7, 8, 7], [6, 9, 1]], [[8.0, 5, 6], [0, 1, 7], [8, 6, 4]]
    solution = gx.solve_batch(game_of(3, 3), params=(np.array([a]), np.array([b])))[0]
    assert solution.converged, solution.message
    assert_allclose(solution.flat, [7 / 9, 2 / 9, 0, 1 / 4, 0, 3 / 4], atol=1e-9)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_degenerate_matrix_games_are_judged_by_their_regret(unit):
    payoffs = draw_payoffs(np.random.default_rng(0), 3, 3, 400)
    batch = gx.solve_batch(game_of(3, 3), params=(unit * payoffs[0], payoffs[1]))
    assert batch.converged.all(), batch.message
    assert regret(payoffs, batch.x).max() <= 1e-8


def test_a_method_without_multipliers_accepts_degenerate_equilibria():
    payoffs = draw_payoffs(np.random.default_rng(1), 3, 3, 400)
    pure = tuple(np.eye(3)[np.random.default_rng(2).integers(3, size=(2, 400))])
    batch = gx.solve_batch(game_of(3, 3), pure, params=payoffs, method=gx.Rosen(), max_steps=0)
    np.testing.assert_array_equal(batch.converged, regret(payoffs, pure) == 0)


def test_a_player_who_does_not_move_gains_nothing():
    m = np.array([[0.3, -0.7, 0.1], [-0.6, 0.5, 0.2]])
    game = gx.Game(
        [
            gx.Player(lambda x: x[1] @ m @ x[0] + x[0].sum() - jnp.log(x[0]).sum(), 3, lower=0),
            gx.Player(lambda x: -x[1] @ m @ x[0], 2),
        ]
    )
    solution = gx.solve(game, ([0.2, 1.8, 0.8], [1.2, 0.4]))
    assert solution.converged, solution.message
    ray = np.cross(*m)  # x is on it, and Σx = 3 by the first player's conditions.
    assert_allclose(solution.x[0], 3 * ray / ray.sum(), rtol=1e-8)


def test_an_economy_from_a_start_that_runs_off():
    endowment, taste = np.array([2.0, 3]), np.array([[6.0, -2], [-2, 6]])
    firm = gx.Player(lambda x: -x[2] @ x[0], 2, lower=0, inequality=lambda x: x[0] @ x[0] - 10)
    consumer = gx.Player(
        lambda x: x[1] @ taste @ x[1] / 2 - 33 * x[1].sum(), 2, lower=0,
        inequality=lambda x: x[2] @ (x[1] - endowment),
    )  # fmt: skip
    market = gx.Player(
        lambda x: -x[2] @ (x[1] - x[0] - endowment), 2, lower=0, equality=lambda x: x[2].sum() - 1
    )
    solution = gx.solve(gx.Game([firm, consumer, market]), ([7.2, 17.6], [23.2, 4.6], [10.1, 16.9]))
    assert solution.converged, solution.message
    made, used, prices = map(np.asarray, solution.x)
    assert_allclose(made, 10**0.5 * prices / np.linalg.norm(prices), atol=1e-8)
    assert_allclose(prices @ used, prices @ endowment, rtol=1e-8)
    assert_allclose(np.linalg.det([33 - taste @ used, prices]), 0, atol=1e-7)
    excess = used - made - endowment
    assert_allclose(prices @ excess, excess.max(), atol=1e-8)


def test_robots_take_the_way_down_from_a_saddle():
    goals = jnp.array([0.2, -0.2])
    game = gx.Game.stacked(
        lambda v, x: 2 * (x[v, 0] - goals[v]) ** 2 + x[v, 1] ** 2, 2, 2,
        inequality=lambda x: 1 - jnp.sum((x[0] - x[1]) ** 2),
    )  # fmt: skip
    solution = gx.solve(game, np.array([[-2.0, 0], [2, 0]]))
    assert solution.converged, solution.message
    side = np.sign(solution.x[0, 1])
    assert_allclose(solution.x, [[0.4, 0.3 * side], [-0.4, -0.3 * side]], rtol=1e-8)
    assert "verify()" in repr(solution)


def test_the_summary_says_when_the_check_was_local():
    """A contest is stationary at a quarter of its exponent. Above 2, staying out pays more."""
    contest = gx.Game.stacked(
        lambda v, a, r: a[v] - a[v] ** r / (a**r).sum(), 2, lower=0, params=1.5
    )
    solution = gx.solve(contest)
    assert_allclose(solution.flat, 0.375, rtol=1e-8)
    assert "local" in repr(solution)
    assert "verify()" in solution.message
    assert not gx.solve(contest, params=2.5).converged
    assert not gx.verify(contest, np.full(2, 0.625), 2.5)
    payoff = np.eye(2)
    assert "local" not in repr(gx.solve(game_of(2, 2), params=(payoff, -payoff)))


def test_a_quadratic_that_is_not_convex_is_only_checked_locally():
    game = gx.Game([gx.Player(lambda x, c: c * x[0] ** 2, lower=-1, upper=2)], params=-1.0)
    batch = gx.solve_batch(game, (np.full(2, -0.5),), params=np.array([-1.0, 1]))
    assert_allclose(batch.flat[:, 0], [2, 0], atol=1e-12)  # -1 is a local minimum too.
    assert ["local" in repr(batch[lane]) for lane in range(2)] == [True, False]


def test_only_a_game_that_may_have_no_equilibrium_is_said_to():
    method = gx.EGNE(direction="cone")
    payoff = np.array([[1.0, -1], [-1, 2]])
    pennies = gx.solve(game_of(2, 2), params=(payoff, -payoff), method=method)
    circling = gx.solve(gx.games.limit_cycle(), (1.0, 1.0), method=gx.Relaxation())
    assert pennies.status == circling.status == Status.CYCLING
    assert "no equilibrium" not in pennies.message
    assert "no equilibrium" in circling.message
