"""`verify` on large players, against closed forms and general optimisers."""

import functools
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import gnejax as gx
from benchmarks import sparse_games
from benchmarks.sparse_peers import Hydro
from gnejax.analysis.deviations import functions, slsqp
from gnejax.model.problem import Problem, bind
from gnejax.model.sparsity import jacobian_pattern

WIDTH = 60
HYDRO = sparse_games.hydro(3, 24)


@pytest.fixture
def sparse_only(monkeypatch):
    """Fail if the dense search, or any dense derivative, is used."""
    monkeypatch.delattr(slsqp, "search")
    for name in ("rows", "curvature", "sample"):
        monkeypatch.delattr(functions.Functions, name)


def hydro_at_rest():
    """A feasible profile: each firm releases its inflow and burns nothing."""
    inflow, level = HYDRO.params["inflow"], HYDRO.params["level"][:, None]
    return np.stack(np.broadcast_arrays(inflow, 0, level), axis=-1)


def test_hydro_is_accepted_at_its_equilibrium_and_rejected_nearby(sparse_only):
    peer = Hydro(HYDRO.params)
    for flat in (peer.truth, peer.solve().flat):  # On the bounds, and a little inside them
        assert gx.verify(HYDRO, HYDRO.unflatten(flat))
    nearby = peer.truth + 1e-4 * (hydro_at_rest().ravel() - peer.truth)
    result = gx.verify(HYDRO, HYDRO.unflatten(nearby), restarts=0)
    assert result.feasible and (result.relative_gains > result.tol).all()
    assert not gx.verify(HYDRO, HYDRO.unflatten(peer.truth * (1 - 1e-4)), restarts=0).feasible


def test_a_firms_deviation_is_its_best_response(sparse_only):
    x, p = hydro_at_rest(), HYDRO.params
    others, own = x[1:, :, 0].sum(axis=0), cp.Variable((24, 3), nonneg=True)
    release, thermal, level = own[:, 0], own[:, 1], own[:, 2]
    output, slope = release + thermal, 0.4 / 3
    fuel = p["fuel"][0] * cp.sum(thermal) + 0.05 * cp.sum_squares(thermal)
    cost = fuel - (p["demand"] - slope * others) @ output + slope * cp.sum_squares(output)
    rows = [
        own <= np.tile([150, 200, 800], (24, 1)),
        level == p["level"][0] + cp.cumsum(p["inflow"][0] - release),
        cp.abs(cp.diff(thermal)) <= 15,
        level[-1] >= p["level"][0],
        output + others <= 690,
    ]
    own.value = x[0]
    before = cost.value
    least = cp.Problem(cp.Minimize(cost), rows).solve("OSQP", eps_abs=1e-9, eps_rel=1e-9)
    result = gx.verify(HYDRO, tuple(x), restarts=0)
    assert result.gains[0] == pytest.approx(before - least, rel=1e-7)
    np.testing.assert_allclose(result.deviations[0], own.value, atol=1e-3)


