"""Equilibria on convex kinks are exact, and concave kinks and jumps never pass as minima."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnejax as gx
from benchmarks import rough_games
from gnejax import Status
from gnejax.dynamic import Agent, DynamicGame


@functools.cache
def tiered():
    """Cournot firms pay `rates` for each unit below and above a threshold k."""

    def cost(v, q, p):
        tiers = jnp.stack([jnp.minimum(q[v], p["k"]), jnp.maximum(q[v] - p["k"], 0)])
        return p["rates"] @ tiers - q[v] * (90 - q.sum())

    return gx.Game.stacked(cost, 2, lower=0, params={"k": 24.0, "rates": np.array([0.0, 30])})


@pytest.mark.parametrize(
    ("k", "output", "slope"), [(24, 24, 1), (25, 25, 1), (10, 20, 0), (40, 30, 0)]
)
def test_cournot_with_a_dearer_tier(k, output, slope):
    def solve(k):
        return gx.solve(tiered(), params={"k": k})

    solution = solve(float(k))
    assert solution.converged, solution.message
    assert_allclose(solution.flat, output, rtol=1e-9)
    assert_allclose(jax.jacfwd(lambda k: solve(k).flat)(float(k)), slope, atol=1e-8)
    difference = (solve(k + 1e-4).costs[0] - solve(k - 1e-4).costs[0]) / 2e-4
    assert_allclose(jax.grad(lambda k: solve(k).costs[0])(float(k)), difference, atol=1e-4)
    assert gx.regularity(tiered(), solution, {"k": float(k)}).differentiable


def test_the_edge_of_a_kink_is_not_differentiable():
    solution = gx.solve(tiered(), params={"k": 30.0})
    assert_allclose(solution.flat, 30, rtol=1e-8)
    assert gx.regularity(tiered(), solution, {"k": 30.0}).kink


def test_a_cheaper_tier_is_left_for_one_side():
    """At (25, 25) the two tiers' mean rate balances the price, and either side is better."""
    params = {"k": 25.0, "rates": np.array([20.0, 10])}
    solution = gx.solve(tiered(), np.full(2, 25.0), params=params)
    assert solution.converged, solution.message
    answers = np.array([[70, 70], [80, 80], [60, 90], [90, 60]]) / 3
    assert np.abs(solution.flat - answers).max(1).min() < 1e-8


def test_a_concave_kink_is_left():
    game = gx.Game.stacked(lambda v, a: a[v] ** 2 / 2 - jnp.maximum(a[v], a[1 - v]), 2, lower=0)
    solution = gx.solve(game)
    assert solution.converged, solution.message
    assert_allclose(np.sort(solution.flat), [0, 1], atol=1e-9)


def test_a_concave_kink_among_many_convex_ones_is_found():
    """Only moving all twelve together avoids the cost of their differences."""
    cost = lambda x: (
        50 * jnp.abs(jnp.diff(x[0])).sum() + x[0] @ x[0] / 24 - jnp.maximum(x[0][5], -x[0][5])
    )
    solution = gx.solve(gx.Game([gx.Player(cost, 12)]), [np.zeros(12)])
    assert solution.converged, solution.message
    assert_allclose(np.abs(solution.flat), 1, rtol=1e-8)


def test_a_floor_on_demand():
    game = gx.Game.stacked(
        lambda v, p: -(p[v] - 1) * jnp.clip(10 - 2 * p[v] + p[1 - v], 0, 1000),
        2,
        lower=0,
        upper=100,
    )
    solution = gx.solve(game)
    assert solution.converged, solution.message
    assert_allclose(solution.flat, 4, rtol=1e-8)


def test_a_jump_is_named():
    def cost(v, p):
        share = jnp.where(p[v] < p[1 - v], 1, jnp.where(p[v] == p[1 - v], 0.5, 0))
        return -(p[v] - 2) * (10 - p[v]) * share

    players = [
        gx.Player(functools.partial(cost, v), lower=0, upper=10, name=name)
        for v, name in enumerate("ab")
    ]
    solution = gx.solve(gx.Game(players))
    if solution.converged:
        assert_allclose(solution.flat, 2, rtol=1e-6)
    else:
        assert "player 0 ('a')" in solution.message
        assert "`where`" in solution.message


def test_a_method_that_cannot_reach_a_kink_names_it():
    solution = gx.solve(tiered(), method=gx.EGNE(direction="cone"))
    assert solution.status != Status.CONVERGED
    line = tiered.__wrapped__.__code__.co_firstlineno + 5
    place = f"for player 1, has a kink or a jump here, in `minimum` ({__file__}, line {line})."
    assert place in solution.message
    assert "no equilibrium" not in solution.message


PERIODS, SCENARIOS, TAIL = 4, 6, 0.5


def draw(random):
    return {
        "demand": random.uniform(4, 12, (SCENARIOS, PERIODS)),
        "rival": random.uniform(-0.6, 0.6, 2),
        "tier": random.uniform(1, 4, (2, PERIODS)),
        "surcharge": random.uniform(0.5, 4, 2),
        "adjustment": random.uniform(0.1, 1.5, 2),
        "spread": random.uniform(0.05, 1),
    }


def losses(v, q, p):
    return -(p["demand"] - p["rival"][v] * q[1 - v]) @ q[v]


def with_kinks():
    """Tiers, adjustment costs, CVaR at a level t, and a shared limit on the gap between firms."""

    def cost(v, x, p):
        q, t = x[:, :PERIODS], x[v, PERIODS]
        extra = p["surcharge"][v] * jax.nn.relu(q[v] - p["tier"][v]).sum()
        extra += p["adjustment"][v] * jnp.abs(jnp.diff(q[v])).sum()
        return (
            q[v] @ q[v]
            + extra
            + t
            + jnp.maximum(losses(v, q, p) - t, 0).sum() / (SCENARIOS * TAIL + 0.5)
        )

    gap = lambda x, p: jnp.abs(x[0, 0] - x[1, 0]) - p["spread"]
    return gx.Game.stacked(
        cost, 2, PERIODS + 1, inequality=gap, params=draw(np.random.default_rng(0))
    )


