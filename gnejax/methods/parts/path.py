"""The ray x + α d that a first-order step follows, and the field along it.

On a boundary the field points mostly outward, so its angle with d says little. The turn is
therefore measured on the reduced field: F less its part normal to the active constraints.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.methods.base import View
from gnejax.methods.parts.face import Face
from gnejax.methods.parts.feasibility import arrive, restore
from gnejax.model.problem import Point, Problem
from gnejax.model.trees import choose


class Path:
    """A ray from the view's point, with lengths measured in `metric`.

    Attributes:
        on: The rows that the point lies on and presses against.
        held: Their multipliers, and 0 for the other rows.
        rise: The reduced field's component along the direction, at the start.
    """

    def __init__(
        self, problem: Problem, view: View, direction: Array, metric: Array, multipliers: Array
    ) -> None:
        self.problem, self.view, self.direction, self.metric = problem, view, direction, metric
        x, _, values = view.point
        self.rows = problem.normals(x)
        self.rounding = precision(x.dtype).eps * self.rows.map(jnp.abs).times(jnp.abs(x))
        equality = jnp.asarray(problem.model.equality)
        self.pressed = equality | (multipliers > 0)
        self.on = equality | (self.pressed & (values >= -300 * self.rounding))
        self.multipliers, self.held = multipliers, jnp.where(self.on, multipliers, 0)
        self.rise = self.along(view.point)

    def at(self, length: Array) -> Point:
        return self.problem.point(arrive(self.problem, self.view.point.x, length * self.direction))

    def along(self, point: Point) -> Array:
        return slope(self.problem, point, self.direction, self.held)

    def face(self, free: Array, rows: Array) -> Face:
        return Face(self.problem, self.rows, self.metric, free, rows)

    def landing_face(self) -> Face:
        """The face on which the whole direction ends."""
        x, d = self.view.point.x, self.direction
        return self.face((d > self.problem.lower - x) & (d < self.problem.upper - x), self.pressed)

    def tangent(self, face: Face) -> Callable[[Point], Array]:
        """A point's field, projected on a face, in unit measure."""
        return lambda point: face.tangent(face.reduce(point, self.multipliers)[0])

    def horizon(self) -> Array:
        """A cap on the growth of one step, so that an unbounded game cannot overflow."""
        return 1e4 / (jnp.abs(self.direction) / self.view.scales.size).max()

    def limit(self) -> Array:
        """The length at which the ray meets a bound or an affine row."""
        (x, _, values), d = self.view.point, self.direction
        gap = jnp.where(d > 0, self.problem.upper, self.problem.lower) - x
        rate = self.rows.times(d)
        ahead = self.problem.model.affine & ~self.on & (rate > 0)
        room = jnp.maximum(-values, 0) + self.rounding
        rows = jnp.where(ahead, room / rate, jnp.inf).min(initial=jnp.inf)
        return jnp.minimum(jnp.where(d != 0, gap / d, jnp.inf).min(), rows)

    def cone_limit(self) -> Array:
        """`limit` for a projected step, which is feasible up to length 1.

        A longer step multiplies the rounding error of the rows that it runs along.
        """
        most = jnp.where(self.on.any(), 4 if self.problem.model.curved else 100, jnp.inf)
        return jnp.minimum(jnp.clip(self.limit(), 1, most), self.horizon())

    def settle(self, length: Array, point: Point) -> tuple[Array, Point, Array]:
        """Return to the curved rows that a straight step leaves, shortening it until that works.

        Returns the length, the feasible point and the evaluations spent.
        """
        if not self.problem.model.curved:
            return length, point, jnp.int32(0)
        problem, (start, scales, _, live, _) = self.problem, self.view

        def attempt(carry: tuple) -> tuple:
            length, _, going, count = carry
            y = arrive(problem, start.x, length * self.direction)
            z, feasible, _ = restore(problem, y, self.metric, scales.size, going)
            back, forth = (((a - b) ** 2 / self.metric).sum() for a, b in ((z, y), (y, start.x)))
            settled = problem.point(z)
            good = feasible & settled.finite & ((back <= forth) | (count > 3))
            settled = choose(good, settled, start)
            return jnp.where(good, length, length / 4), settled, ~good & (count < 20), count + 1

        carry = (length, start, live, jnp.int32(0))
        length, point, _, count = jax.lax.while_loop(lambda c: c[2], attempt, carry)
        return length, point, count


def slope(problem: Problem, point: Point, direction: Array, multipliers: Array) -> Array:
    """The reduced field's component along a direction. NaN where the game is undefined."""
    reduced = point.field - problem.normals(point.x).combine(multipliers)
    return jnp.where(point.finite, (direction * reduced).sum(), jnp.nan)
