"""Continuous time, the change of a control, and the default start."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear

import gnejax as gx
from gnejax.dynamic import Agent, DynamicGame, simulate

T, WEIGHT = 6, 3.0


def swing(state, push, wind=0.0):
    return jnp.array([state[1], -jnp.sin(state[0]) + push + wind])


def test_the_error_of_a_step_is_of_fourth_order_even_if_the_dynamics_vary_in_time():
    dt, controls = 0.4, np.array([0.5, -1.0, 2.0])
    state = np.array([1.0, 0.0])
    for t, push in enumerate(controls):
        rate = lambda time, y, push=push: [y[1], -np.sin(y[0]) + push + np.cos(3 * time)]
        state = solve_ivp(rate, (t * dt, (t + 1) * dt), state, rtol=1e-12, atol=1e-12).y[:, -1]

    def error(substeps):
        agent = Agent(
            lambda t, x, u: u[0] ** 2, (), lambda t, x, u: swing(x, u, jnp.cos(3 * t * dt))
        )
        game = DynamicGame([agent], 3, [[1.0, 0.0]], timed=True, dt=dt, substeps=substeps)
        return np.abs(game.rollout([controls])[0]["state"][-1] - state).max()

    assert error(2) < 1e-4
    assert error(2) / error(4) == pytest.approx(16, rel=0.1)


def test_a_shared_state_is_integrated_over_a_length_from_params():
    """x' = u, and the cost u² + (x_1 - 1)², so u = dt / (1 + dt²)."""
    agent = Agent(lambda x, u, p: u[0] ** 2, terminal_cost=lambda x, p: (x["at"] - 1) ** 2)
    game = DynamicGame(
        [agent],
        1,
        {"at": 0.0},
        dynamics=lambda x, u, p: {"at": u[0]},
        params={"dt": 0.5},
        dt=lambda p: p["dt"],
    )
    value, slope = jax.value_and_grad(
        lambda dt: gx.solve(game, params={"dt": dt}).x[0]["control"][0]
    )(0.5)
    assert_allclose([value, slope], [0.5 / 1.25, 0.75 / 1.25**2])
    assert gx.solve(game, params={"dt": -0.5}).status == gx.Status.NON_FINITE


def test_the_dynamics_stand_once_in_a_program_however_many_substeps_there_are():
    game = DynamicGame([Agent(lambda x, u: u[0] ** 2, (), swing)], 3, [[1, 0]], dt=0.4, substeps=5)
    program = jax.make_jaxpr(lambda start: game.rollout(params={"start": start}))(np.ones((1, 2)))
    assert str(program).count(" sin ") == 1


def test_a_kink_in_the_rates_is_found_within_a_step():
    """x' = |u| gives x_1 = |u| / 2, whose cost outweighs the pull of u / 4."""
    agent = Agent(lambda x, u: u[0] ** 2 - u[0] / 4, (), lambda x, u: jnp.abs(u), lambda x: x[0])
    game = DynamicGame([agent], 1, [0.0], dt=0.5, substeps=2)
    found = gx.solve(game, game.rollout([1.0]))
    assert found.converged
    assert_allclose(found.x[0]["control"], 0, atol=1e-9)


def test_the_next_params_are_checked():
    found = gx.solve(cart())
    with pytest.raises(ValueError, match=r"start has shape \(3,\), but needs \(1,\)"):
        cart().next_params(found, np.zeros(3))
    with pytest.raises(TypeError, match="a Solution or a Policy, not tuple"):
        cart().shift(found.x)


@functools.cache
def cart():
    """x' = x + u is to reach a goal, smoothly, with u rising by at most `rise` in a step."""
    agent = Agent(
        lambda x, u, p: 0.0,
        dynamics=lambda x, u, p: x + u,
        terminal_cost=lambda x, p: (x[0] - 10) ** 2,
        change_cost=lambda change, p: WEIGHT * change**2,
        lower={"change": [-np.inf] * (T - 1) + [0.2]},
        upper={"change": lambda p: p["rise"]},
    )
    return DynamicGame([agent], T, [0.0], params={"rise": 0.5}, last_control=[-0.25])


