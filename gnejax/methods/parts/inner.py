"""The inner solves of `Relaxation` and `BestResponse`, by spectral steps."""

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.methods.base import View
from gnejax.methods.parts.spectral import Spectral
from gnejax.model.problem import Problem
from gnejax.model.trees import choose
from gnejax.optimality.judge import assess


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
