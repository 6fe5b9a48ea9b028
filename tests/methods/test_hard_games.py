"""Monotone games with no potential are solved however hard, or shown to have no answer."""

import jax.numpy as jnp
import numpy as np
import planted_programmes as planted
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

import gnejax as gx
from gnejax import Status

GAMES = 16


def draw(kind):
    return [kind(np.random.default_rng(seed)) for seed in range(GAMES)]


@pytest.mark.parametrize(
    "kind",
    [
        planted.degenerate,
        planted.linear,
        planted.no_interior,
        planted.unbounded_multipliers,
        planted.badly_scaled,
    ],
)
def test_each_difficulty_is_solved_in_one_attempt(kind):
    programmes = draw(kind)
    batch = planted.solve_all(programmes)
    assert batch.converged.all(), batch.message
    for programme, found in zip(programmes, batch, strict=True):
        prices = found.multipliers.inequality[0], found.multipliers.equality[0]
        assert programme.kkt_error(found.flat, *prices) < 1e-8
    assert batch.steps.max() <= 40


def test_a_conflict_is_proved_and_named():
    programmes = draw(planted.infeasible)
    batch = planted.solve_all(programmes)
    assert (batch.status == Status.INFEASIBLE).all(), batch.message
    assert batch.steps.max() <= 50
    for programme, found in zip(programmes, batch, strict=True):
        assert not programme.has_equilibrium()
        assert found.message.endswith(
            "proves that there is none. In conflict: the shared inequality (rows 3 to 6)."
        )


@pytest.mark.parametrize("kind", [planted.unbounded, planted.pushed_apart])
def test_a_game_without_an_equilibrium_is_proved_so(kind):
    programmes = draw(kind)
    batch = planted.solve_all(programmes)
    assert not any(programme.has_equilibrium() for programme in programmes)
    assert (batch.status == Status.DIVERGED).all(), batch.message
    assert "proves that there is no equilibrium" in batch.message
    assert np.median(batch.steps) <= 25
    assert "the strategy of player 0 (entr" in batch[0].message


def test_a_distant_answer_is_no_divergence_and_no_conflict():
    """x₀ - x₁ ≥ far, at the least x₀ + x₁²."""
    player = gx.Player(
        lambda x, far: x[0][0] + x[0][1] ** 2,
        2,
        lower=0,
        inequality=lambda x, far: far - x[0][0] + x[0][1],
    )
    far = 10.0 ** np.arange(0, 15, 2)
    batch = gx.solve_batch(gx.Game([player], params=1.0), params=far, method=gx.Newton())
    assert batch.converged.all(), batch.message
    assert_allclose(batch.flat[:, 0], far, rtol=1e-9)


def test_curved_rows_with_no_interior():
    """Two discs touch at (1, 0), and a rotation that is not a gradient pushes past it."""

    def discs(x):
        return jnp.stack([x[0] ** 2 + x[1] ** 2 - 1, (x[0] - 2) ** 2 + x[1] ** 2 - 1])

    players = [
        gx.Player(lambda x: (x[0] - 3) ** 2 / 2 + x[0] * x[1]),
        gx.Player(lambda x: x[1] ** 2 / 2 - (x[0] - 1) * x[1]),
    ]
    batch = gx.solve_batch(gx.Game(players, discs), starts=8, method=gx.Newton())
    assert batch.converged.all(), batch.message
    assert_allclose(batch.flat, [[1, 0]] * 8, atol=1e-5)


def test_a_cusp_is_not_refuted_by_the_curvature_of_its_row():
    """Hock and Schittkowski's problem 13. The row's error is the cube of that in x."""
    player = gx.Player(lambda x: (x[0][0] - 2) ** 2 + x[0][1] ** 2, 2, lower=0)
    game = gx.Game([player], lambda x: x[0][1] - (1 - x[0][0]) ** 3)
    found = gx.solve(game, (np.full(2, -2.0),))
    assert found.converged, found.message
    assert_allclose(found.flat, [1, 0], atol=1e-4)


def test_a_variable_that_flat_rows_pin_to_zero_keeps_its_size():
    player = gx.Player(lambda x: (x[0][1] - 1) ** 2, 2)
    game = gx.Game([player], equality=lambda x: [x[0][0] ** 2, x[0][0] ** 3])
    found = gx.solve(game, (np.array([1.0, 0]),))
    assert found.converged, found.message
    assert_allclose(found.flat, [0, 1], atol=1e-10)


@pytest.mark.parametrize("method", [gx.Auto(), gx.Newton()])
def test_a_minimum_at_which_the_rows_have_no_slope(method):
    """The cones of positive and of negative semidefinite 2 × 2 matrices meet only at zero."""

    def determinants(x):
        a, b, c = x[0].T
        return b**2 - a * c

    lower = np.array([[0, -np.inf, 0], [-np.inf] * 3])
    player = gx.Player(lambda x: ((x[0][0] - x[0][1]) ** 2).sum(), (2, 3), lower, -lower[::-1])
    found = gx.solve(gx.Game([player], determinants), (np.ones((2, 3)),), method=method)
    assert found.converged, found.message
    assert_allclose(found.flat, 0, atol=1e-10)


def test_steep_costs_on_a_network_take_few_steps():
    """Each town of a ring with chords sends trips to all others, at a cost of the fifth degree."""
    towns, random = 16, np.random.default_rng(0)
    ends = [(a, (a + k) % towns) for a in range(towns) for k in (1, -1, 4, -4)]
    incidence = np.stack([np.eye(towns)[a] - np.eye(towns)[b] for a, b in ends], axis=1)
    trips = random.uniform(100, 2000, (towns, towns)) * (1 - np.eye(towns))
    supply = np.diag(trips.sum(1)) - trips
    length, capacity = random.uniform(2, 9, len(ends)), random.uniform(3e3, 2e4, len(ends))

    def cost(x):
        return length @ (sum(x) + 0.03 * capacity * (sum(x) / capacity) ** 5)

    def balance(town):
        return lambda x: incidence @ x[town] - supply[town]

    players = [gx.Player(cost, len(ends), lower=0, equality=balance(v)) for v in range(towns)]
    found = gx.solve(gx.Game(players))
    assert found.converged and found.steps <= 35

    # Wardrop's condition: every trip takes a quickest route.
    flow = np.asarray(sum(found.x))
    time = length * (1 + 0.15 * (flow / capacity) ** 4)
    quickest = shortest_path(coo_array((time, np.transpose(ends))).tocsr())
    assert_allclose(flow @ time, (trips * quickest).sum(), rtol=1e-8)
