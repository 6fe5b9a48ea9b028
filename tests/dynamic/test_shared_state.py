"""Two agents steer one linear state. The truth eliminates the state, and is a linear solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnejax as gx
from gnejax.dynamic import Agent, DynamicGame, simulate

A = np.array([[1.0, 0.4], [-0.2, 0.9]])
B = np.array([[0.1, 0.6], [0.5, -0.2]])  # A column for each agent
Q = np.array([[[1.0, 0.2], [0.2, 0.3]], [[0.2, 0.0], [0.0, 2.0]]])
R, START, T, STEPS = np.array([0.7, 1.3]), np.array([1.0, 2.0]), 4, 6
SLACK = np.full(T + STEPS + 1, 50.0)

# The states at steps 1 to T are FREE @ start + Σ_v FORCED[v] @ u_v.
POWERS = [np.linalg.matrix_power(A, t) for t in range(T + 1)]
FREE = np.vstack(POWERS[1:])
FORCED = [
    np.block([[POWERS[t - s] @ b[:, None] * (s <= t) for s in range(T)] for t in range(T)])
    for b in B.T
]


@functools.cache
def steering():
    """The first entry of the state stays under a cap, which depends on the step."""

    def agent(v):
        return Agent(
            lambda t, x, u, p: x @ Q[v] @ x + R[v] * u[v] ** 2,
            terminal_cost=lambda t, x, p: x @ Q[v] @ x,
            lower={"control": -20},
            upper={"control": 20},
        )

    return DynamicGame(
        [agent(0), agent(1)],
        *(T, START),
        dynamics=lambda t, x, u, p: A @ x + B @ jnp.array(u),
        state_inequality=lambda t, x, p: x[0] - p["cap"][t],
        params={"cap": SLACK},
        timed=True,
    )


def closed_form(start, cap=None, weights=(1, 1)):
    """The controls `(agents, T)` and the states. A `cap` binds at step 2, at one weighted price."""
    forced, weighted = np.hstack(FORCED), [np.kron(np.eye(T), q) for q in Q]
    pull = np.vstack([2 * w * f.T @ q for w, f, q in zip(weights, FORCED, weighted, strict=True)])
    matrix = pull @ forced + np.diag(np.repeat(2 * R * weights, T))
    right = -pull @ FREE @ start
    if cap is not None:
        matrix = np.block([[matrix, forced[2, :, None]], [forced[2], 0]])
        right = np.append(right, cap - FREE[2] @ start)
    u = np.linalg.solve(matrix, right)[: 2 * T]
    return u.reshape(2, T), np.vstack([start, (FREE @ start + forced @ u).reshape(T, 2)])


def controls(result):
    return np.array([plan["control"] for plan in result.x])


def test_the_open_loop_equilibrium_has_a_costate_for_each_agent():
    game, (u, x) = steering(), closed_form(START)
    solution = gx.solve(game, game.rollout())
    assert_allclose(controls(solution), u, atol=1e-8)
    for v, found in enumerate(game.costates(solution)):
        assert_allclose(solution.x[v]["state"], x, atol=1e-8)
        costates = [2 * Q[v] @ x[T]]
        for t in range(T - 1, 0, -1):
            costates.insert(0, 2 * Q[v] @ x[t] + A.T @ costates[0])
        assert_allclose(found, costates, atol=1e-7)


@pytest.mark.parametrize("weights", [(1, 1), (3, 1)])
def test_a_shared_limit_on_the_state_has_one_weighted_price(weights):
    game, cap = steering(), np.where(np.arange(len(SLACK)) == 2, 0.2, SLACK)
    solution = gx.solve(game, game.rollout(), params={"cap": cap}, weights=weights)
    assert_allclose(controls(solution), closed_form(START, 0.2, weights)[0], atol=1e-8)
    assert solution.multipliers.inequality[0, 1] > 0.1


def test_a_deviation_is_held_to_the_shared_limit_exactly():
    game, (u, x) = steering(), closed_form(START)
    cap = np.where(np.arange(len(SLACK)) == 2, 0.2, SLACK)
    assert x[2, 0] > 0.2
    assert gx.verify(game, game.rollout(closed_form(START, 0.2)[0]), {"cap": cap}, restarts=0)
    # From well under the cap, each agent would move up to it and no further.
    timid = game.rollout(closed_form(START, 0.1)[0])
    found = gx.verify(game, timid, {"cap": cap}, restarts=0)
    assert found.feasible and not found
    assert_allclose([plan["state"][2, 0] for plan in found.deviations], 0.2, atol=1e-6)
    assert_allclose(game.rollout(u)[1]["state"], x)


def test_the_derivative_in_the_start():
    game = steering()
    x0 = game.rollout()
    slope = jax.jacrev(lambda s: gx.solve(game, x0, params={"start": s}).x[1]["control"])(START)
    assert_allclose(slope.T, [closed_form(unit)[0][1] for unit in np.eye(2)], atol=1e-8)


PUSHES = np.random.default_rng(0).normal(0, 0.1, (STEPS, 2))


def test_a_receding_horizon_takes_the_first_step_of_each_plan():
    run, x = simulate(steering(), STEPS, disturbance=PUSHES), START
    assert run.converged.all() and not run.age.any() and "Every step converged" in repr(run)
    for t, push in enumerate(PUSHES):
        u = closed_form(x)[0]
        assert_allclose(controls(run.solutions[t]), u, atol=1e-8)
        assert_allclose(controls(run)[:, t], u[:, 0], atol=1e-8)
        x = A @ x + B @ u[:, 0] + push
        assert_allclose(run.x[0]["state"][t + 1], x, atol=1e-8)


@jax.jit
def scanned(start, cap):
    return simulate(steering(), STEPS, params={"start": start, "cap": cap}, disturbance=PUSHES)


def test_a_scan_takes_the_same_steps():
    run = simulate(steering(), STEPS, disturbance=PUSHES)
    assert_allclose(scanned(START, SLACK).x[1]["state"], run.x[1]["state"], atol=1e-8)


def test_after_a_failed_step_the_agents_keep_to_their_last_plans():
    # No control reaches the cap at step 5, which the solves at steps 1 to 4 can see.
    cap = np.where(np.arange(len(SLACK)) == 5, -1e3, SLACK)
    run = scanned(START, cap)
    assert run.age.tolist() == [0, 1, 2, 3, 4, 0]
    assert (run.status[1:5] != gx.Status.CONVERGED).all()
    assert "4 of 6 solves failed, at steps 1, 2, 3, 4" in run.message
    assert_allclose(controls(run)[:, :5], closed_form(START)[0][:, [0, 1, 2, 3, 3]], atol=1e-8)
    assert_allclose(controls(run)[:, 5], closed_form(run.x[0]["state"][5])[0][:, 0], atol=1e-8)

    ax = gx.dynamic.plot(steering(), run, 1)
    states = np.asarray(run.x[0]["state"])
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([np.arange(7), states[:, 1]]))
    assert_allclose(ax.collections[0].get_offsets()[:, 0], [1, 2, 3, 4])


def test_an_animation_has_a_frame_for_each_state(tmp_path):
    from matplotlib.figure import Figure
    from PIL import Image

    run, ax = simulate(steering(), STEPS, disturbance=PUSHES), Figure((3, 2)).add_subplot()
    gx.dynamic.animate(steering(), run, radius=0.1, ax=ax).save(tmp_path / "run.gif", "pillow")
    with Image.open(tmp_path / "run.gif") as picture:
        assert picture.n_frames == STEPS + 1
    assert_allclose(ax.lines[0].get_xydata(), run.x[0]["state"])


def test_a_fishery_with_an_idle_limit_converges_in_float32():
    with jax.enable_x64(False):
        fleets = [
            Agent(lambda x, u, v=v: u[v] ** 2 - x * u[v], lower={"control": 0}) for v in (0, 1)
        ]
        growth = lambda x, u: x + 0.5 * x * (1 - x) - u[0] - u[1]
        game = DynamicGame(fleets, 10, 1.0, dynamics=growth, state_inequality=lambda x: 0.4 - x)
        solution = gx.solve(game, game.rollout(), max_steps=40)
        assert solution.converged
        # A fleet's catch balances its marginal profit with what the stock is worth to it.
        plan, costate = solution.x[0], game.costates(solution)[0]
        assert_allclose(plan["state"][:-1] - 2 * plan["control"], -costate, atol=1e-4)
        assert_allclose(plan["state"][-1], 0.4, rtol=1e-5)
