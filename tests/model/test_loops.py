"""Costs with loops and solvers inside. Each is exp(-k) + price k, so k = -log(price)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import gnejax as gx
from gnejax.model.problem import Problem, bind
from gnejax.model.sparsity import jacobian_pattern


def by_series(k):
    def add(carry):
        n, total, term = carry
        return n + 1, total + term, -term * k / (n + 1)

    return jax.lax.while_loop(lambda c: jnp.abs(c[2]) > 1e-18, add, (0.0, 0.0, 1.0))[1]


def by_odeint(k):
    return odeint(lambda y, t, k: -k * y, 1.0, jnp.array([0.0, 1.0]), k, rtol=1e-11, atol=1e-11)[-1]


def decay(function):
    player = gx.Player(lambda x, price: function(x[0]) + price * x[0], lower=0, upper=3)
    return gx.Game([player], params=0.5)


def test_a_while_loop_in_a_cost():
    game = decay(by_series)
    k, slope = jax.value_and_grad(lambda price: gx.solve(game, params=price).x[0])(0.5)
    assert_allclose([k, slope], [np.log(2), -2], rtol=1e-8)


def test_odeint_in_a_cost():
    game = decay(by_odeint)
    assert_allclose(gx.solve(game).flat, np.log(2), rtol=1e-8)
    # A large game also reads its pattern, from a trace of the trace.
    gradient = lambda x: Problem(*bind(game)).field(x[:1])
    assert jacobian_pattern(gradient, np.zeros(2)).toarray().tolist() == [[True, False]]


def test_stop_gradient_inside_a_loop_shapes_the_gradient_and_is_then_seen_through():
    def cost(x):
        step = lambda c: (c[0] + 1, c[1] * jax.lax.stop_gradient(x[0]))
        return jax.lax.while_loop(lambda c: c[0] < 2, step, (0, x[0]))[1]

    problem = Problem(*bind(gx.Game([gx.Player(cost)])))
    assert_allclose(jax.jvp(problem.field, (np.array([3.0]),), (np.ones(1),)), [[-9], [-6]])


def on_host(k):
    return jax.pure_callback(lambda k: np.exp(-k), jax.ShapeDtypeStruct((), float), k)


with_one_derivative = jax.custom_jvp(on_host)
with_one_derivative.defjvps(lambda change, _, k: -on_host(k) * change)


@pytest.mark.parametrize("function", [on_host, with_one_derivative])
def test_what_cannot_be_differentiated_is_refused_when_the_game_is_built(function):
    with pytest.raises(TypeError, match=r"cost of player 0 cannot be differentiated.*custom_jvp"):
        decay(function)
    limited = gx.Player(lambda x: x[0] ** 2, inequality=lambda x: function(x[0]), name="ann")
    with pytest.raises(TypeError, match=r"inequality of player 0 \('ann'\) cannot be differ"):
        gx.Game([limited])


def test_a_callback_that_reads_only_params_is_accepted():
    game = gx.Game([gx.Player(lambda x, k: x[0] * on_host(k))], params=1.0)
    assert_allclose(Problem(*bind(game)).field(np.zeros(1)), -np.exp(-1))
