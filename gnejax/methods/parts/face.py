"""A face of the feasible set: some variables stay on their bounds, and some rows are met exactly.

Projecting on a face is linear, so one factorisation serves every step that stays on it.
"""

import jax.numpy as jnp
from jax import Array

from gnejax.linalg.projection import gram_ridge
from gnejax.linalg.rows import Rows, SparseRows
from gnejax.model.problem import Point, Problem


class Face:
    """The `free` variables move and the rows `on` hold, with lengths measured in `metric`."""

    def __init__(
        self, problem: Problem, rows: Rows | SparseRows, metric: Array, free: Array, on: Array
    ) -> None:
        self._problem, self._rows, self._free, self._on = problem, rows, free, on
        self._metric = jnp.where(free, metric, 0)
        self._unit = jnp.sqrt(self._metric)
        self._solve = rows.gram_solver(self._metric, on, gram_ridge(rows, metric, free))

    def reduce(self, point: Point, guess: Array) -> tuple[Array, Array]:
        """F - Nᵀμ for the μ that leaves it along the face, and that μ. A `guess` saves rounding."""
        guess = jnp.where(self._on, guess, 0)
        force = point.field - self._problem.normals(point.x).combine(guess)
        change = self._solve(self._rows.times(self._metric * force))
        return force - self._rows.combine(change), guess + change

    def tangent(self, force: Array) -> Array:
        """The free part of a reduced field, in unit measure."""
        return self._unit * force

    def project(
        self, point: Point, force: Array, multipliers: Array, length: Array
    ) -> tuple[Array, Array]:
        """The step `length * metric * F` projected on the face, from what `reduce` gave.

        The rows must be affine, and the fixed variables on their bounds.

        Returns:
            The step, and whether it is also the projection on the whole feasible set.
        """
        problem, (x, _, values) = self._problem, point
        step = self._metric * (length * force - self._rows.combine(self._solve(values)))
        inside = (step > problem.lower - x) & (step < problem.upper - x)
        pressing = jnp.where(force > 0, x >= problem.upper, x <= problem.lower)
        slack = values + self._rows.times(step) <= 0
        priced = problem.model.equality | (multipliers > 0)
        variables_stay = jnp.where(self._free, inside, pressing).all()
        return step, variables_stay & jnp.where(self._on, priced, slack).all()
