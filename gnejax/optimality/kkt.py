"""Linear systems of the KKT conditions, for Newton steps and for derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.model.rows import Rows
from gnejax.optimality import factorisations

DENSE_LIMIT = 600
"""Systems with more unknowns are solved from products alone."""

KRYLOV_SIZE = 60


def solver(
    operator: Callable[[Array], Array],
    rows: Rows,
    metric: Array,
    on: Array,
    ridge: Array,
) -> Callable[[Array], Array]:
    """Solve `operator(z) = b`, where z is the variables and then the multipliers.

    The operator should resemble [[diag(1/metric), Gᵀ], [G, -diag(ridge)]] on the rows `on`, and
    the identity on the others. That matrix sets the scaling of a dense LU factorisation, or
    preconditions GMRES for a large game. A variable with metric 0 has an identity row.
    """
    size = len(metric)
    weight = rows.map(jnp.square).times(metric) + ridge
    units = jnp.concatenate([metric, jnp.where(on & (weight > 0), 1 / weight, 1)])
    units = jnp.sqrt(jnp.where(units > 0, units, 1))

    def scaled(z: Array) -> Array:
        return units * operator(units * z)

    if len(units) <= DENSE_LIMIT:
        matrix = jax.vmap(scaled, out_axes=1)(jnp.eye(len(units), dtype=units.dtype))
        largest = jnp.abs(matrix).max(axis=1)
        factored = factorisations.lu_solver(matrix / largest[:, None])
        return lambda b: units * factored(units * b / largest)

    gram = rows.gram_solver(metric, on, ridge)

    def precondition(b: Array) -> Array:
        top, bottom = (b / units)[:size], (b / units)[size:]
        mu = gram(rows.times(metric * top) - bottom)
        x = jnp.where(metric > 0, metric * (top - rows.combine(mu)), top)
        return jnp.concatenate([x, jnp.where(on, mu, bottom)]) / units

    def solve(b: Array) -> Array:
        length = jnp.linalg.norm(units * b)
        z, _ = jax.scipy.sparse.linalg.gmres(
            lambda z: precondition(scaled(z)),
            precondition(units * b / jnp.where(length > 0, length, 1)),
            tol=float(jnp.finfo(b.dtype).eps) ** 0.65,
            restart=KRYLOV_SIZE,
            maxiter=4,
            solve_method="incremental",
        )
        return units * z * length

    return solve
