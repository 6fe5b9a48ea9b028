"""Equilibria on convex kinks are exact, and concave kinks and jumps never pass as minima."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnejax as gx
from gnejax import Status
from gnejax.graphs.graph import record
from gnejax.graphs.kinks import Sided, find_roughness
from gnejax.model.problem import bind

SPELLINGS = {
    "maximum": lambda d: jnp.maximum(d, 0),
    "minimum": lambda d: -jnp.minimum(-d, 0),
    "abs": lambda d: (jnp.abs(d) + d) / 2,
    "clip": lambda d: jnp.clip(d, 0, jnp.inf),
    "clamp": lambda d: jax.lax.clamp(0.0, d, 100.0),
    "relu": jax.nn.relu,
    "where": lambda d: jnp.where(d <= 0, 0, d),
    "logic": lambda d: jnp.where(~(d < 0) & (d < 100), d, 0),
    "mask": lambda d: (d > 0) * d,
    "integer mask": lambda d: jnp.where(d > 0, 1, 0) * d,
    "sign": lambda d: (jnp.sign(d) + 1) * d / 2,
    "max": lambda d: jnp.stack([0 * d, d - 5, d]).max(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_of_a_kink_has_its_values_and_subgradients(name):
    graph, _ = record(SPELLINGS[name], 0.0)
    roughness = find_roughness(graph, set(graph.inputs))

    def natural(d):
        sided = Sided(None)
        return sided.run(graph, roughness, d)[0], *map(
            jnp.concatenate, (sided.switches, sided.sides)
        )

    def slope(side):
        _, switches, sides = natural(0.0)
        sided = Sided(jnp.where(switches == 0, side, sides))
        return jax.grad(lambda d: sided.run(graph, roughness, d)[0])(0.0)

    assert_allclose(jax.vmap(natural)(jnp.array([-2.0, 3]))[0], [0, 3])
    assert_allclose(np.sort(jax.vmap(slope)(jnp.array([0, 0.5, 1]))), [0, 0.5, 1])


def test_smooth_games_have_no_kinks():
    def cost(v, x):
        return (
            jax.nn.logsumexp(x)
            + jax.nn.softplus(x[v])
            + jax.nn.softmax(x)[v]
            + jnp.where(v > 0, 1, x[v])
        )

    model, _ = bind(gx.Game.stacked(cost, 3))
    assert not model.form.rough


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
    assert "for player 1, has a kink or a jump here, in `m" in solution.message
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
