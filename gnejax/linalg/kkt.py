"""Linear systems of the KKT conditions, for Newton steps, projections and derivatives.

    ⎡ H + diag(shift)   Nᵀ           ⎤ ⎡ x ⎤
    ⎣ G                 -diag(ridge) ⎦ ⎣ μ ⎦ = b

H need not be symmetric, and N may differ from G.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.linalg import direct
from gnejax.linalg.refinement import Operator, refine
from gnejax.linalg.sparse import Pattern, Sparse

# Directions kept, and cycles of that many. A factorisation of the whole matrix is off in a few
# directions only, and one that leaves part of H out in many.
_WHOLE, _PARTIAL = (3, 6), (40, 6)


class Matrix(NamedTuple):
    """The entries of one system.

    Attributes:
        metric: About 1 / (H + shift) on the diagonal, which sets the scaling.
        on: The rows that take part. The others, and variables with metric 0, have identity rows.
        rest: Multiplies by the part of H that `hessian` leaves out, if there is one.
    """

    hessian: Sparse
    normals: Sparse
    jacobian: Sparse
    shift: Array
    ridge: Array
    metric: Array
    on: Array
    rest: Operator | None = None


class System:
    """What is known before any number is: the pattern, and how to factorise it."""

    def __init__(self, pattern: Pattern, solver: direct.Direct) -> None:
        self.pattern, self.direct = pattern, solver

    @classmethod
    def of(
        cls,
        hessian: Pattern,
        normals: Pattern,
        jacobian: Pattern,
        most_work: float = np.inf,
        pivoting: bool = True,
        order: np.ndarray | None = None,
    ) -> "System | None":
        """None if a factorisation takes over `most_work` multiplications, or too much memory."""
        rows, variables = jacobian.shape
        pattern = Pattern(
            np.concatenate([hessian.rows, normals.columns, variables + jacobian.rows]),
            np.concatenate([hessian.columns, variables + normals.rows, jacobian.columns]),
            (variables + rows, variables + rows),
        )
        solver = direct.choose(pattern, variables, most_work, pivoting, order)
        return None if solver is None else cls(pattern, solver)

    def factorise(self, matrix: Matrix, transposed: bool = False) -> "Solver":
        """With `transposed`, `matrix.rest` must already be so."""
        return Solver(self, matrix, transposed)


class Solver:
    """A factorised system. It is scaled so that variables and rows have pivots near 1 and -1."""

    def __init__(self, system: System, matrix: Matrix, transposed: bool) -> None:
        self._rest, self._transposed, self._size = matrix.rest, transposed, len(matrix.metric)
        weight = matrix.normals.map(jnp.square).times(matrix.metric) + matrix.ridge
        squares = jnp.concatenate(
            [matrix.metric, jnp.where(matrix.on & (weight > 0), 1 / weight, 0)]
        )
        self._used = used = squares > 0
        self._units = jnp.sqrt(jnp.where(used, squares, 1))
        values = jnp.concatenate([part.values for part in matrix[:3]])
        self._entries = Sparse(values, system.pattern).scaled(
            self._units * used, self._units * used
        )
        self._diagonal = jnp.where(
            used, jnp.concatenate([matrix.shift, -matrix.ridge]) * squares, 1
        )
        signs = jnp.where(jnp.arange(len(used)) < self._size, used, -used.astype(values.dtype))
        self._factored = system.direct.factorise(
            self._entries.values, self._diagonal, signs, transposed
        )

    @property
    def surplus(self) -> Array | None:
        """The negative pivots less the rows, by unknown. None for a large dense matrix."""
        if self._factored.pivots is None:
            return None
        rows = self._used & (jnp.arange(len(self._used)) >= self._size)
        return (~(self._factored.pivots > 0)).astype(np.int32) - rows

    def solve(self, b: Array, accuracy: float) -> tuple[Array, Array]:
        """The solution, refined towards this relative residual, and the products by `rest`."""
        effort = _WHOLE if self._rest is None else _PARTIAL
        z, count = refine(self._times, self._factored.solve, self._units * b, accuracy, *effort)
        return self._units * z, count * (self._rest is not None)

    def _times(self, z: Array) -> Array:
        product = (self._entries.combine if self._transposed else self._entries.times)(z)
        product += self._diagonal * z
        if self._rest is None:
            return product
        units = (self._units * self._used)[: self._size]
        rest = jnp.where(units > 0, units * self._rest(units * z[: self._size]), 0)
        return product + jnp.pad(rest, (0, len(z) - self._size))
