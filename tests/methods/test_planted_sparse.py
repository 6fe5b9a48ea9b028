"""Sparse monotone games with no potential, built backwards from a point that meets the conditions.

Variables sit on the nodes of a graph. With d = x - x*, the players' gradients are d + d³ + L d +
S d + q, where L is a weighted Laplacian, and S is skew and joins nodes of different players. So x*
is the only normalized equilibrium, and q balances the constraints that are active there.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnejax as gx
from gnejax.linalg import direct
from gnejax.model.problem import bind
from gnejax.model.sparse import is_sparse
from gnejax.model.structure import Structure

PLAYERS, NODES, GAMES = 3, 144, 12
EVERY = np.arange(NODES)
GRID = EVERY.reshape(12, 12)
EDGES = {
    "chain": np.stack([EVERY[:-1], EVERY[1:]]),
    "mesh": np.stack([np.append(GRID[:-1], GRID[:, :-1]), np.append(GRID[1:], GRID[:, 1:])]),
    "star": np.stack([0 * EVERY[1:], EVERY[1:]]),
}
OWNER = EVERY % PLAYERS


def far_ends(graph, p):
    """`params` moves the equalities' second ends, so the pattern differs between games."""
    ends = EDGES[graph][1, ::5]
    return lambda d: jnp.where(p["moved"], d[(ends + 7) % NODES], d[ends])


def equality(graph, d, p):
    rows = far_ends(graph, p)(d) - p["tie"] * d[EDGES[graph][0, ::5]]
    return jnp.append(rows, rows[0] + rows[1])  # The last is redundant.


def inequality(graph, d, p):
    """The convex term is hidden by a `where` on half of the space, the answer included."""
    one, other = d[EDGES[graph]]
    hidden = jnp.where(one - other > 1, (one - other - 1) ** 3, 0)
    return p["slope"][0] * one + p["slope"][1] * other + hidden - p["slack"]


def plant(random, graph):
    edges = EDGES[graph].shape[1]
    side = random.choice([-1, 0, 1], NODES, p=[0.1, 0.8, 0.1])
    active = random.random(edges) < 0.15
    # One direction enters every active constraint, so that the feasible set has an interior.
    inward = np.where(side == 0, random.choice([-1, 1], NODES), -side)
    moved, (near, far) = random.random(len(EDGES[graph][0, ::5])) < 0.5, EDGES[graph][:, ::5]
    p = {
        "answer": random.normal(size=NODES),
        "moved": moved,
        "tie": inward[np.where(moved, (far + 7) % NODES, far)] / inward[near],
        "slope": -inward[EDGES[graph]] * random.uniform(0.2, 1, (2, edges)),
        "slack": np.where(active, 0, random.uniform(0.1, 2, edges)),
        "weight": random.uniform(0, 1, edges),
        "skew": 3 * random.normal(size=edges),
    }
    room = np.where(random.random((2, NODES)) < 0.5, np.inf, random.uniform(0.2, 3, (2, NODES)))
    prices, ties = active * random.uniform(0.1, 2, edges), random.normal(size=len(moved))
    push = side * random.uniform(0.1, 2, NODES)
    np.add.at(push, EDGES[graph], p["slope"] * prices)
    np.add.at(push, [np.where(moved, (far + 7) % NODES, far), near], [ties, -p["tie"] * ties])
    return p | {
        "q": -push,
        "lower": p["answer"] - np.where(side < 0, 0, room[0]),
        "upper": p["answer"] + np.where(side > 0, 0, room[1]),
    }


def by_node(x):
    return jnp.stack(x, -1).reshape(*x[0].shape[:-1], NODES)


@functools.cache
def game_of(graph):
    def offset(x, p):
        return by_node(x) - p["answer"]

    def player(v):
        mine = np.equal(OWNER, v)
        turn = mine[EDGES[graph][0]] * 1.0 - mine[EDGES[graph][1]]

        def cost(x, p):
            d = offset(x, p)
            one, other = d[EDGES[graph]]
            coupling = p["weight"] @ (one - other) ** 2 / 2 + (turn * p["skew"]) @ (one * other)
            return (d**2 / 2 + d**4 / 4 + p["q"] * d)[mine].sum() + coupling

        return gx.Player(
            cost, int(mine.sum()), lambda p: p["lower"][mine], lambda p: p["upper"][mine]
        )

    return gx.Game(
        [player(v) for v in range(PLAYERS)],
        lambda x, p: inequality(graph, offset(x, p), p),
        lambda x, p: equality(graph, offset(x, p), p),
        plant(np.random.default_rng(0), graph),
    )


@pytest.mark.parametrize("graph", EDGES)
def test_the_planted_equilibrium_is_recovered(graph):
    random = np.random.default_rng(1)
    planted = [plant(random, graph) for _ in range(GAMES)]
    params = jax.tree.map(lambda *leaves: np.stack(leaves), *planted)
    batch = gx.solve_batch(game_of(graph), starts=GAMES, params=params)
    assert batch.converged.all(), f"lanes {np.flatnonzero(~batch.converged)}: {batch.message}"
    assert_allclose(by_node(batch.x), params["answer"], atol=1e-7)
    assert np.median(batch.steps) <= 40


@pytest.mark.parametrize("graph", EDGES)
def test_the_sparse_path_is_taken(graph):
    model, _ = bind(game_of(graph))
    slope = Structure.of(model).slope
    assert gx.Auto().stages(model)[0] == gx.Newton()
    assert is_sparse(model)
    assert slope.whole
    assert isinstance(slope.system.direct, direct.Tiled)
    assert slope.compression.products + Structure.of(model).jacobian.products <= 25


def test_float32_is_right_to_its_tolerance():
    with jax.enable_x64(False):
        game = game_of("chain")
        batch = gx.solve_batch(game, starts=8)
    assert batch.converged.all(), batch.message
    assert_allclose(by_node(batch.x), [game.params["answer"]] * 8, atol=1e-3)
