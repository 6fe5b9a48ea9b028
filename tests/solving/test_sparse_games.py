"""Verdicts, derivatives and limits on games with many constraints."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from numpy.testing import assert_allclose

import gnejax as gx
from benchmarks.sparse_games import FIRM_UPPER, RAMP, coasting, driving, driving_scenes, hydro
from gnejax import Status
from gnejax.drivers.many import _Block
from gnejax.drivers.single import Single
from gnejax.execution.numpy_lanes import NumpyLanes
from gnejax.model.problem import bind
from gnejax.model.structure import Structure

LENGTH = 80


@functools.cache
def rivers():
    return hydro(3, 24)


def potential_minimum(p):
    """The equilibrium of `rivers`, by another solver."""
    release, thermal, level = plans = [cp.Variable((3, 24), nonneg=True) for _ in range(3)]
    total, before = (
        cp.sum(release + thermal, axis=0),
        cp.hstack([p["level"][:, None], level[:, :-1]]),
    )
    fuel = cp.sum(p["fuel"] @ thermal) + 0.05 * cp.sum_squares(thermal)
    crowding = 0.4 / 3 / 2 * (cp.sum_squares(total) + cp.sum_squares(release + thermal))
    rows = [plan <= most for plan, most in zip(plans, FIRM_UPPER, strict=True)]
    rows += [level == before + p["inflow"] - release, level[:, -1] >= p["level"], total <= 690]
    rows += [cp.abs(cp.diff(thermal, axis=1)) <= RAMP]
    cp.Problem(cp.Minimize(fuel - p["demand"] @ total + crowding), rows).solve(
        cp.OSQP, eps_abs=1e-10, eps_rel=1e-10, max_iter=10**6
    )
    return np.stack([plan.value for plan in plans], -1)


def test_reservoirs_agree_with_a_convex_programme():
    solution = gx.solve(rivers())
    assert solution.converged, solution.message
    assert solution.steps <= 25
    assert_allclose(solution.x, potential_minimum(rivers().params), atol=1e-6)
    assert gx.regularity(rivers(), solution).differentiable


def test_derivatives_match_differences_in_both_modes():
    game, along = rivers(), np.random.default_rng(0).normal(size=24)

    def income(demand):
        solution = gx.solve(game, params={"demand": demand})
        return solution.costs[0] + 50 * solution.x[1][:, 1].sum()

    demand = game.params["demand"]
    expected = (income(demand + 1e-4 * along) - income(demand - 1e-4 * along)) / 2e-4
    assert_allclose(jax.grad(income)(demand) @ along, expected, rtol=1e-6)
    assert_allclose(jax.jvp(income, (demand,), (along,))[1], expected, rtol=1e-6)


def test_reservoirs_that_must_overflow_are_infeasible():
    solution = gx.solve(rivers(), params={"inflow": np.full((3, 24), 200.0)})
    assert solution.status == Status.INFEASIBLE


def test_no_array_has_the_size_of_rows_by_variables():
    game = hydro(2, 1000)
    gradient = jax.grad(lambda demand: gx.solve(game, params={"demand": demand}).costs[0])

    def largest(jaxpr):
        sizes = [getattr(v.aval, "size", 0) for equation in jaxpr.eqns for v in equation.outvars]
        return max([0, *sizes, *map(largest, core.subjaxprs(jaxpr))])

    assert largest(jax.make_jaxpr(gradient)(game.params["demand"]).jaxpr) < 100 * 6000


def test_cars_that_are_not_convex_reach_equilibria():
    """Many of these have conditions in which every term vanishes."""
    game, scenes = driving(3, 16), driving_scenes(3, 48)
    batch = gx.solve_batch(game, coasting(scenes, 16), params=scenes)
    assert batch.converged.all(), batch.message
    for lane in np.argsort(batch.multipliers.inequality.sum((1, 2)))[[0, -1]]:
        scene = {name: values[lane] for name, values in scenes.items()}
        assert gx.verify(game, batch[lane], scene, restarts=0).is_equilibrium


def test_a_batch_retries_in_its_main_program_and_never_runs_in_step_on_numpy(monkeypatch):
    game, scenes, stages = driving(3, 20), driving_scenes(3, 24), []
    for runner in (Single, _Block):

        def spy(self, number, chosen, run=runner.run):
            stages.append(self._plan.stages[number].name)
            return run(self, number, chosen)

        monkeypatch.setattr(runner, "run", spy)
    monkeypatch.delattr(NumpyLanes, "_in_step")
    batch = gx.solve_batch(game, coasting(scenes, 20), params=scenes, compile=False)
    assert batch.converged.all() and stages == ["main"]

    lane = int(batch.steps.argmax())
    scene = {name: values[lane] for name, values in scenes.items()}
    alone = gx.solve(game, coasting(scene, 20), params=scene, compile=False)
    assert "retry" in stages
    assert_allclose(batch.flat[lane], alone.flat, atol=1e-6)


@functools.cache
def string():
    """Beads y, tied to heights z = y. At zero, `params` sets the shape of the cost."""

    def cost(x, p):
        y, z = x[0]
        return (
            jnp.sum(jnp.diff(y) ** 2)
            + p["square"] @ z**2
            + p["cube"] * jnp.sum(z**3)
            + jnp.sum(z**4)
        )

    player = gx.Player(
        cost, (2, LENGTH), lambda p: p["lower"], equality=lambda x, p: x[0][0] - x[0][1]
    )
    return gx.Game([player], params={"square": np.zeros(LENGTH), "cube": 0.0, "lower": -np.inf})


ONE_SOFT = np.where(np.arange(LENGTH) == 40, -5.0, 1.0)
OPPOSED = np.full(LENGTH, 1e-3)


@pytest.mark.parametrize(
    ("params", "status"),
    [
        ({}, Status.CONVERGED),
        ({"square": OPPOSED}, Status.CONVERGED),
        ({"cube": 1.0, "lower": 0.0}, Status.CONVERGED),
        ({"square": ONE_SOFT}, Status.NOT_A_MINIMUM),
        ({"square": -OPPOSED}, Status.NOT_A_MINIMUM),
        ({"square": ONE_SOFT, "lower": 0.0}, Status.NOT_A_MINIMUM),
        ({"cube": 1.0}, Status.NOT_A_MINIMUM),
    ],
    ids=["flat", "convex", "flat-on-bounds", "one-bead", "all-beads", "on-bounds", "inflection"],
)
def test_a_stationary_point_is_judged_by_its_curvature(params, status):
    assert gx.solve(string(), [np.zeros((2, LENGTH))], params=params, max_steps=0).status == status


def test_a_first_order_method_works_on_sparse_rows():
    params = {"square": np.ones(LENGTH), "lower": 0.5}
    solution = gx.solve(string(), params=params, method=gx.EGNE(direction="cone"))
    assert solution.converged, solution.message
    assert_allclose(solution.flat, 0.5, rtol=1e-8)


def test_coupling_too_dense_to_store_is_iterated_on():
    """Cournot firms with costs c q + q², whose closed form is below."""
    firms, costs = 900, np.linspace(0, 1, 900)
    game = gx.Game.aggregative(
        lambda v, q, total, a: q * (jnp.asarray(costs)[v] + q - a + total / firms),
        firms,
        params=10.0,
    )
    assert not Structure.of(bind(game)[0]).slope.whole
    own = 2 + 1 / firms
    total, slope = jax.value_and_grad(
        lambda a: gx.solve(game, params=a, method=gx.Newton()).x.sum()
    )(10.0)
    assert_allclose([total, slope], np.array([10 - costs.mean(), 1]) * firms / (own + 1), rtol=1e-8)


@pytest.mark.parametrize(
    ("player", "named"),
    [
        (gx.Player(lambda x: jax.nn.logsumexp(x[0]), 400_000), "Hessian.*400,000 × 400,000.* GB"),
        (
            gx.Player(lambda x: x[0] @ x[0], 400_000, inequality=lambda x: x[0] - x[0].mean()),
            "constraints.*400,000 × 400,000.* GB",
        ),
    ],
    ids=["hessian", "rows"],
)
def test_a_game_too_dense_for_memory_is_refused(player, named):
    with pytest.raises(MemoryError, match=named):
        gx.solve(gx.Game([player]))
