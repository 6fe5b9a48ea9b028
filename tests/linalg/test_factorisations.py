"""The linear algebra under Newton steps and derivatives."""

import jax
import numpy as np
import pytest
from fresh_process import assert_runs

from gnejax.execution.function import Function
from gnejax.linalg.factorisations import eigenvectors, lu_solver, pinv


@pytest.mark.parametrize("size", [2, 24, 25])
def test_systems_that_need_pivoting(size, both_ways):
    random = np.random.default_rng(size)
    matrices = random.normal(size=(5, size, size)) * (1 - np.eye(size))
    x = random.normal(size=(5, size))
    b = np.einsum("lij,lj->li", matrices, x)
    found = Function(jax.vmap(lambda matrix, b: lu_solver(matrix)(b)))(matrices, b)
    np.testing.assert_allclose(found, x, rtol=1e-8)


def test_eigenvectors_and_the_pseudoinverse_of_a_singular_matrix_and_of_nan(both_ways):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    matrices = np.stack([rotation * [-2, 0, 4] @ rotation.T, np.full((3, 3), np.nan)])
    vectors, inverses = Function(jax.vmap(lambda a: (eigenvectors(a), pinv(a))))(matrices)
    np.testing.assert_allclose(np.abs(vectors[0].T @ rotation), np.eye(3), atol=1e-12)
    np.testing.assert_allclose(inverses[0], rotation * [-0.5, 0, 0.25] @ rotation.T, atol=1e-12)
    assert np.isnan(vectors[1]).all() and np.isnan(inverses[1]).all()


def test_mapped_gradients_do_not_hang_when_run_from_several_threads():
    """In a Cournot market of n firms, a firm's output falls by n / (n + 1) per unit of its cost."""
    script = """
        import concurrent.futures, jax, numpy as np, gnejax as gx

        costs = np.tile(np.linspace(1, 1.1, 40), (256, 1))
        cost = lambda v, own, total, c: own * (c[v] - 10 + total)
        game = gx.Game.aggregative(cost, players=40, lower=0, params=costs[0])
        slopes = jax.jit(jax.vmap(jax.grad(lambda c: gx.solve(game, params=c).flat[0])))
        slopes(costs)
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            for found in pool.map(lambda c: np.asarray(slopes(c)), [costs] * 8):
                np.testing.assert_allclose(found[:, 0], -40 / 41, rtol=1e-7)
    """
    assert_runs(script)
