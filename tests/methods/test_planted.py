"""Random monotone games, built backwards from a point that meets the KKT conditions.

The players' gradients are M (x - x*) + cubic (x - x*)³ + q. The symmetric part of M is at least
`margin`, so x* is the only normalized equilibrium, and q balances the active constraints there.
"""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import gnejax as gx

# The players' sizes, and the numbers of equalities, linear inequalities and ellipsoids
SHAPES = {
    "4": ((1, 2, 1), 1, 1, 1),
    "40": ((10, 5, 15, 10), 4, 6, 3),
}
GAMES = 32


def plant(random, shape, margin):
    sizes, equalities, planes, ellipsoids = SHAPES[shape]
    n = sum(sizes)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    answer = random.normal(size=n)

    root, skew = random.normal(size=(n, n // 2)), random.normal(size=(n, n))
    skew = np.where(owner[:, None] == owner, 0, skew - skew.T) / np.sqrt(n)
    matrix = margin * (np.eye(n) + root @ root.T / n) + skew

    def prices(active):
        """Positive where active, except for a few that are degenerate."""
        return active * random.uniform(0.1, 2, len(active)) * (random.random(len(active)) > 0.15)

    side = random.choice([-1, 0, 1], n, p=[0.15, 0.7, 0.15])
    room = np.where(random.random((2, n)) < 0.5, np.inf, random.uniform(0.2, 3, (2, n)))
    equal, linear = random.normal(size=(equalities, n)), random.normal(size=(planes, n))
    normals, axes = random.normal(size=(ellipsoids, n)), random.uniform(0.1, 1, (ellipsoids, n))

    # Turn the rows so that one direction enters them all: the feasible set then has an interior.
    inward = np.where(side == 0, random.normal(size=n), -side)
    equal -= np.outer(equal @ inward, inward) / (inward @ inward)
    linear *= -np.sign(linear @ inward)[:, None]
    normals *= -np.sign(normals @ inward)[:, None]

    active = random.random(planes + ellipsoids) < 0.6
    push = prices(active) @ np.vstack([linear, normals]) + side * prices(side != 0)
    return {
        "answer": answer,
        "matrix": matrix,
        "cubic": margin * random.uniform(0, 1, n),
        "q": -push - random.normal(size=equalities) @ equal,
        "lower": answer - np.where(side < 0, 0, room[0]),
        "upper": answer + np.where(side > 0, 0, room[1]),
        "equal": equal,
        "linear": linear,
        "normals": normals,
        "axes": axes,
        "slack": np.where(active, 0, random.uniform(0.1, 2, len(active))),
    }


@functools.cache
def game_of(shape):
    ends = np.cumsum([0, *SHAPES[shape][0]])

    def offset(x, p):
        return jnp.concatenate(x) - p["answer"]

    def player(own):
        def cost(x, p):
            d = offset(x, p)
            slope = p["matrix"][own] @ d - p["matrix"][own, own] @ d[own] / 2 + p["q"][own]
            return slope @ d[own] + p["cubic"][own] @ d[own] ** 4 / 4

        bounds = lambda p: p["lower"][own], lambda p: p["upper"][own]
        return gx.Player(cost, int(own.stop - own.start), *bounds)

    def inequality(x, p):
        d = offset(x, p)
        return jnp.concatenate([p["linear"] @ d, p["normals"] @ d + p["axes"] @ d**2]) - p["slack"]

    return gx.Game(
        [player(own) for own in map(slice, ends, ends[1:])],
        inequality,
        lambda x, p: p["equal"] @ offset(x, p),
        plant(np.random.default_rng(0), shape, 1.0),
    )


@pytest.mark.parametrize("margin", [1.0, 1e-2, 1e-4])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_planted_equilibrium_is_recovered(shape, margin):
    random = np.random.default_rng(1)
    planted = [plant(random, shape, margin) for _ in range(GAMES)]
    params = {key: np.stack([one[key] for one in planted]) for key in planted[0]}
    batch = gx.solve_batch(game_of(shape), starts=GAMES, params=params)
    errors = np.abs(batch.flat - params["answer"]).max(1) / np.abs(params["answer"]).max(1)
    assert errors[batch.converged].max(initial=0) <= 1e-6
    assert batch.converged.all(), f"lanes {np.flatnonzero(~batch.converged)}: {batch.message}"


@pytest.mark.parametrize("shape", SHAPES)
def test_verify_accepts_the_planted_point_only_in_its_own_game(shape):
    game = game_of(shape)
    x = game.unflatten(game.params["answer"])
    assert gx.verify(game, x).is_equilibrium
    if shape != "4":  # There the constraints can leave nobody room to move.
        assert not gx.verify(game, x, {"q": -game.params["q"]}).is_equilibrium
