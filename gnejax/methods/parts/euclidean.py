"""What EGNE and Rosen share: the cone direction in the user's units, and a remembered step."""

import jax.numpy as jnp
from jax import Array

from gnejax.methods.base import Method, Move, View
from gnejax.methods.parts.path import Path
from gnejax.model.problem import Point, Problem
from gnejax.optimality.judge import Scales


class Euclidean(Method):
    """A method that follows F in the user's own units. It remembers its last step over |F|."""

    def init(self, problem: Problem, point: Point) -> Array:
        return jnp.zeros((), point.x.dtype)

    def reach(self, memory: Array, scales: Scales) -> Array:
        first = jnp.minimum(scales.metric, scales.size / scales.force).min()
        return jnp.where(memory > 0, memory, first) * jnp.ones_like(scales.metric)

    def cone_path(self, problem: Problem, memory: Array, view: View) -> Path:
        """Along F projected on the constraints that the last step's length would reach."""
        reach = self.reach(memory, view.scales)
        return Path(problem, view, view.found.direction, reach, view.found.multipliers)

    def finish(self, path: Path, length: Array, point: Point, count: Array) -> Move:
        """Make the step feasible, and remember its length."""
        length, point, extra = path.settle(length, point)
        return Move(point, path.metric[0] * jnp.maximum(length, 1e-3) * (length > 0), count + extra)
