"""Listed players who share a formula are evaluated together, to the same values and derivatives."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnejax as gx
from gnejax.model.problem import bind
from gnejax.model.sparsity import jacobian_pattern

PLAYERS = 6
TABLE = np.random.default_rng(0).uniform(1, 2, (PLAYERS, 2, 2))
PARAMS = {"price": np.linspace(1, 2, PLAYERS), "scale": 0.7}


def shares(v, x, p):
    return -jnp.sum(p["price"][v] * x[v] / sum(x) ** p["scale"])


def ring(v, x, p):
    return x[v] @ TABLE[v] @ jnp.sin(x[(v + 1) % PLAYERS] * x[v]) + v * x[v - 1][0] * x[v][1]


def closed_over(v, x, p):
    return jnp.sum((jnp.asarray(TABLE)[v] @ x[v] - p["scale"]) ** 4)


def linear(v, x, p):
    return p["price"][v] * x[v].sum()


def leader(v, x, p):
    """Player 0's root is no longer its own for the others."""
    return jnp.sum(x[v] ** 2 * jnp.sqrt(jax.lax.stop_gradient(x[0])))


def with_a_loop(v, x, p):
    return jax.lax.fori_loop(0, 3, lambda _, total: jnp.sin(total) + x[v].sum(), 0.0)


def mixed(v, x, p):
    return (shares if 1 <= v <= 3 else ring)(v, x, p)


def exponents(v, x, p):
    return jnp.sum(x[v] ** (2 + v))


def game_of(cost):
    return gx.Game(
        [gx.Player(functools.partial(cost, v), 2) for v in range(PLAYERS)], params=PARAMS
    )


def by_hand(cost, y, x, p):
    def own(v, strategy):
        return cost(v, (*x.reshape(-1, 2)[:v], strategy, *x.reshape(-1, 2)[v + 1 :]), p)

    pairs = [jax.value_and_grad(own, 1)(v, each) for v, each in enumerate(y.reshape(-1, 2))]
    return jnp.stack([pair[0] for pair in pairs]), jnp.concatenate([pair[1] for pair in pairs])


def runs(model):
    return [run.players for run in model.form._runs()]


@pytest.mark.parametrize(
    ("cost", "together"),
    [
        (shares, [range(PLAYERS)]),
        (ring, [range(PLAYERS)]),
        (closed_over, [range(PLAYERS)]),
        (linear, [range(PLAYERS)]),
        (mixed, [range(1, 4)]),
        (with_a_loop, []),
        (exponents, []),
    ],
)
def test_values_derivatives_and_patterns_are_those_of_each_player(cost, together):
    model, data = bind(game_of(cost))
    assert runs(model) == together
    y, x = np.random.default_rng(1).uniform(0.5, 1.5, (2, 2 * PLAYERS))

    def ours(y, x, p):
        return model.form.deviate(data.env._replace(params=p), y, x)

    def everything(deviate):
        def total(y, x, p):
            values = jnp.concatenate([*deviate(y, x, p), *deviate(x, x, p)])
            return values @ jnp.cos(jnp.arange(values.size)), values

        return jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(y, x, PARAMS)

    expected = everything(functools.partial(by_hand, cost))
    close = functools.partial(np.testing.assert_allclose, rtol=1e-11, atol=1e-13)
    jax.tree.map(close, everything(ours), expected)
    own = jacobian_pattern(lambda y, x: ours(y, x, PARAMS)[1], y, x).toarray()
    assert not own[np.kron(np.eye(PLAYERS), np.ones((2, 2))) == 0].any()


def test_a_rivals_infinite_slope_stays_out_of_the_others_curvature():
    model, data = bind(game_of(leader))
    x = np.append([0.0, 0.0], np.ones(2 * PLAYERS - 2))
    curvature = jax.jit(jax.jacfwd(lambda y: model.form.deviate(data.env, y, x)[1]))(x)
    np.testing.assert_array_equal(curvature[2:], 0)


def test_they_survive_pickling_and_a_change_of_precision():
    game, x = game_of(shares), np.linspace(1, 2, 2 * PLAYERS)

    def gradients(game, x):
        model, data = bind(game)
        assert runs(model) == [range(PLAYERS)]
        return model.form.deviate(data.env, x, x)[1]

    expected = gradients(game, x)
    with jax.enable_x64(False):
        single = gradients(pickle.loads(pickle.dumps(game)), x.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, rtol=1e-5)