def best_controls(start, last, rise=0.5):
    """By bounded least squares in the changes."""
    rows = np.vstack([np.arange(T, 0, -1), WEIGHT**0.5 * np.eye(T)])
    wanted = np.append(10 - start - T * last, np.zeros(T))
    lower = [-np.inf] * (T - 1) + [0.2]
    return last + np.cumsum(lsq_linear(rows, wanted, (lower, rise), method="bvls", tol=1e-14).x)


@pytest.mark.parametrize("rise", [0.5, np.inf])
def test_costs_and_bounds_on_a_change_give_the_least_squares_answer(rise):
    found = gx.solve(pickle.loads(pickle.dumps(cart())), params={"rise": rise})
    assert found.converged
    assert_allclose(found.x[0]["control"], best_controls(0, -0.25, rise), atol=1e-8)


def test_the_last_control_is_carried_through_a_simulation_and_a_loop_of_ones_own():
    game, state, last, wanted = cart(), 0.0, -0.25, []
    for _ in range(4):
        last = best_controls(state, last)[0]
        state += last
        wanted.append(last)
    assert_allclose(simulate(game, 4).x[0]["control"], wanted, atol=1e-8)

    found, params = gx.solve(game), None
    for control in wanted[1:]:
        params = game.next_params(found, [found.x[0]["state"][1]], params)
        found = gx.solve(game, game.shift(found, params), params=params)
        assert_allclose(found.x[0]["control"][0], control, atol=1e-8)
    with pytest.raises(ValueError, match="next_params"):
        game.shift(found, {"start": [1.0]})


def test_changes_of_controls_of_different_forms_are_bounded_entry_by_entry():
    """Each control gains by rising, so it rises as fast as it may."""
    first = Agent(
        lambda x, u: (u[0]["a"] - 9) ** 2 + ((u[0]["b"] - 9) ** 2).sum(),
        {"a": (), "b": 2},
        lambda x, u: x,
        upper={"change": {"b": [1, np.inf]}},
    )
    second = Agent(lambda x, u: (u[1] - 9) ** 2, dynamics=lambda x, u: x, upper={"change": 2})
    game = DynamicGame([first, second], 2, [0.0, 0.0], last_control=[{"b": 3}, 1])
    run = simulate(game, 3)
    assert_allclose(run.x[0]["control"]["a"], 9)
    assert_allclose(run.x[0]["control"]["b"], [[4, 9], [5, 9], [6, 9]])
    assert_allclose(run.x[1]["control"], [3, 5, 7])


def test_with_no_plan_the_controls_ease_to_rest_within_their_limits():
    still, cost = lambda x, u, p: x, lambda x, u, p: ((x[0] - 1) ** 2 + u[1]) ** 2 + u[0] @ u[0]
    first = Agent(cost, 2, still, lower={"change": lambda p: [-p["fall"], -np.inf]})
    second = Agent(cost, (), still, upper={"change": 1, "control": -0.5})
    last = [[1.0, 7.0], -3.0]
    game = DynamicGame([first, second], 4, [0.0, 0.0], params={"fall": 0.5}, last_control=last)
    run = simulate(game, 4, params={"fall": 0.4}, max_steps=0)
    assert not run.converged.any()
    assert_allclose(run.x[0]["control"], [[0.6, 0], [0.2, 0], [0, 0], [0, 0]])
    assert_allclose(run.x[1]["control"], [-2, -1, -0.5, -0.5])


@pytest.mark.parametrize("form", [list, np.array, jnp.array])
def test_one_last_control_is_not_read_as_a_number_for_each_agent(form):
    car = Agent(lambda x, u: 0.0, 2, lambda x, u: x, change_cost=lambda change: change @ change)
    with pytest.raises(ValueError, match="player 0 is one number, but its control has 2"):
        DynamicGame([car, car], 3, [0.0, 0.0], last_control=form([0.1, 0.0]))