def test_cars_that_touch_are_accepted_and_those_of_another_scene_are_not(sparse_only):
    game = sparse_games.driving(2, 10)
    problem, start = Problem(*bind(game)), np.ravel(sparse_games.coasting(game.params, 10))
    equality = problem.model.equality
    rows, slopes = jax.jit(problem.constraints), jax.jit(jax.jacfwd(problem.constraints))
    potential = jax.jit(jax.value_and_grad(lambda x: problem.costs(x).sum()))
    found = optimize.minimize(
        lambda x: jax.tree.map(np.array, potential(x)),
        start,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints=[
            optimize.NonlinearConstraint(
                lambda x, k=kind: np.array(rows(x))[k],
                low,
                0,
                lambda x, k=kind: np.array(slopes(x))[k],
            )
            for kind, low in ((equality, 0), (~equality, -np.inf))
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert np.array(rows(found.x))[~equality].max() > -1e-9
    x = game.unflatten(found.x)
    assert gx.verify(game, x, restarts=1)
    hurried = gx.verify(game, x, {"wanted": game.params["wanted"] + 0.1}, restarts=0)
    assert hurried.feasible and not hurried
    for v in range(2):
        moved = np.ravel([*x[:v], hurried.deviations[v], *x[v + 1 :]])
        values = np.array(rows(moved))
        assert np.where(equality, np.abs(values), values).max() < 1e-7


def wells(**constraint):
    """Stationary at 1. An entry with depth a > 0 saves a²/4 by moving √a from there."""

    def cost(x, depth):
        return jnp.sum((x[0] - 1) ** 4 / 4 - depth * (x[0] - 1) ** 2 / 2)

    return gx.Game([gx.Player(cost, WIDTH, **constraint)], params=-np.ones(WIDTH))


def depths(*first):
    return np.append(first, -np.ones(WIDTH - len(first)))


def test_curvature_counts_only_along_the_equalities(sparse_only):
    game, x = wells(equality=lambda x, _: x[0][::2] - x[0][1::2]), [np.ones(WIDTH)]
    assert gx.verify(game, x, depths(0.9, -1))
    saddle = gx.verify(game, x, depths(1.1, -1), restarts=0)
    assert not saddle and saddle.gains[0] == pytest.approx(2 * 0.05**2 / 4, rel=1e-4)


def test_curvature_counts_only_along_a_row_over_all_variables(sparse_only):
    game, x = wells(equality=lambda x, _: x[0].sum() - WIDTH), [np.ones(WIDTH)]
    critical = 1 / (WIDTH - 1)  # The others can share the opposite move.
    assert gx.verify(game, x, depths(0.5 * critical))
    assert not gx.verify(game, x, depths(2 * critical), restarts=0)


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_a_maximum_on_a_bound_with_no_price_is_rejected(sparse_only, side):
    result = gx.verify(wells(**{side: 1}), [np.ones(WIDTH)], depths(1), restarts=0)
    assert not result and result.gains[0] == pytest.approx(0.25, rel=1e-6)


def test_a_saddle_that_only_the_constraints_curvature_makes_is_rejected(sparse_only):
    on_circles = lambda x: (x[0] ** 2).sum(axis=1) - 2
    game = gx.Game([gx.Player(lambda x: x[0].sum(), (WIDTH, 2), equality=on_circles)])
    x = -np.ones((WIDTH, 2))
    assert gx.verify(game, [x], restarts=1)
    x[17] = 1
    assert gx.verify(game, [x], restarts=0).gains[0] == pytest.approx(4, rel=1e-6)


@functools.cache
def ring():
    """Two senders ship a unit from node 0 to 20 of a ring. One conservation row is redundant."""

    def conservation(v, own, p):
        return own - jnp.roll(own, 1) - p["unit"] * (np.eye(WIDTH)[0] - np.eye(WIDTH)[20])

    def cost(v, own, total, p):
        return p["cost"] * jnp.sum(own * total) / p["unit"] ** 2

    params = {"unit": 1.0, "cost": 1.0}
    return gx.Game.aggregative(cost, 2, WIDTH, own_equality=conservation, params=params)


@pytest.mark.parametrize(("unit", "cost"), [(1.0, 1.0), (1e-6, 1e8), (1e6, 1e-8)])
def test_stacked_players_with_redundant_equalities_in_any_units(sparse_only, unit, cost):
    params = {"unit": unit, "cost": cost}
    x = np.tile(np.where(np.arange(WIDTH) < 20, 2 / 3, -1 / 3), (2, 1))
    assert gx.verify(ring(), unit * x, params)
    x[0] += 0.01  # A circulation. The other's best reply is half of it the other way.
    result = gx.verify(ring(), unit * x, params, restarts=0)
    assert not result
    np.testing.assert_allclose(result.gains, cost * WIDTH * np.array([0.01, 0.005]) ** 2, rtol=1e-5)


def smoothing(width):
    """A large player who is best at the small one's strategy, which is best at 2."""

    def follow(x):
        return jnp.sum(jnp.diff(x[0]) ** 2) + jnp.sum(x[0] - x[1] * jnp.log(x[0]))

    large = gx.Player(follow, width, lower=0, inequality=lambda x: jnp.diff(x[0]) - 1)
    return gx.Game([large, gx.Player(lambda x: (x[1] - 2) ** 2)])


def test_a_point_1e_4_off_in_one_variable_is_rejected_among_small_and_large_players():
    game, x = smoothing(WIDTH), np.full(WIDTH, 2.0)
    assert gx.verify(game, (x, 2))
    x[7] *= 1 + 1e-4
    result = gx.verify(game, (x, 2), restarts=0)
    assert not result and result.relative_gains[1] == 0
    np.testing.assert_allclose(result.deviations[0], 2, rtol=1e-6)
    np.testing.assert_allclose(gx.verify(game, (x, 3), restarts=0).deviations[1], 2)


def test_a_player_whose_dense_jacobian_would_take_gigabytes(sparse_only):
    width = 20_000
    player = gx.Player(
        lambda x: jnp.sum((x[0] - 2) ** 2), width, equality=lambda x: x[0][::2] - x[0][1::2]
    )
    result = gx.verify(gx.Game([player]), [np.ones(width)], restarts=0)
    assert result.gains[0] == pytest.approx(width, rel=1e-8)


def test_fixed_variables_and_infinite_slopes(sparse_only):
    upper = np.where(np.arange(WIDTH) < 5, 0, np.inf)
    player = gx.Player(lambda x: jnp.sum(x[0] - 2 * jnp.sqrt(x[0])), WIDTH, lower=0, upper=upper)
    game, x = gx.Game([player]), np.minimum(upper, 1)
    assert gx.verify(game, [x])
    x[9] = 0
    assert gx.verify(game, [x], restarts=0).gains[0] == pytest.approx(1, rel=1e-6)


def test_patterns_too_dense_to_list_leave_the_search_to_slsqp(monkeypatch):
    monkeypatch.setattr(functions, "jacobian_pattern", functools.partial(jacobian_pattern, most=99))
    game = gx.Game([gx.Player(lambda x: (x[0].sum() - 1) ** 2, WIDTH)])
    assert gx.verify(game, [np.ones(WIDTH)], restarts=0).gains[0] == pytest.approx((WIDTH - 1) ** 2)


def test_a_pattern_that_misses_entries_raises(monkeypatch):
    def upper_part(*arguments):
        return sparse.triu(jacobian_pattern(*arguments), 1, "csr")

    monkeypatch.setattr(functions, "jacobian_pattern", upper_part)
    with pytest.raises(RuntimeError, match="outside the pattern"):
        gx.verify(smoothing(WIDTH), (np.ones(WIDTH), 2))


def test_terms_that_cancel_are_not_taken_for_a_wrong_pattern():
    def cancelling(x):
        return (x[0] + 1e12 * x[0][0]) - 1e12 * x[0][0] - 5

    game = gx.Game([gx.Player(lambda x: jnp.sum((x[0] - 1) ** 2), WIDTH, inequality=cancelling)])
    assert gx.verify(game, [np.ones(WIDTH)], restarts=0)


def test_slsqps_warning_is_hidden_and_no_filter_is_left(monkeypatch):
    def noisy(*_, **__):
        warnings.warn("Values in x were outside bounds during a step", RuntimeWarning, stacklevel=1)

    monkeypatch.setattr(optimize, "minimize", noisy)
    warnings.simplefilter("error", RuntimeWarning)
    filters = list(warnings.filters)
    gx.verify(gx.games.segment(), (1.0, 0.0))
    assert warnings.filters == filters
