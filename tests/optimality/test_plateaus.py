"""A force lost to rounding is no equilibrium, and a cost that is truly flat still is one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import gnejax as gx
from gnejax import Status

PRICE = brentq(lambda p: p * (1 - expit(5 - p / 2)) - 1, 1, 50, xtol=1e-14)
LOGIT = gx.Game.stacked(
    lambda v, x, cap: -x[v] * jax.nn.sigmoid(5 - x[v] + x[1 - v] / 2),
    players=2,
    lower=0,
    upper=lambda cap: cap,
    params=1.0,
)

SHAPES = {
    "exponential": lambda t: jnp.exp(-t),
    "saturating": lambda t: -(1 - jnp.exp(-t)),
    "tanh": lambda t: -jnp.tanh(t),
    "sigmoid": lambda t: -jax.nn.sigmoid(t),
    "softplus": lambda t: jnp.logaddexp(0, -t),
    "well": lambda t: 7 - jnp.exp(-((t - 3) ** 2)),
    "valley": lambda t: jnp.exp(-t) + jnp.maximum(t - 2000, 0) ** 2,
    "kink": lambda t: jnp.maximum(5 - t, 0),
    "square": lambda t: jnp.maximum(5 - t, 0) ** 2,
    "quartic": lambda t: jnp.maximum(5 - t, 0) ** 4,
    "coarse square": lambda t: jnp.maximum(1005 - (t + 1000 + 0 * t), 0) ** 2,
    "indifferent": lambda t: 0 * t,
}
FADING, FLAT = list(SHAPES)[:5], list(SHAPES)[7:]
ONE = gx.Game(
    [
        gx.Player(
            lambda x, p: jax.lax.switch(p["shape"], list(SHAPES.values()), x[0] / p["unit"]),
            lower=0,
            upper=lambda p: p["upper"] * p["unit"],
            inequality=lambda x, p: x[0] / p["unit"] - p["budget"],
        ),
        gx.Player(lambda x, p: (x[1] - 1) ** 2),
    ],
    params={"shape": 0, "unit": 1.0, "upper": np.inf, "budget": 1e30},
)


@pytest.fixture(params=[True, False], ids=["float64", "float32"], autouse=True)
def precision(request):
    with jax.enable_x64(request.param):
        yield


def statuses(shape, start=900.0, **params):
    """From a start on the plateau, in three units."""
    params["shape"] = list(SHAPES).index(shape)
    return {
        Status(int(gx.solve(ONE, (start * unit, 0.0), params=params | {"unit": unit}).status))
        for unit in (1e-3, 1.0, 1e3)
    }


@pytest.mark.parametrize("cap", [20, 100, 2000, np.inf])
def test_logit_pricing_does_not_leap_to_where_nobody_buys(cap):
    solution = gx.solve(LOGIT, [1.0, 1.0], params=cap)
    assert solution.converged
    np.testing.assert_allclose(solution.flat, PRICE, rtol=1e-4)


@pytest.mark.parametrize("cap", [500, 1e4, np.inf])
def test_no_start_converges_where_nobody_buys(cap):
    starts = 10 ** np.random.default_rng(0).uniform(-1, 4, (128, 2))
    batch = gx.solve_batch(LOGIT, starts, params=cap)
    assert batch.converged[starts.max(axis=1) < 10].all()
    np.testing.assert_allclose(batch.flat[batch.converged], PRICE, rtol=1e-4)


def test_no_start_converges_so_far_out_that_its_scales_underflow():
    powers = np.random.default_rng(0).uniform(0.45, 0.55, (128, 2))
    powers[0] = 0
    batch = gx.solve_batch(LOGIT, np.finfo(jnp.zeros(()).dtype).max ** powers, params=np.inf)
    assert batch.converged[0]
    np.testing.assert_allclose(batch.flat[batch.converged], PRICE, rtol=1e-4)


@pytest.mark.parametrize("shape", FADING)
def test_a_cost_that_falls_for_ever_diverges(shape):
    assert statuses(shape) == {Status.DIVERGED}
    assert Status.CONVERGED not in statuses(shape, start=1.0)


@pytest.mark.parametrize("shape", FADING)
@pytest.mark.parametrize("limit", ["upper", "budget"])
def test_a_cost_that_falls_up_to_a_limit_converges_only_there(shape, limit):
    assert Status.CONVERGED not in statuses(shape, **{limit: 1000.0})
    assert statuses(shape, start=1000.0, **{limit: 1000.0}) == {Status.CONVERGED}


def test_an_edge_beyond_zero_is_found_from_afar():
    game = gx.Game(
        [gx.Player(lambda x, p: jnp.exp(-p[0] * (x[0] + 2000)) + p[1] * jnp.minimum(x[0], 0) ** 4)],
        params=np.ones(2),
    )
    for start in (1e3, 1e9, 1e20):
        assert gx.solve(game, [start], params=np.array([1.0, 0])).status == Status.DIVERGED
    for start in (1e3, 1e9):
        assert gx.solve(game, [start], params=np.array([0, 1.0])).converged


def test_a_distant_well_refutes_the_plateau_around_it():
    for unit in (1e-3, 1.0, 1e3):
        params = {"shape": list(SHAPES).index("well"), "unit": unit}
        solution = gx.solve(ONE, (900 * unit, 0.0), params=params)
        assert solution.converged, solution.message
        np.testing.assert_allclose(solution.flat, [3 * unit, 1], rtol=1e-4)


def test_a_cost_that_falls_up_to_a_penalty_converges_only_there():
    assert statuses("valley") == {Status.NOT_A_MINIMUM}
    assert statuses("valley", start=2000.0) == {Status.CONVERGED}


@pytest.mark.parametrize("shape", FLAT)
def test_a_flat_minimum_is_accepted(shape):
    assert statuses(shape) == statuses(shape, start=1500.0, upper=3000.0) == {Status.CONVERGED}


@pytest.mark.parametrize("start", [130.0, 2000.0, 10_000.0, 1e7, 1e15, 1e24])
def test_the_verdict_does_not_depend_on_how_far_the_plateau_reaches(start):
    for shape in FADING:
        assert statuses(shape, start) == {Status.DIVERGED}, shape
    for shape in FLAT:
        assert statuses(shape, start) == {Status.CONVERGED}, shape
