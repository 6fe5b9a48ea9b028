"""A point that meets the KKT conditions, with what the searches for a better one share."""

import jax.numpy as jnp
from jax import Array

from gnejax.model.problem import Problem
from gnejax.optimality.judge import measure, row_error
from gnejax.optimality.precision import precision


class Stationary:
    """The point, its scales and its active set.

    Attributes:
        near: How close to a bound each variable must be to count as on it.
        active: The rows that the point lies on.
        small: A share of a force that is plainly more than a residual of `tol` leaves.
    """

    def __init__(
        self, problem: Problem, x: Array, multipliers: Array, size: Array, tol: float
    ) -> None:
        self.problem, self.multipliers, self.point = problem, multipliers, problem.point(x)
        self.scales, self.hessians = measure(problem, self.point, multipliers, size)
        self.normals, self.reduced = problem.normals(x), problem.reduced_field(x, multipliers)
        self.tol, usual = tol, precision(x.dtype).tol
        self.small = max(usual**0.5, 3 * tol)
        self.near = max(10 * usual, 2 * tol) * self.scales.magnitude
        touching = self.point.values >= -self.normals.map(jnp.abs).times(self.near)
        self.active = touching | problem.model.equality
        self._costs = problem.costs(x)

    def is_beaten_by(self, y: Array) -> Array:
        """Whether the player who gains most by moving alone to its part of y may do so.

        A gain counts if it is more than rounding and the residual explain.
        """
        problem, (x, field, _) = self.problem, self.point
        model, layout, limits = problem.model, problem.model.layout, precision(x.dtype)
        gain = self._costs - model.form.deviate(problem.env, y, x)[0]
        work = jnp.abs(y - x) * (self.scales.sensitivity + jnp.abs(field)) / problem.weights
        noise = 1e3 * limits.eps * jnp.abs(self._costs) + self.small * layout.to_blocks(work).sum(1)
        excess = jnp.where(jnp.isfinite(gain), gain / (noise + jnp.finfo(x.dtype).tiny), 0)
        player = jnp.argmax(excess).astype(jnp.int32)
        own = problem.restricted(jnp.zeros_like, problem.lower, problem.upper, player)
        z = jnp.where(layout.owner == player, y, x)
        miss = row_error(own, z, own.constraints(z), jnp.zeros(model.rows, bool), jnp.abs(z))
        return (excess[player] > 1) & (miss <= limits.tol)
