"""Small linear-quadratic games are solved by pivoting, and the others fall through to iterating."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import gnejax as gx
from benchmarks.games import planted_quadratic
from gnejax.model.problem import bind
from gnejax.solving.direct import Direct
from gnejax.solving.plan import Plan

SIZE, ROWS, EQUALITIES = 6, 7, 1
SAME = np.arange(SIZE)[:, None] // 2 == np.arange(SIZE) // 2


def cost(v, x, p):
    own = jnp.where(SAME, p["M"] / 2, p["M"]) @ x.ravel() + p["q"]
    return x[v] @ own.reshape(x.shape)[v]


def planted(seed, skew=2.0):
    """A game in wild units, with active, idle and weakly active constraints, and its answer."""
    random = np.random.default_rng(seed)
    noise = random.normal(size=(2, SIZE, SIZE))
    slope = 0.1 * np.eye(SIZE) + noise[0] @ noise[0].T + skew * ~SAME * (noise[1] - noise[1].T)
    x, rows = random.normal(size=SIZE), random.normal(size=(ROWS + EQUALITIES, SIZE))
    active = random.permutation(2 * SIZE + ROWS) < random.integers(SIZE - 1)
    price = active * random.choice([0, 1, 1, 1], len(active)) * random.uniform(0.1, 2, len(active))
    slack = ~active * random.uniform(0.01, 1, len(active))
    slack[: 2 * SIZE] *= np.where(random.random(2 * SIZE) < 0.3, 1e300, 1)
    below, above, mu = np.split(price, [SIZE, 2 * SIZE])
    mu, unit = np.append(mu, random.normal(size=EQUALITIES)), 10 ** random.uniform(-4, 4, SIZE)
    params = {
        "M": slope / unit / unit[:, None],
        "q": (below - above - slope @ x - mu @ rows) / unit,
        "G": rows / unit,
        "h": rows @ x + np.append(slack[2 * SIZE :], np.zeros(EQUALITIES)),
        "lower": np.where(slack[:SIZE] > 1, -np.inf, (x - slack[:SIZE]) * unit),
        "upper": np.where(slack[SIZE:-ROWS] > 1, np.inf, (x + slack[SIZE:-ROWS]) * unit),
    }
    return params, x * unit, unit


GAME = gx.Game.stacked(
    cost,
    3,
    2,
    lower=lambda p: p["lower"].reshape(3, 2),
    upper=lambda p: p["upper"].reshape(3, 2),
    inequality=lambda x, p: (p["G"] @ x.ravel() - p["h"])[:ROWS],
    equality=lambda x, p: (p["G"] @ x.ravel() - p["h"])[ROWS:],
    params=planted(0)[0],
)


@pytest.fixture
def no_iterating(monkeypatch):
    monkeypatch.setattr(Plan, "begin", lambda *_: pytest.fail("The direct solve was declined."))


def test_planted_games_are_solved_directly(no_iterating):
    params, truth, units = zip(*map(planted, range(300)), strict=True)
    found = gx.solve_batch(GAME, params=jax.tree.map(lambda *a: np.stack(a), *params))
    assert found.converged.all()
    np.testing.assert_allclose(found.flat / units, np.array(truth) / units, atol=1e-9)


def test_a_game_with_a_potential_agrees_with_clarabel_as_its_matrices_change(no_iterating):
    for seed in range(10):
        p, _, unit = planted(seed, skew=0)
        p["q"] = 5 * np.random.default_rng(seed).normal(size=SIZE) / unit
        bounds = np.append(-p["lower"] / unit, p["upper"] / unit)
        rows = np.vstack([(p["G"] * unit)[::-1], -np.eye(SIZE), np.eye(SIZE)])
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-12, 1e-12
        peer = clarabel.DefaultSolver(
            sparse.csc_matrix(np.triu(p["M"] * unit * unit[:, None])),
            p["q"] * unit,
            sparse.csc_matrix(rows),
            np.append(p["h"][::-1], np.minimum(bounds, 1e3)),
            [clarabel.ZeroConeT(EQUALITIES), clarabel.NonnegativeConeT(ROWS + 2 * SIZE)],
            settings,
        ).solve()
        found = gx.solve(GAME, params=p)
        assert found.converged and "local" not in repr(found)
        np.testing.assert_allclose(found.flat / unit, peer.x, atol=1e-6)


def test_linear_terms_share_a_tableau_and_a_warm_start_keeps_its_active_set(no_iterating):
    game, _, linear, truth = planted_quadratic(4, 3, rows=6, games=20)
    cold = gx.solve_batch(game, params=linear)
    np.testing.assert_allclose(cold.flat, truth, atol=1e-12)
    warm = gx.solve_batch(game, cold, params=1.001 * linear)
    assert warm.converged.all() and (3 * warm.steps <= cold.steps).all()
    others = gx.solve_batch(game, cold[::-1], params=linear)
    np.testing.assert_allclose(others.flat, truth, atol=1e-12)


def test_what_pivoting_declines_is_left_to_the_other_stages():
    """Coordination with three equilibria, contradictory rows, a repeated row and a NaN."""
    pull = lambda v: lambda x, p: x[v] ** 2 / 2 - p["b"] * x[v] * x[1 - v] - p["c"] * x[v]
    game = gx.Game(
        [gx.Player(pull(v), lower=-1, upper=1) for v in range(2)],
        inequality=lambda x, p: x[0] + x[1] - p["caps"],
        params={"b": 0.5, "c": 0.0, "caps": np.zeros(2)},
    )
    params = {
        "b": np.array([0.5, 2, 2, 0.5, 0.5, 0.5]),
        "c": np.array([0.2, 0, 0, 0, 1, 0]),
        "caps": np.array([[9, 9], [9, 9], [9, 9], [-3, 9], [1, 1], [9, 9]], float),
    }
    x0 = np.array([0.0, 0.5, -0.5, 0, 0, np.nan])
    found = gx.solve_batch(game, (x0, x0), params=params)
    assert found.status[3] == gx.Status.INFEASIBLE and found.status[5] == gx.Status.NON_FINITE
    np.testing.assert_allclose(found.x[0][[0, 1, 2, 4]], [0.4, 1, -1, 0.5], atol=1e-8)
    np.testing.assert_allclose(found.multipliers.inequality[4].sum(1), 0.75, atol=1e-8)


def test_a_game_that_is_quadratic_only_in_each_own_strategy_is_not_taken_for_linear():
    game = gx.Game([gx.Player(lambda x: (x[0] - x[1] ** 2) ** 2), gx.Player(lambda x: x[1] ** 2)])
    assert Direct.of(bind(game)[0], 10_000) is None
