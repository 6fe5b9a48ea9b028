"""`solve_feedback`, against Riccati gains, closed forms, and best responses found by SciPy."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import lambertw

import gnejax as gx
from benchmarks.dynamic_games import linear_quadratic
from gnejax.dynamic import Agent, DynamicGame, feedback_gains, simulate, solve_feedback

T = 8
A, B, Q, R = linear_quadratic(0, players=2, states=3)
START = np.array([1.0, -2.0, 0.5])


@functools.cache
def linear():
    def agent(v):
        def of_state(x, p):
            return x @ Q[v] @ x

        def cost(x, u, p):
            return of_state(x, p) + p["effort"][v] * u[v] @ R[v] @ u[v]

        return Agent(cost, 2, terminal_cost=of_state)

    return DynamicGame(
        [agent(0), agent(1)],
        T,
        START,
        dynamics=lambda x, u, p: A @ x + B[0] @ u[0] + B[1] @ u[1],
        params={"effort": np.ones(2)},
    )


def riccati(effort=(1, 1)):
    return feedback_gains(A, B, Q, [effort[0] * R[0], effort[1] * R[1]], T)


def test_a_linear_quadratic_game_has_the_gains_of_the_riccati_equations(both_ways):
    found, truth = solve_feedback(linear()), riccati()
    assert found.converged and found.consistent and found.steps == 1
    assert_allclose(found.gains, truth.gains, atol=1e-12)
    assert_allclose(found.costs, [START @ values[0] @ START for values in truth.values])
    elsewhere = np.array([5.0, 6.0, 7.0])
    assert_allclose(found.control(3, elsewhere), [-gains[3] @ elsewhere for gains in truth.gains])


def test_a_state_at_rest_is_an_answer_from_any_start():
    game = linear()
    found = solve_feedback(game, game.rollout([1.0, -1.0]), params={"start": np.zeros(3)})
    assert found.consistent and found.steps < 5
    assert_allclose(found.x[0]["state"], 0, atol=1e-12)


def test_batches_and_derivatives_are_those_of_the_riccati_equations():
    def ours(effort):
        found = solve_feedback(linear(), params={"effort": effort})
        return found.gains[0][0, 0, 0] + found.costs[1]

    def truth(effort):
        found = riccati(effort)
        return found.gains[0][0, 0, 0] + START @ found.values[1][0] @ START

    efforts = np.array([[1.0, 2.0], [0.5, 3.0]])
    batch = solve_feedback(linear(), params={"effort": efforts})
    assert_allclose(batch[1].gains, riccati(efforts[1]).gains, atol=1e-12)
    for derive in (jax.grad, jax.jacfwd):
        assert_allclose(jax.vmap(derive(ours))(efforts), jax.vmap(derive(truth))(efforts))


def test_a_simulation_plays_the_first_gains_of_each_solve():
    pushes = np.random.default_rng(0).normal(size=(3, 3))
    closed, states = riccati().closed_loop[0], [START]
    for push in pushes:
        states.append(closed @ states[-1] + push)
    play = lambda pushes: simulate(linear(), 3, disturbance=pushes, feedback=True)
    assert_allclose(play(pushes).x[0]["state"], states)
    slopes = jax.jit(jax.jacrev(lambda pushes: play(pushes).x[0]["state"][-1]))(pushes)
    assert_allclose(slopes[:, 0], closed @ closed)


def test_after_a_failed_step_the_old_laws_still_react_to_the_state():
    pushes, truth = np.random.default_rng(0).normal(size=(T + 1, 3)), riccati()
    first = solve_feedback(linear())
    params = {"effort": np.full(2, np.nan)}
    run = simulate(linear(), T + 1, first, params=params, disturbance=pushes, feedback=True)
    assert (run.status == gx.Status.NON_FINITE).all() and "NaN" in run.message
    states, controls = run.x[0]["state"], run.x[0]["control"]
    assert_allclose(controls[:T], -np.einsum("tmn,tn->tm", truth.gains[0], states[:T]))
    assert_allclose(controls[T], first.x[0]["control"][-1])


def move(state, u, p):
    return state + 0.3 * jnp.array([jnp.cos(state[2]) * u[1], jnp.sin(state[2]) * u[1], u[0]])


def cost(v, x, u, p):
    gap = ((x[0] - x[1])[:2] ** 2).sum()
    effort = u[v][0] ** 2 + (u[v][1] - 1) ** 2
    return p["unit"] ** v * (effort + 0.5 * x[v][1] ** 2 + p["shy"] * jnp.exp(-gap))


@functools.cache
def walkers():
    """Two unicycles that want one lane, and room."""
    agents = [
        Agent(
            functools.partial(cost, v),
            2,
            move,
            upper={"control": lambda p: jnp.array([np.inf, p["top"]])},
        )
        for v in range(2)
    ]
    params = {"shy": 1.5, "top": 9.0, "unit": 1.0}
    return DynamicGame(agents, T, [[0, 0.3, 0], [0.6, -0.5, 0.2]], params=params)


def gain_by_deviating(found, v, p):
    """By L-BFGS over agent v's controls, while the other keeps to its laws."""

    def total(controls):
        def step(x, t):
            u = [*found.control(t, x)]
            u[v] = controls.reshape(T, 2)[t]
            return jnp.stack([move(x[w], u[w], p) for w in range(2)]), cost(v, x, u, p)

        return jax.lax.scan(step, p["start"], jnp.arange(T))[1].sum()

    own = found.x[v]["control"].ravel()
    assert_allclose(total(own), found.costs[v])
    best = minimize(
        jax.jit(jax.value_and_grad(total)),
        own - 0.01,
        jac=True,
        bounds=[(None, None), (None, p["top"])] * T,
        options={"ftol": 1e-15, "gtol": 1e-10},
    )
    return found.costs[v] - best.fun