def test_a_bound_on_a_change_is_named_in_a_conflict():
    agent = Agent(
        lambda x, u: u[0] ** 2,
        dynamics=lambda x, u: x + u,
        lower={"control": 2},
        upper={"change": 1},
    )
    found = gx.solve(DynamicGame([agent], 3, [0.0]))
    assert found.status == gx.Status.INFEASIBLE
    assert "upper bound on the change of player 0" in found.message


def test_a_rollout_follows_a_function_of_the_step_and_the_state():
    plans = cart().rollout(lambda t, x: [t - x[0]], {"start": [[0.0], [8.0]]})
    assert_allclose(plans[0]["state"][:, :4], [[0, 0, 1, 2], [8, 0, 1, 2]])


@functools.cache
def growth():
    agent = Agent(lambda x, u, p: x[0] ** 2 + u[0] ** 2, dynamics=lambda x, u, p: p["rate"] * x + u)
    return DynamicGame([agent], 60, [1.0], params={"rate": 1.01})


def test_the_default_start_is_the_rollout_of_each_scene():
    game, scenes = growth(), {"start": [[2.0], [3.0]]}
    unmoved = gx.solve(game, params={"start": [2.0]}, method=gx.Newton(), max_steps=0)
    assert_allclose(unmoved.x[0]["state"], 2 * 1.01 ** np.arange(61))
    batch = gx.solve_batch(game, params=scenes, method=gx.Newton(), max_steps=0)
    assert_allclose(batch.x[0]["state"], np.outer([2, 3], 1.01 ** np.arange(61)))


def test_a_rollout_that_runs_away_is_not_the_default_start():
    """For x' = 2x + u, the first control is -x times the golden ratio."""
    found = gx.solve(growth(), params={"rate": 2.0})
    assert found.converged
    assert_allclose(found.x[0]["control"][0], -(1 + 5**0.5) / 2)


def test_the_default_start_may_lie_where_a_cost_is_undefined():
    """A cake that is eaten with logarithmic utility is shared out evenly."""
    eater = Agent(
        lambda x, u: -jnp.log(u[0]), dynamics=lambda x, u: x - u, lower={"control": 0, "state": 0}
    )
    found = gx.solve(DynamicGame([eater], 20, [10.0]))
    assert found.converged
    assert_allclose(found.x[0]["control"], 0.5)


@pytest.mark.parametrize(
    ("of_agent", "of_game", "message"),
    [
        ({}, {"dt": 0}, "dt must lie in"),
        ({}, {"dt": lambda p: jnp.ones(2)}, "dt failed.*scalar"),
        ({}, {"substeps": 2}, "needs dt"),
        ({"dynamics": lambda x, u: [x, u]}, {"dt": 0.1}, "the rate of change has shape"),
        ({}, {"last_control": [1]}, "last_control is unused"),
        ({"change_cost": jnp.square}, {"last_control": [1, 2]}, "one entry for each of the 1"),
        ({"change_cost": lambda x, u: u}, {}, r"change_cost of player 0.*takes \(change\)"),
        ({"upper": {"change": [1, 2]}}, {}, "upper bound of player 0.*does not broadcast"),
        ({"upper": {"rate": 1}}, {}, "an entry 'rate'.*'change'"),
        ({"upper": lambda p: {"change": 1}}, {}, "must be a dict to bound a change"),
    ],
)
def test_mistakes_are_named(of_agent, of_game, message):
    agent = Agent(**{"cost": lambda x, u: u[0] ** 2, "dynamics": lambda x, u: x + u} | of_agent)
    with pytest.raises((TypeError, ValueError), match=message):
        DynamicGame([agent], 3, [0.0], **of_game)
