"""Games without an answer end with the right status, and awkward games with one are solved."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from known_games import CASES, STARTS

import gnejax as gx
from gnejax import Status


def assert_ends(batch, *statuses):
    assert np.isin(batch.status, statuses).all(), batch.message
    assert batch.steps.max() <= 2000


@functools.cache
def limit_cycle():
    return gx.games.limit_cycle()


@functools.cache
def slide():
    """Player 0's cost is whichever mix of unbounded terms `params` holds."""
    terms = lambda t: jnp.stack([-t, -(t**2), -jnp.log1p(t), 1 / (1 + t)])
    return gx.Game(
        [
            gx.Player(lambda x, p: p @ terms(x[0]), lower=0),
            gx.Player(lambda x, p: (x[1] - 1) ** 2),
        ],
        params=np.ones(4),
    )


@functools.cache
def disc_and_line():
    """x₁² + x₂² <= room, on the line x₁ + x₂ = level."""
    return gx.Game(
        [gx.Player(lambda x, p: (x[0] - 3) ** 2), gx.Player(lambda x, p: (x[1] - 3) ** 2)],
        inequality=lambda x, p: x[0] ** 2 + x[1] ** 2 - p["room"],
        equality=lambda x, p: x[0] + x[1] - p["level"],
        params={"room": 1.0, "level": 1.0},
    )


def solve_disc_and_line(room=1.0, level=1.0):
    params = {"room": room, "level": np.resize(level, STARTS)}
    return gx.solve_batch(disc_and_line(), starts=STARTS, params=params)


def test_the_limit_cycle_has_no_equilibrium():
    batch = gx.solve_batch(limit_cycle(), starts=STARTS)
    assert_ends(batch, Status.CYCLING, Status.NOT_A_MINIMUM)


def test_the_origin_of_the_limit_cycle_is_not_a_minimum():
    batch = gx.solve_batch(limit_cycle(), (np.zeros(STARTS), np.zeros(STARTS)))
    assert_ends(batch, Status.NOT_A_MINIMUM)


@pytest.mark.parametrize("term", range(4), ids=["linear", "concave", "log", "never-attained"])
def test_a_cost_without_a_minimum_diverges(term):
    assert_ends(gx.solve_batch(slide(), starts=STARTS, params=np.eye(4)[term]), Status.DIVERGED)


def test_floors_above_the_capacity_are_infeasible():
    params = {"game": {"floor": 0.21}}
    batch = gx.solve_batch(CASES["internet"].game, starts=STARTS, params=params)
    assert_ends(batch, Status.INFEASIBLE)


@pytest.mark.parametrize("params", [{"room": -1.0}, {"level": 2.0}, {"level": 1.4143}])
def test_curved_constraints_that_nothing_meets_are_infeasible(params):
    assert_ends(solve_disc_and_line(**params), Status.INFEASIBLE)


def test_a_sliver_of_a_feasible_set_is_found():
    batch = solve_disc_and_line(level=1.414)
    assert_ends(batch, Status.CONVERGED)
    np.testing.assert_allclose(batch.flat, 0.707, rtol=1e-6)


def test_each_lane_has_its_own_status():
    level = np.resize([1.0, 2.0, np.nan, 0.5], STARTS)
    batch = solve_disc_and_line(level=level)
    expected = [Status.CONVERGED, Status.INFEASIBLE, Status.NON_FINITE, Status.CONVERGED]
    np.testing.assert_array_equal(batch.status, np.resize(expected, STARTS))
    np.testing.assert_allclose(
        batch.flat[batch.converged, 0], level[batch.converged] / 2, rtol=1e-6
    )


def test_costs_undefined_on_or_beyond_a_bound():
    game = gx.Game(
        [
            gx.Player(lambda x: x[0] * x[1] - jnp.log(x[0]), lower=0),
            gx.Player(lambda x: x[1] - 4 * jnp.sqrt(x[1]), lower=0),
            gx.Player(lambda x: x[2] + x[0] / x[2], lower=0),
        ]
    )
    starts = 3 * np.random.default_rng(0).standard_normal((STARTS, 3))
    starts[0] = 0
    batch = gx.solve_batch(game, game.unflatten(starts))
    assert_ends(batch, Status.CONVERGED)
    np.testing.assert_allclose(batch.flat, [[0.25, 4, 0.5]] * STARTS, rtol=1e-6)


@pytest.mark.parametrize("start", [1e-16, 1e-30])
def test_growth_from_a_start_that_is_all_but_zero_is_no_divergence(start):
    game = gx.Game([gx.Player(lambda x: x[0] - jnp.sqrt(x[0]), lower=0)])
    solution = gx.solve(game, [start], max_steps=10**10)
    assert solution.converged
    np.testing.assert_allclose(solution.flat, 0.25, rtol=1e-8)


def test_a_nonlinear_equality_with_repeated_rows():
    circle = lambda x: x[0] @ x[0] - 1
    game = gx.Game(
        [
            gx.Player(
                lambda x: -x[0] @ jnp.stack([3.0, x[1]]),
                shape=2,
                equality=lambda x: jnp.stack([circle(x), 2 * circle(x)]),
            ),
            gx.Player(lambda x: (x[1] - 5) ** 2, inequality=lambda x: jnp.stack([x[1] - 4] * 2)),
        ]
    )
    batch = gx.solve_batch(game, starts=STARTS)
    assert batch.converged.mean() >= 0.95, batch.message
    assert np.abs(batch.flat[batch.converged] - [0.6, 0.8, 4]).max() <= 1e-6
    assert gx.verify(game, ([0.6, 0.8], 4)).is_equilibrium
    np.testing.assert_allclose(gx.verify(game, ([-0.6, -0.8], 4)).gains, [10, 0], atol=1e-6)


def test_every_failure_says_what_to_try():
    for status in set(Status) - {Status.CONVERGED}:
        assert any(verb in status.message for verb in ("Try", "Check", "Raise", "Look"))