@pytest.mark.parametrize("top", [9.0, 1.1])
def test_no_agent_gains_by_leaving_its_law(top):
    p = walkers().params | {"top": top}
    found = solve_feedback(pickle.loads(pickle.dumps(walkers())), params=p)
    assert found.consistent
    speeds = np.array([plan["control"][:, 1] for plan in found.x])
    assert speeds.max() <= top and (speeds == top).any() == (top < 2)
    assert max(gain_by_deviating(found, v, p) for v in range(2)) < 1e-10
    open_loop = gx.solve(walkers(), params=p)
    assert np.abs(open_loop.x[0]["control"] - found.x[0]["control"]).max() > 1e-3


def test_the_answer_does_not_depend_on_the_units_of_a_cost():
    usual, scaled = (solve_feedback(walkers(), params={"unit": unit}) for unit in (1.0, 1e9))
    assert scaled.consistent and abs(scaled.steps - usual.steps) <= 1
    assert_allclose(scaled.x[1]["state"], usual.x[1]["state"], atol=1e-8)


def test_derivatives_agree_with_differences_where_a_bound_binds():
    def result(values):
        found = solve_feedback(walkers(), params={"shy": values[0], "top": values[1]}, tol=1e-12)
        return found.x[0]["state"][-1, 0] + found.gains[1][0].sum()

    at, h = np.array([1.5, 1.1]), 1e-5
    differences = [(result(at + h * unit) - result(at - h * unit)) / (2 * h) for unit in np.eye(2)]
    assert_allclose(jax.grad(result)(at), differences, rtol=1e-5)


def test_a_failure_has_a_status_and_no_derivative():
    def cut_short(shy):
        found = solve_feedback(walkers(), params={"shy": shy}, tol=1e-12, max_steps=1)
        return found.costs[0], found

    slope, found = jax.grad(cut_short, has_aux=True)(1.5)
    assert found.status == gx.Status.OUT_OF_STEPS and found.steps == 1 and np.isnan(slope)
    assert solve_feedback(walkers(), time_limit=1e-9).status == gx.Status.OUT_OF_TIME


def test_a_scene_whose_bounds_conflict_fails_alone():
    agent = Agent(
        lambda x, u, p: (u[0] - 3) ** 2,
        dynamics=lambda x, u, p: x + u,
        lower={"control": 0},
        upper={"control": lambda p: p["top"]},
    )
    game = DynamicGame([agent], 2, [0.0], params={"top": 1.0})
    found = solve_feedback(game, params={"top": [2.0, -1.0, 0.0]})
    assert list(found.status) == [0, gx.Status.INFEASIBLE, 0] and "above" in found.message
    assert_allclose(found.x[0]["control"][::2], [[2, 2], [0, 0]])


@pytest.mark.parametrize("solver", [gx.solve, solve_feedback])
def test_a_game_may_close_over_what_is_differentiated(solver):
    """x' = 1 + a u, and the cost u² + x'², so u = -a / (1 + a²)."""

    def control(a):
        agent = Agent(lambda x, u: u[0] ** 2, (), lambda x, u: x + a * u, lambda x: x[0] ** 2)
        return solver(DynamicGame([agent], 1, [1.0])).x[0]["control"][0]

    assert_allclose(jax.grad(control)(2.0), 3 / 25)


def test_values_taken_as_given_are_refused_only_by_feedback():
    agent = Agent(lambda x, u: u[0] * (jax.lax.stop_gradient(u[0]) - 1), dynamics=lambda x, u: x)
    game = DynamicGame([agent], 1, [0.0])
    assert_allclose(gx.solve(game).x[0]["control"], 1)
    with pytest.raises(ValueError, match="stop_gradient"):
        solve_feedback(game)


def test_float32_reaches_the_same_answer():
    precise = solve_feedback(game := walkers())
    with jax.enable_x64(False):
        found = solve_feedback(game)
    assert found.consistent and found.costs.dtype == np.float32
    assert_allclose(found.x[0]["state"], precise.x[0]["state"], atol=1e-4)


