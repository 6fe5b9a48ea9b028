"""The constraints' Jacobian G as an operator: in dense blocks, or sparse."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.linalg import kkt
from gnejax.linalg.precision import precision
from gnejax.linalg.sparse import Pattern, Sparse

_FEW_ROWS = 8  # Up to this many, one loop of sums is faster than a matrix product.

_gram_systems: weakref.WeakKeyDictionary[Pattern, Any] = weakref.WeakKeyDictionary()


class Rows(NamedTuple):
    """`local` is `(players, own rows, width)` and `dense` is `(dense rows, variables)`."""

    local: Array
    dense: Array

    def times(self, x: Array) -> Array:
        """G x."""
        players, own, width = self.local.shape
        if not own:
            return self.dense @ x
        local = (self.local * x.reshape(players, 1, width)).sum(-1)
        return jnp.concatenate([local.ravel(), self.dense @ x])

    def combine(self, weights: Array) -> Array:
        """Gᵀ weights."""
        local, dense = self.split(weights)
        if not local.size:
            return dense @ self.dense
        return (self.local * local[..., None]).sum(1).ravel() + dense @ self.dense

    def split(self, values: Array) -> tuple[Array, Array]:
        """One value per row, as `(players, own rows)` and `(dense rows,)`."""
        players, own, _ = self.local.shape
        return values[: players * own].reshape(players, own), values[players * own :]

    def map(self, function: Callable[[Array], Array]) -> "Rows":
        """Apply a function to each entry."""
        return Rows(function(self.local), function(self.dense))

    def matrix(self) -> Array:
        """G written out, for small games."""
        players, own, _ = self.local.shape
        if not own:
            return self.dense
        spread = jnp.eye(players, dtype=self.local.dtype)[:, None, :, None] * self.local[:, :, None]
        return jnp.concatenate([spread.reshape(players * own, -1), self.dense])

    def gram_solver(self, metric: Array, on: Array, ridge: Array) -> Callable[[Array], Array]:
        """Solve (G diag(metric) Gᵀ + diag(ridge)) y = r on the rows `on`, with y = 0 elsewhere.

        The local blocks are eliminated first, so the cost is linear in the players.
        """
        players, own, width = self.local.shape
        (on_local, on_dense), (ridge_local, ridge_dense) = self.split(on), self.split(ridge)
        scaled = self.dense * metric
        few = len(scaled) <= _FEW_ROWS
        gram = (scaled[:, None] * self.dense[None]).sum(-1) if few else scaled @ self.dense.T
        if not own:
            inverse = _inverse(gram, on_dense, ridge_dense)
            return lambda r: (inverse * jnp.where(on, r, 0)).sum(-1)
        weighted = self.local * metric.reshape(players, 1, width)
        blocks = (weighted[:, :, None] * self.local[:, None]).sum(-1)
        blocks = jax.vmap(_inverse)(blocks, on_local, ridge_local)
        cross = jnp.einsum("pkd,mpd->pkm", weighted, self.dense.reshape(-1, players, width))
        solved = blocks @ cross
        schur = _inverse(gram - jnp.einsum("pkm,pkn->mn", cross, solved), on_dense, ridge_dense)

        def solve(r: Array) -> Array:
            local, dense = self.split(jnp.where(on, r, 0))
            dense = schur @ (dense - jnp.einsum("pkm,pk->m", solved, local))
            local = (blocks * local[:, None]).sum(-1) - solved @ dense
            return jnp.concatenate([local.ravel(), dense])

        return solve


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseRows(Sparse):
    """A sparse matrix that can do what `Rows` can."""

    def gram_solver(self, metric: Array, on: Array, ridge: Array) -> Callable[[Array], Array]:
        """As for `Rows`. The Gram matrix is never formed, since one full column would fill it."""
        size, nothing = len(metric), np.zeros(0, np.int32)
        empty = Sparse(jnp.zeros(0, metric.dtype), Pattern(nothing, nothing, (size, size)))
        if self.pattern not in _gram_systems:
            _gram_systems[self.pattern] = kkt.System.of(empty.pattern, self.pattern, self.pattern)
        if (system := _gram_systems[self.pattern]) is None:
            raise MemoryError(f"Projecting on {len(on):,} constraints does not fit in memory.")
        shift = jnp.where(metric > 0, 1 / metric, 0)
        solver = system.factorise(kkt.Matrix(empty, self, self, shift, ridge, metric, on))

        def solve(r: Array) -> Array:
            b = jnp.pad(jnp.where(on, -r, 0), (size, 0))
            return solver.solve(b, precision(r.dtype).tol)[0][size:]

        return solve


def _inverse(gram: Array, on: Array, ridge: Array) -> Array:
    """Invert the part `on` of a positive definite matrix by Gauss-Jordan sweeps."""
    size = len(gram)
    both = on[:, None] & on
    eye = jnp.eye(size, dtype=bool)
    matrix = jnp.where(both, gram + jnp.where(eye, ridge, 0), eye)
    if size <= 1:
        return jnp.where(both, 1 / matrix, 0)

    def sweep(k: Array, matrix: Array) -> Array:
        here = jnp.arange(size) == k
        row = jnp.where(here, 1, matrix[k]) / matrix[k, k]
        rest = jnp.where(here, 0, matrix) - matrix[:, k, None] * row
        return jnp.where(here[:, None], row, rest)

    return jnp.where(both, jax.lax.fori_loop(0, size, sweep, matrix), 0)
