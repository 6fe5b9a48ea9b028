"""Cone EGNE in scaled variables, with η adapted to the field: the first stage of `Auto`.

If a step s changes the reduced field by -y, the length sᵀy / yᵀy would have made it smallest. That
is the step of the η rule at η = 1 - sin ψ, where ψ is the angle between s and y: 1 for a field
that does not rotate, and the best η of the rotation game for one that does. Using that length for
the *next* step (Barzilai and Borwein's idea) needs one evaluation a step, and breaks the zigzag of
exact searches. The η rule at a loose bound remains as the safeguard.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.methods.base import Method, Move, View
from gnejax.methods.parts.path import Path, choose
from gnejax.model.problem import Point, Problem
from gnejax.optimality.judge import Scales, assess

_LOOSEST_ETA = 1.9


@dataclasses.dataclass(frozen=True)
class Spectral(Method):
    """Its memory is the step length, in units of each variable's inverse curvature."""

    patience = 60
    progress = 0.5
    scaled = True

    def init(self, problem: Problem, point: Point) -> Array:
        return jnp.ones((), point.x.dtype)

    def reach(self, memory: Array, scales: Scales) -> Array:
        return memory * scales.metric

    def step(self, problem: Problem, memory: Array, view: View) -> Move:
        metric, direction = view.scales.metric, view.found.direction
        path = Path(problem, view, direction, metric, view.found.multipliers)
        tangent = path.landing_face()
        before = tangent(view.point)
        extent = (direction**2 / metric).sum()

        def probe(carry: tuple) -> tuple:
            length, _, _, _, count = carry
            point = path.at(length)
            after, along = tangent(point), path.along(point)
            turned = along < (1 - _LOOSEST_ETA) * jnp.sqrt(extent * (after @ after))
            fine = jnp.isfinite(along) & ~(turned & (along < -0.9 * path.rise))
            shorter = jnp.clip(jnp.nan_to_num(path.rise / (path.rise - along), nan=0.3), 0.01, 0.5)
            length = jnp.where(fine, length, length * shorter)
            return length, choose(fine, point, view.point), after, ~fine & (count < 40), count + 1

        first, spent = self.first_length(path)
        carry = (first, view.point, before, view.live, jnp.int32(0))
        length, point, after, _, count = jax.lax.while_loop(lambda c: c[3], probe, carry)
        s, y = length * direction / jnp.sqrt(metric), before - after
        best = jnp.where(s @ y > 0, (s @ y) / (y @ y), 4 * length * memory)
        settled, point, extra = path.settle(length, point)
        best = jnp.minimum(best, jnp.where(settled < length, settled, 100) * memory)
        return Move(point, jnp.clip(best, 1e-12, 1e12), spent + count + extra)

    def first_length(self, path: Path) -> tuple[Array, Array]:
        """The first trial, and the evaluations spent on choosing it."""
        return jnp.minimum(1, path.horizon()), jnp.int32(0)


def descend(
    problem: Problem, x: Array, memory: tuple[Array, Array], view: View, accuracy: Array
) -> tuple[Array, tuple[Array, Array], Array]:
    """Solve an inner problem from a feasible x, until its residual is below `accuracy`.

    `memory` is the step length and the multipliers, carried from one inner solve to the next.
    Returns the answer, the memory and the evaluations.
    """
    method, scales = Spectral(), view.scales

    def iterate(carry: tuple) -> tuple:
        point, (length, guess), spent, going, count = carry
        found = assess(problem, point, scales, method.reach(length, scales), guess, going)
        going &= (found.residual > accuracy) & (count < 200)
        move = method.step(problem, length, View(point, scales, found, going))
        memory = (jnp.where(going, move.memory, length), found.multipliers)
        point = choose(going, move.point, point)
        return point, memory, spent + move.evaluations, going, count + 1

    carry = (problem.point(x), memory, jnp.int32(1), view.live, jnp.int32(0))
    point, (length, guess), spent, _, _ = jax.lax.while_loop(lambda c: c[3], iterate, carry)
    return point.x, (jnp.clip(length, 1e-2, 1e2), guess), spent


def inner_accuracy(view: View) -> Array:
    """Inner solves are a hundred times more accurate than the outer iterate, and no more."""
    floor = 30 * jnp.finfo(view.point.x.dtype).eps
    return jnp.maximum(1e-2 * jnp.minimum(view.found.residual, 1e-1), floor)
