"""Matrix factorisations that are safe to run from several threads.

jaxlib's batched LAPACK calls wait, on a thread of XLA's pool, for work that they gave to that pool.
As many at once as there are cores never return. So on a CPU, `vmap` takes the matrices in turn.
Small systems avoid LAPACK there altogether, which also lets their solver compile as one kernel.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.execution.routines import Routine

SMALL = 24
"""Up to this size, a loop inside a kernel factorises a dense matrix faster than LAPACK."""


def eigenvectors(matrix: Array) -> Array:
    """Of a symmetric matrix, as columns, from the lowest eigenvalue up."""
    return _EIGENVECTORS(matrix)[0]


def pinv(matrix: Array) -> Array:
    return _PINV(matrix)[0]


def lu_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factorise a square matrix with partial pivoting, and return the solver of its systems.

    The solver takes a vector, or a matrix with one in each column.
    """
    factors = _FACTOR(matrix)
    return lambda b: _SOLVE(*factors, b)[0]


@dataclasses.dataclass(frozen=True)
class _Dense(Routine):
    """A function whose first operand is a matrix."""

    library: Callable[..., Any]  # In JAX, by LAPACK or its like
    host: Callable[..., Any]  # In NumPy
    shapes: Callable[..., Any]
    small: Callable[..., Any] | None = None  # In JAX, with no library

    def results(self, *operands: Any) -> Sequence[Any]:
        return self.shapes(*operands)

    def on_numpy(self, *operands: Any) -> Sequence[Any]:
        return jax.tree.leaves(self.host(*operands))

    def on_cpu(self, *operands: Array) -> Sequence[Array]:
        if self.small and len(operands[0]) <= SMALL:
            return jax.tree.leaves(self.small(*operands))
        return jax.custom_batching.sequential_vmap(self.on_accelerator)(*operands)

    def on_accelerator(self, *operands: Array) -> Sequence[Array]:
        return jax.tree.leaves(self.library(*operands))


def _host_eigenvectors(matrix: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrix).all():
        return np.full_like(matrix, np.nan)
    return np.linalg.eigh((matrix + matrix.T) / 2)[1]


def _host_pinv(matrix: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrix).all():
        return np.full_like(matrix.T, np.nan)
    cutoff = 10 * max(matrix.shape) * np.finfo(matrix.dtype).eps  # JAX's
    return np.linalg.pinv(matrix, cutoff)


def _host_factor(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The second result lists the rows that were swapped, and not their order."""
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs("getrf", [matrix])(matrix)[:2]


def _host_solve(lu: np.ndarray, swaps: np.ndarray, b: np.ndarray) -> np.ndarray:
    from scipy.linalg import get_lapack_funcs

    solve, swaps = get_lapack_funcs("getrs", [lu]), np.array(swaps)
    if b.ndim == 1:
        return solve(lu, swaps, b)[0]
    # OpenBLAS shares even a few columns among its threads, which takes ages on a busy machine.
    return np.array([solve(lu, swaps, column)[0] for column in b.T]).T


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
    if b.ndim > 1:
        return jax.vmap(_solve, (None, None, 1), 1)(lu, order, b)
    size, index = len(b), jnp.arange(len(b))

    def forward(k: Array, b: Array) -> Array:
        return jnp.where(index > k, b - lu[:, k] * b[k], b)

    def backward(done: Array, b: Array) -> Array:
        k = size - 1 - done
        entry = b[k] / lu[k, k]
        return jnp.where(index < k, b - lu[:, k] * entry, jnp.where(index == k, entry, b))

    return jax.lax.fori_loop(0, size, backward, jax.lax.fori_loop(0, size, forward, b[order]))


_EIGENVECTORS = _Dense(
    library=lambda matrix: jnp.linalg.eigh(matrix)[1],
    host=_host_eigenvectors,
    shapes=lambda matrix: [matrix],
)
_PINV = _Dense(
    library=jnp.linalg.pinv,
    host=_host_pinv,
    shapes=lambda matrix: [jax.ShapeDtypeStruct(matrix.shape[::-1], matrix.dtype)],
)
_FACTOR = _Dense(
    library=_library_factor,
    host=_host_factor,
    shapes=lambda matrix: [matrix, jax.ShapeDtypeStruct(matrix.shape[:1], np.int32)],
    small=_factor,
)
_SOLVE = _Dense(_library_solve, _host_solve, shapes=lambda lu, order, b: [b], small=_solve)
