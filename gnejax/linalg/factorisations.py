"""Matrix factorisations that are safe to run from several threads.

jaxlib's batched LAPACK calls wait, on a thread of XLA's pool, for work that they gave to that pool.
As many at once as there are cores never return. So on a CPU, `vmap` takes the matrices in turn.
Small systems avoid LAPACK there altogether, which also lets their solver compile as one kernel.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

SMALL = 24
"""Up to this size, a loop inside a kernel factorises a dense matrix faster than LAPACK."""


def _on_cpu(usual: Callable[..., Any], instead: Callable[..., Any] | None = None) -> Any:
    instead = instead or jax.custom_batching.sequential_vmap(usual)
    return lambda *arguments: jax.lax.platform_dependent(*arguments, cpu=instead, default=usual)


eigenvectors = _on_cpu(lambda matrix: jnp.linalg.eigh(matrix)[1])
pinv = _on_cpu(lambda matrix: jnp.linalg.pinv(matrix))


def lu_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factorise a square matrix with partial pivoting, and return the solver of its systems."""
    small = len(matrix) <= SMALL
    factors = _on_cpu(_library_factor, _factor if small else None)(matrix)
    return lambda b: _on_cpu(_library_solve, _solve if small else None)(*factors, b)


def _library_factor(matrix: Array) -> tuple[Array, Array]:
    lu, _, order = jax.lax.linalg.lu(matrix)
    return lu, order


def _library_solve(lu: Array, order: Array, b: Array) -> Array:
    b = jax.scipy.linalg.solve_triangular(lu, b[order], lower=True, unit_diagonal=True)
    return jax.scipy.linalg.solve_triangular(lu, b)


def _factor(matrix: Array) -> tuple[Array, Array]:
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lu, order = carry
        pivot = jnp.argmax(jnp.where(index >= k, jnp.abs(lu[:, k]), -1))
        swap = jnp.where(index == k, pivot, jnp.where(index == pivot, k, index))
        lu, later = lu[swap], index > k
        column = (lu[:, k] / lu[k, k])[:, None]
        updated = jnp.where(later, lu - column * lu[k], jnp.where(index == k, column, lu))
        return jnp.where(later[:, None], updated, lu), order[swap]

    return jax.lax.fori_loop(0, len(matrix), eliminate, (matrix, index))


def _solve(lu: Array, order: Array, b: Array) -> Array:
    size, index = len(b), jnp.arange(len(b))

    def forward(k: Array, b: Array) -> Array:
        return jnp.where(index > k, b - lu[:, k] * b[k], b)

    def backward(done: Array, b: Array) -> Array:
        k = size - 1 - done
        entry = b[k] / lu[k, k]
        return jnp.where(index < k, b - lu[:, k] * entry, jnp.where(index == k, entry, b))

    return jax.lax.fori_loop(0, size, backward, jax.lax.fori_loop(0, size, forward, b[order]))
