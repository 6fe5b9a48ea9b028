"""What is read from a constraint's graph: whether it is affine, and whose variables it uses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnejax as gx
from gnejax.model.problem import bind

TABLE = jnp.array([0.0, 3.0, 4.0])


def levels(flows, step=lambda level, flow: 0.9 * level + flow):
    return jax.lax.scan(lambda level, flow: (step(level, flow),) * 2, 0.0, flows)[1]


def model_with(own):
    players = [
        gx.Player(lambda x, p: ((x[0] - 2) ** 2).sum(), 3, inequality=own),
        gx.Player(lambda x, p: ((x[1] - 2) ** 2).sum(), 3),
    ]
    return bind(gx.Game(players, params=1.0))[0]


AFFINE = {
    "scan": lambda y, p: levels(y),
    "long-scan": lambda y, p: levels(jnp.tile(y, 2000))[-1],
    "checkpoint": lambda y, p: jax.checkpoint(lambda y: p * y)(y),
    "where-on-params": lambda y, p: jnp.where(p > 0, y / p, 2 * y),
    "cond-on-params": lambda y, p: jax.lax.cond(p > 0, lambda: y, lambda: -y),
    "while-on-params": lambda y, p: jax.lax.fori_loop(0, p.astype(int), lambda _, y: 2 * y, y),
    "solve": lambda y, p: jnp.linalg.solve(p * np.eye(3), y),
    "filters": lambda y, p: jnp.convolve(y.cumsum(), jnp.ones(2)),
    "scatter": lambda y, p: jnp.zeros(2).at[np.array([0, 1, 1])].add(y**1),
}
CURVED = {
    "floor": lambda y, p: y + jnp.floor(y),
    "steps": lambda y, p: y + jnp.where(y > 1, 5.0, 0.0),
    "table": lambda y, p: y + TABLE[y.astype(int)],
    "cond": lambda y, p: y + jax.lax.cond(y[0] > 1, lambda: 5.0, lambda: 0.0),
    "stop-gradient": lambda y, p: y * jax.lax.stop_gradient(y),
    "scan": lambda y, p: levels(y, lambda level, flow: level * flow + flow),
    "long-scan": lambda y, p: levels(jnp.tile(y, 2000), lambda level, flow: level * flow + flow),
    "while": lambda y, p: jax.lax.while_loop(lambda y: y[0] < 9, lambda y: y + 1, y),
    "dot": lambda y, p: y @ y,
    "relu": lambda y, p: jax.nn.relu(y),
    "sort": lambda y, p: jnp.sort(y),
}


@pytest.mark.parametrize("name", AFFINE)
def test_affine(name):
    model = model_with(lambda x, p: AFFINE[name](x[0], p))
    assert not model.curved and not model.coupled


@pytest.mark.parametrize("name", CURVED)
def test_not_affine(name):
    model = model_with(lambda x, p: CURVED[name](x[0], p))
    assert model.curved and not model.coupled


@pytest.mark.parametrize(
    ("own", "coupled"),
    [
        (lambda x, p: jnp.stack(x)[0], False),
        (lambda x, p: (jnp.concatenate(x) ** 2)[:3], False),
        (lambda x, p: np.eye(6)[:3] @ jnp.concatenate(x), False),
        (lambda x, p: jnp.stack(x)[np.array([0, 0]), np.array([2, 1])], False),
        (lambda x, p: jnp.stack(x)[1], True),
        (lambda x, p: jnp.stack(x)[p.astype(int)], True),
        (lambda x, p: jnp.where(x[1] > 0, x[0], 0), True),
        (lambda x, p: x[0] + jax.lax.stop_gradient(x[1]), True),
    ],
)
def test_whose_variables(own, coupled):
    assert model_with(own).coupled == coupled


def test_egne_takes_an_own_constraint_that_stacks_all_players():
    players = [
        gx.Player(lambda x: (x[0] - 2) ** 2, inequality=lambda x: jnp.stack(x)[0] - 1),
        gx.Player(lambda x: (x[1] - x[0]) ** 2),
    ]
    solution = gx.solve(gx.Game(players), method=gx.EGNE(direction="cone"))
    assert_allclose(solution.flat, 1, rtol=1e-8)
