"""Whether a point on a plateau is an equilibrium.

Where a force has underflowed or saturated, as in the tail of a logit demand, every derivative is
zero and no local test can tell the point from a minimum. So the variables that feel nothing are
moved along a ladder of distances, towards zero and away from it. The point is refuted if a rung is
cheaper, or if the force at the plateau's edge was lost to rounding and the way ahead is clear.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.model.problem import Problem
from gnejax.optimality.precision import precision
from gnejax.optimality.stationary import Stationary

# In units of the distance to zero, which the rungs crowd around as they do around the point.
_LADDER = np.concatenate(
    [
        4.0 ** np.arange(-5, -1),
        np.arange(1, 8) / 8,
        1 - 4.0 ** -np.arange(2, 16),
        [1],
        1 + 4.0 ** np.arange(-5, 11),
    ]
)


def numb_variables(at: Stationary) -> Array:
    """The movable variables on which no force acts, and none would after a small move."""
    problem, scales = at.problem, at.scales
    felt = scales.sensitivity + jnp.abs(at.point.field) + jnp.abs(at.reduced)
    felt += problem.model.layout.from_blocks(jnp.abs(at.hessians).sum(-1)) * scales.size
    return (felt < precision(felt.dtype).faint) & (problem.lower < problem.upper)


def survey(at: Stationary) -> tuple[Array, Array]:
    """Whether some player can do better, and whether its cost falls without end."""
    problem, x, numb = at.problem, at.point.x, numb_variables(at)
    ways = jnp.where(x > 0, -1, 1).astype(x.dtype) * jnp.array([[1], [-1]], x.dtype)

    def walk(way: Array) -> tuple[Array, Array, Array, Array]:
        room = jnp.where(way > 0, problem.upper - x, x - problem.lower)
        unit = jnp.minimum(jnp.where(way * x < 0, jnp.abs(x), at.scales.size), room) * numb

        def rung(found: tuple[Array, ...], share: Array) -> tuple[tuple[Array, ...], None]:
            cheaper, edge, strongest = found
            distance = jnp.minimum(share * unit, room)
            force = jnp.abs(_slope(problem, x, way * distance))
            cheaper |= at.is_beaten_by(jnp.clip(x + way * distance, problem.lower, problem.upper))
            edge = jnp.where((edge == 0) & (force > 0), distance, edge)
            return (cheaper, edge, jnp.maximum(jnp.nan_to_num(force, posinf=0), strongest)), None

        nothing: tuple[Array, ...] = (jnp.array(False), jnp.zeros_like(x), jnp.zeros_like(x))
        (cheaper, edge, strongest), _ = jax.lax.scan(rung, nothing, jnp.asarray(_LADDER, x.dtype))
        walled = (edge > 0) & (edge < 2 * _LADDER[0] * unit)
        clear = ~walled & (room > at.near) & ~_blocked(at, way)
        endless = (edge == 0) & jnp.isinf(room)
        return cheaper, _fades(problem, x, way * edge, strongest), clear, endless

    cheaper, fades, clear, endless = jax.lax.map(walk, ways)
    sliding = numb & fades[::-1] & clear
    return cheaper.any() | sliding.any(), (sliding & endless).any()


def _slope(problem: Problem, x: Array, move: Array) -> Array:
    y = jnp.clip(x + move, problem.lower, problem.upper)
    return problem.model.form.deviate(problem.env, y, x)[1]


def _blocked(at: Stationary, way: Array) -> Array:
    """Whether an active row stops each variable from moving that way alone."""
    equality, signs = at.problem.model.equality, at.normals.map(jnp.sign)
    sided = (at.active & ~equality).astype(way.dtype)
    return signs.map(jnp.abs).combine(at.active.astype(way.dtype)) + way * signs.combine(sided) > 0


def _fades(problem: Problem, x: Array, edge: Array, strongest: Array) -> Array:
    """Whether the force at x + edge pushes towards x, and on the way is lost to rounding.

    A cost that truly becomes flat does so at a kink, from a force that is not small, or as a power
    of the distance. A lost force is negligible and nearly level just before it reads zero.
    """
    limits = precision(x.dtype)

    def push(move: Array) -> Array:
        return jnp.sign(edge) * _slope(problem, x, move)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        flat, sloping = bracket
        middle = (flat + sloping) / 2
        felt = jnp.abs(push(middle)) > 0
        return jnp.where(felt, flat, middle), jnp.where(felt, middle, sloping)

    _, end = jax.lax.fori_loop(0, jnp.finfo(x.dtype).nmant, halve, (jnp.zeros_like(x), edge))
    width = jnp.sign(edge) * limits.eps**0.6 * (jnp.abs(x) + jnp.abs(edge))
    last, before = jax.lax.map(push, jnp.stack([end + width, end + 4 * width]))
    level = (before < 1.5 * last) & (last < 1e3 * limits.eps * strongest)
    return (last > 0) & (level | (last < limits.faint))
