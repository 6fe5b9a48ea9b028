"""Affine monotone games with no potential, each with one planted difficulty.

The players' gradients are (P + S) x + q, where P has low rank and S is skew and joins different
players. All numbers are parameters of one game, so that it is traced once.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import gnejax as gx
from benchmarks.programmes import Programme

PLAYERS, SIZE, ROWS, TIES = 3, 24, 22, 6
OWNER = np.arange(SIZE) * PLAYERS // SIZE
CONFLICT = slice(3, 7)  # The rows that cannot hold together in an infeasible game
RAY = slice(6, 10)  # The variables that grow in an unbounded one, which belong to two players


@functools.cache
def game():
    def player(v):
        own = np.flatnonzero(v == OWNER)

        def cost(x, p):
            flat = jnp.concatenate(x)
            return flat @ (p["p"] @ flat / 2 + p["q"]) + x[v] @ p["skew"][own] @ flat

        return gx.Player(cost, len(own), lambda p: p["lower"][own], lambda p: p["upper"][own])

    return gx.Game(
        [player(v) for v in range(PLAYERS)],
        lambda x, p: p["g"] @ jnp.concatenate(x) - p["h"],
        lambda x, p: p["e"] @ jnp.concatenate(x) - p["b"],
        as_params(degenerate(np.random.default_rng(0))),
    )


def as_params(programme):
    return {name: value for name, value in programme._asdict().items() if name != "players"}


def solve_all(programmes):
    params = jax.tree.map(lambda *leaves: np.stack(leaves), *map(as_params, programmes))
    return gx.solve_batch(game(), params=params)


def scatter(random, *shape, density=0.25):
    return random.normal(size=shape) * (random.random(shape) < density)


def draw(random):
    """The matrices, with a feasible point at which most rows and many bounds are active."""
    root, half = scatter(random, 3, SIZE), scatter(random, SIZE, SIZE, density=0.05)
    half *= OWNER[:, None] != OWNER
    side = random.choice([-1, 0, 1], SIZE, p=[0.4, 0.5, 0.1])
    x = np.where(side < 0, 0, random.uniform(1, 30, SIZE))
    lower = np.where((side == 0) & (random.random(SIZE) < 0.3), -np.inf, 0)
    upper = np.where(side > 0, x, np.where(random.random(SIZE) < 0.3, x + 100, np.inf))
    g, e = scatter(random, ROWS, SIZE), scatter(random, TIES, SIZE)
    slack = (random.random(ROWS) < 0.3) * random.uniform(1, 10, ROWS)
    none = np.zeros(SIZE)
    return Programme(root.T @ root, half - half.T, none, g, slack, e, none[:TIES], lower, upper), x


def around(random, drawn, x):
    """The programme in which x is an equilibrium. In `drawn`, h holds the rows' slacks.

    A third of the active rows and bounds have no price.
    """

    def prices(active):
        return active * (random.random(len(active)) < 2 / 3) * random.uniform(0.1, 10, len(active))

    q = prices(x == drawn.lower) - prices(x == drawn.upper) - (drawn.p + drawn.skew) @ x
    q -= prices(drawn.h == 0) @ drawn.g + random.normal(size=TIES) @ drawn.e
    return drawn._replace(q=q, h=drawn.g @ x + drawn.h, b=drawn.e @ x)


def degenerate(random):
    """More constraints are active than there are variables, and one equality is redundant."""
    drawn, x = draw(random)
    drawn.e[-1] = drawn.e[0] - 2 * drawn.e[1]
    return around(random, drawn, x)


def linear(random):
    """Each cost is linear in the player's own strategy."""
    drawn, x = draw(random)
    return around(random, drawn._replace(p=0 * drawn.p), x)


def no_interior(random):
    """Opposite inequalities, and one that holds some variables on their bounds."""
    drawn, x = draw(random)
    drawn.g[1], drawn.g[4] = -drawn.g[0], -drawn.g[2] - drawn.g[3]
    drawn.g[5] = (x == 0) * (random.random(SIZE) < 0.5)
    drawn.h[:6] = 0
    return around(random, drawn, x)


def unbounded_multipliers(random):
    """Equalities fix variables on their bounds, with constants that are off by a rounding."""
    drawn, x = draw(random)
    drawn.e[:2] = (x == 0) * random.uniform(1, 2, (2, SIZE)) * (random.random((2, SIZE)) < 0.4)
    drawn.e[:2, np.argmin(x)] = 1
    found = around(random, drawn, x)
    found.b[:2] = 1e-16, -1e-16
    return found


def badly_scaled(random):
    """Variables, rows and costs are in units from 1e-3 to 1e3."""
    was = degenerate(random)
    x, g, e, cost = (10 ** random.uniform(-3, 3, n) for n in (SIZE, ROWS, TIES, 1))
    return Programme(
        p=cost * x[:, None] * was.p * x,
        skew=cost * x[:, None] * was.skew * x,
        q=cost * x * was.q,
        g=g[:, None] * was.g * x,
        h=g * was.h,
        e=e[:, None] * was.e * x,
        b=e * was.b,
        lower=was.lower / x,
        upper=was.upper / x,
    )


def infeasible(random):
    """The rows of `CONFLICT` sum to 0 ≤ -miss, for a miss from 1e-4 to 10. The others are idle."""
    drawn, x = draw(random)
    drawn = drawn._replace(h=np.full(ROWS, 1e4), lower=drawn.lower - 1e3, upper=drawn.upper + 1e3)
    rows = drawn.g[CONFLICT]
    rows[:] = scatter(random, *rows.shape, density=0.6)
    rows[-1] = -rows[:-1].sum(0)
    drawn.h[CONFLICT] = -(10 ** random.uniform(-4, 1)) / len(rows)
    return around(random, drawn, x)


def unbounded(random):
    """Nothing stops the variables of `RAY` from growing together, and the players gain by it."""
    drawn, x = draw(random)
    ray = np.zeros(SIZE)
    ray[RAY] = random.uniform(0.5, 2, len(ray[RAY]))
    across = np.eye(SIZE) - np.outer(ray, ray) / (ray @ ray)
    drawn.upper[RAY], drawn.skew[RAY], drawn.skew[:, RAY] = np.inf, 0, 0
    g = np.where((drawn.g @ ray > 0)[:, None], drawn.g @ across, drawn.g)
    found = around(random, drawn._replace(p=across @ drawn.p @ across, g=g, e=drawn.e @ across), x)
    return found._replace(q=found.q @ across - ray)


def pushed_apart(random):
    """One player's move along `RAY` raises the price that the other pays, and so without end."""
    found = unbounded(random)
    first, held = RAY.start, SIZE - 1
    found.p[first], found.p[:, first], found.g[:, first], found.e[:, first] = 0, 0, 0, 0
    found.skew[held, first], found.skew[first, held] = 1, -1
    found.g[:], found.e[:], found.h[:], found.b[:] = 0, 0, 1, 0
    found.g[0, held], found.h[0] = -1, -2  # So `held` is at least 2.
    found.lower[held], found.upper[held], found.q[first] = -np.inf, np.inf, 1
    others = np.arange(SIZE) % held != first
    others[held] = False
    found.lower[others], found.upper[others] = 0, 10
    found.p[held], found.p[:, held] = 0, 0
    return found
