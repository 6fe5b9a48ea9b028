"""Patterns hold every entry that a Jacobian can have, and colouring recovers those entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gnejax.linalg.colouring import Compression
from gnejax.model.sparsity import TooDenseError, jacobian_pattern

SIZE = 24
ORDER = np.random.default_rng(0).permutation(SIZE)
BAND = np.eye(SIZE) - 2 * np.eye(SIZE, k=3)


def filtered(x, k):
    return jax.lax.scan(lambda last, now: (now, jnp.sin(last) * now), 1.0, x)[1]


# Each has the pattern that its Jacobians fill as x and the index k vary.
EXACT = {
    "stencil": lambda x, k: jnp.sin(x[2:]) * x[:-2] + jnp.roll(x, 5)[1:-1],
    "constant matrix": lambda x, k: BAND @ jnp.exp(x),
    "gather": lambda x, k: x[ORDER] * x,
    "scatter": lambda x, k: jnp.zeros(6).at[ORDER % 6].add(x**2),
    "set": lambda x, k: x.at[3:7].set(x[10:14] ** 2),
    "cumsum": lambda x, k: jnp.cumsum(x.reshape(4, 6), axis=1).ravel(),
    "where": lambda x, k: jnp.where(x > 0, jnp.roll(x, 1), jnp.roll(x, -2) ** 2),
    "where on params": lambda x, k: jnp.where(k > 1, x, x[::-1]),
    "cond": lambda x, k: jax.lax.cond(k > 1, jnp.flip, jnp.sin, x),
    "index from params": lambda x, k: x.reshape(4, 6)[k],
    "scan": filtered,
    "blocks": lambda x, k: jnp.einsum(
        "bij,bj->bi", x[:18].reshape(2, 3, 3), x[18:].reshape(2, 3)
    ).ravel(),
    "custom rule": lambda x, k: jax.nn.softplus(x[1:] - x[:-1]),
    "gradient": lambda x, k: jax.grad(lambda x: (jnp.diff(x) ** 4).sum())(x),
    "one long row": lambda x, k: jnp.append(x[1:] * x[:-1], x @ x),
}
GENERAL = {
    "sort": lambda x, k: jnp.sort(x.reshape(4, 6), axis=1).ravel(),
    "index from x": lambda x, k: x[jnp.argmax(x)] * x[:3],
    "solve": lambda x, k: jnp.linalg.solve(x[:16].reshape(4, 4), x[16:20]),
    "convolve": lambda x, k: jnp.convolve(x, jnp.arange(3.0), "valid"),
    "loop": lambda x, k: jax.lax.while_loop(
        lambda c: c[0] < k, lambda c: (c[0] + 1, jnp.roll(c[1], 1)), (0, x)
    )[1],
}


@pytest.mark.parametrize("name", EXACT | GENERAL)
def test_the_pattern_and_entries_are_those_of_the_dense_jacobian(name):
    function = (EXACT | GENERAL)[name]
    xs, ks = np.random.default_rng(1).normal(size=(40, SIZE)), np.arange(40) % 4
    pattern = jacobian_pattern(function, xs[0], ks[0])
    compression = Compression(pattern)

    def both(x, k):
        return jax.jacfwd(function)(x, k), compression(lambda x: function(x, k), x).matrix()

    dense, coloured = jax.jit(jax.vmap(both))(xs, ks)
    assert_allclose(coloured, dense, rtol=1e-9, atol=1e-12)
    if name in EXACT:
        assert_array_equal(pattern.toarray(), (dense != 0).any(0))


def test_the_products_do_not_grow_with_the_size():
    function = EXACT["one long row"]
    assert Compression(jacobian_pattern(function, np.ones(5000), 0)).products == 3


def test_many_colours_are_taken_in_groups():
    function, x = lambda x: jnp.tanh(x * x.sum() / 100), np.linspace(-1, 2, 100)
    found = Compression(jacobian_pattern(function, x))(function, jnp.asarray(x))
    assert_allclose(found.matrix(), jax.jacfwd(function)(x), rtol=1e-12)


def test_a_pattern_over_the_limit_is_refused():
    with pytest.raises(TooDenseError, match="100,000 × 100,000"):
        jacobian_pattern(lambda x: x * x.sum(), np.ones(100_000))