def test_the_gains_act_on_the_last_controls_if_changes_cost():
    """The same game, with the last control as a second state by hand."""
    agent = Agent(
        lambda x, u: x[0] ** 2,
        dynamics=lambda x, u: x + u,
        terminal_cost=lambda x: x[0] ** 2,
        change_cost=lambda change: 2 * change**2,
    )
    found = solve_feedback(DynamicGame([agent], T, [1.0], last_control=[0.5]))
    in_changes = feedback_gains([[1, 1], [0, 1]], [[[1], [1]]], [np.diag([1, 0])], [2], T).gains[0]
    assert_allclose(found.gains[0], in_changes - np.array([0, 1]), atol=1e-12)
    assert_allclose(found.control(0, [3.0], [2.0]), 2 - in_changes[0] @ np.array([3, 2]))
    with pytest.raises(ValueError, match="Pass last_control"):
        found.control(0, [3.0])
    with pytest.raises(ValueError, match=r"state has shape \(1, 1\), but needs \(1,\)"):
        found.control(0, [[3.0]], [2.0])
    with pytest.raises(ValueError, match="last_control has shape"):
        found.control(0, [3.0], [2.0, 1.0])


@pytest.mark.parametrize("steepness", [10.0, 40.0])
def test_a_path_comes_down_an_exponential_wall(steepness):
    agent = Agent(lambda x, u: jnp.exp(steepness * (1 - u[0])) + u[0] ** 2, (), lambda x, u: x + u)
    found = solve_feedback(DynamicGame([agent], 2, [0.0]))
    assert found.consistent
    least = lambertw(steepness**2 * np.exp(steepness) / 2).real / steepness
    assert_allclose(found.x[0]["control"], least)


def test_a_path_leaves_a_cost_that_is_concave_in_the_control():
    game = DynamicGame([Agent(lambda x, u: u[0] ** 4 - u[0] ** 2, (), lambda x, u: x + u)], 2, [0])
    top = solve_feedback(game)
    assert top.status == gx.Status.NOT_A_MINIMUM
    assert_allclose(solve_feedback(game, game.rollout([0.1])).x[0]["control"], 0.5**0.5)
    with pytest.raises(ValueError, match=r"cannot be a Policy here\. Pass its x"):
        gx.solve(game, top)


def test_where_no_gains_are_consistent_the_answer_says_so_and_has_no_derivative():
    """Agent 1 pushes back with the gain ½ only if x_1 > 0, and not at all otherwise.

    Agent 0 then picks x_1 = -1/4 against the first law, and x_1 = 1/4 against the second.
    """
    leader = Agent(lambda t, x, u, p: u[0] ** 2, terminal_cost=lambda t, x, p: -p["pull"] * x)
    follower = Agent(
        lambda t, x, u, p: u[1] ** 2, terminal_cost=lambda t, x, p: jnp.maximum(x, 0) ** 2
    )

    def dynamics(t, x, u, p):
        return x + jnp.where(t == 0, u[0], u[1])

    game = DynamicGame(
        [leader, follower], 2, -0.75, dynamics=dynamics, params={"pull": 2.0}, timed=True
    )
    found = solve_feedback(game)
    assert found.converged and not found.consistent and "no derivative" in found.message
    assert_allclose(found.x[0]["control"][0], 1 - found.gains[1][1, 0, 0])
    assert np.isnan(jax.grad(lambda a: solve_feedback(game, params={"pull": a}).costs[0])(2.0))


@pytest.mark.parametrize(
    ("dynamics", "terminal_cost"),
    [
        (lambda x, u: x + u, lambda x: -2 * x[0] ** 2),
        (lambda x, u: x + u**2, lambda x: -2 * x[0]),
        (lambda x, u: x + u, lambda x: -jnp.maximum(x[0], -x[0])),
    ],
    ids=["a concave cost", "curved dynamics", "a ridge"],
)
def test_a_stationary_path_that_is_no_minimum_is_not_converged(dynamics, terminal_cost):
    agent = Agent(lambda x, u: u[0] ** 2, dynamics=dynamics, terminal_cost=terminal_cost)
    assert solve_feedback(DynamicGame([agent], 1, [0.0])).status == gx.Status.NOT_A_MINIMUM


@pytest.mark.parametrize(
    ("limit", "named"),
    [
        ({"lower": {"state": 0}}, "state bounds of player 0"),
        ({"lower": lambda p: {"state": 0}}, "state bounds of player 0"),
        ({"upper": {"change": 1}}, "change bounds of player 0"),
        ({"terminal_equality": lambda x: x[0]}, "terminal_equality of player 0"),
    ],
)
def test_other_limits_are_refused_with_the_way_out(limit, named):
    agent = Agent(lambda x, u: u[0] ** 2, dynamics=lambda x, u: x + u, **limit)
    game = DynamicGame([agent], 2, [1.0])
    with pytest.raises(ValueError, match=f"not the {named}. Move each limit"):
        solve_feedback(game)
    with pytest.raises(ValueError, match=named):
        simulate(game, 1, feedback=True)