def with_slacks():
    ends = np.cumsum([PERIODS, 1, PERIODS, PERIODS - 1])

    def player(v):
        def cost(x, p):
            q, t, over, moves, tail = jnp.split(x[v], ends)
            extra = p["surcharge"][v] * over.sum() + p["adjustment"][v] * moves.sum()
            return q @ q + extra + t[0] + tail.sum() / (SCENARIOS * TAIL + 0.5)

        def rows(x, p):
            q, t, over, moves, tail = jnp.split(x[v], ends)
            loss, step = losses(v, [own[:PERIODS] for own in x], p), jnp.diff(q)
            return [
                q - p["tier"][v] - over,
                -over,
                step - moves,
                -step - moves,
                loss - t - tail,
                -tail,
            ]

        return gx.Player(cost, ends[-1] + SCENARIOS, inequality=rows)

    gap = lambda x, p: jnp.array([1, -1]) * (x[0][0] - x[1][0]) - p["spread"]
    return gx.Game([player(0), player(1)], gap, params=draw(np.random.default_rng(0)))


def test_piecewise_linear_quadratic_games_agree_with_their_slack_form():
    random, games = np.random.default_rng(1), (with_kinks(), with_slacks())
    on_kinks = 0
    for _ in range(12):
        params, along = draw(random), draw(random)

        def outputs(game, params):
            solution = gx.solve(game, params=params)
            return jnp.concatenate(
                [solution.x[0][:PERIODS], solution.x[1][:PERIODS], solution.costs]
            )

        found, expected = (
            jax.jvp(functools.partial(outputs, game), (params,), (along,)) for game in games
        )
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7, equal_nan=False)
        on_kinks += (np.abs(np.diff(found[0][:PERIODS])) < 1e-9).any()
    assert on_kinks >= 5


@pytest.mark.parametrize(
    "tariff",
    [
        lambda q, k: (q <= k) * 2 * q + (q > k) * (2 * k + 30 * (q - k)),
        lambda q, k: jnp.interp(q, jnp.array([0, k, 100]), jnp.array([0, 0, 30 * (100 - k)])),
    ],
    ids=["masks", "interp"],
)
def test_the_tiered_duopoly_in_other_words(tariff):
    """At (k, k) marginal revenue is 18, between the slopes on either side."""
    cost = lambda v, q, k: tariff(q[v], k) - q[v] * (90 - q.sum())
    game = gx.Game.stacked(cost, 2, lower=0, params=24.0)
    first_output = lambda k: gx.solve(game, params=k).flat[0]
    assert_allclose(jax.value_and_grad(first_output)(24.0), [24, 1], rtol=1e-8)


def test_cvar_by_maximum_gives_the_merit_order_capacities():
    solution = gx.solve(rough_games.investors(100, epigraph=False))
    assert solution.converged, solution.message
    built = [solution.x[v]["capacity"] for v in (0, 1)]
    assert_allclose(built, rough_games.capacities(100), rtol=1e-8)
    assert solution.steps < 60  # The first attempt with sides, and no false refutation


def test_fuel_by_a_norm_is_burnt_at_the_first_step_alone():
    """A push at step t moves the end by 0.01 (4 - t) u, so a puck stops `fuel` / 0.04 short."""

    def puck(v):
        goal = lambda x: x[0][:2] if v else jnp.array([3.0, 4.0])
        return Agent(
            lambda x, u, p: p["fuel"] * jnp.linalg.norm(u[v]),
            control=2,
            dynamics=lambda s, u, p: s + 0.1 * jnp.concatenate([s[2:], u]),
            terminal_cost=lambda x, p: ((x[v][:2] - goal(x)) ** 2).sum() / 2,
        )

    game = DynamicGame(
        [puck(0), puck(1)], 5, [[0, 0, 0, 0], [-4.5, -6, 0, 0]], params={"fuel": 0.1}
    )

    def outputs(fuel):
        solution = gx.solve(game, game.rollout(), params={"fuel": fuel})
        ends = [own["state"][-1, :2] for own in solution.x]
        return jnp.concatenate([*ends, solution.costs[:1], solution.x[0]["control"][1:].ravel()])

    values, slopes = jax.jvp(outputs, (0.1,), (1.0,))
    assert_allclose(values, [1.5, 2, 0, 0, 9.375, *[0] * 8], atol=1e-7)
    assert_allclose(slopes, [-15, -20, -30, -40, 62.5, *[0] * 8], atol=1e-5)


def test_the_tip_of_a_cone_is_left_only_when_the_pull_is_strong_enough():
    """‖u - c‖² / 2 + a t over ‖u‖ ≤ t is least at u = c (1 - a / ‖c‖), or else at zero."""
    pull = np.array([0.3, 0.4])
    cost = lambda x, a: a * x[0][2] + ((x[0][:2] - pull) ** 2).sum() / 2
    cone = lambda x, a: jnp.linalg.norm(x[0][:2]) - x[0][2]
    game = gx.Game([gx.Player(cost, 3, inequality=cone)], params=1.0)
    for a, t, slope in (1.0, 0, 0), (0.6, 0, 0), (0.45, 0.05, -1):
        found = jax.jvp(lambda a: gx.solve(game, params=a).flat, (a,), (1.0,))
        assert_allclose(found, np.outer([t, slope], [0.6, 0.8, 1]), atol=1e-8)
