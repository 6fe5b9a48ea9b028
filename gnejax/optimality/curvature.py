"""Whether a stationary point is a minimum for each player.

A quick test clears almost every point. The rest are searched for a feasible direction of
negative curvature, and for a lower cost along the flattest directions, which catches x³ at 0.
"""

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.model.problem import Problem
from gnejax.model.rows import Rows
from gnejax.optimality import factorisations
from gnejax.optimality.precision import precision
from gnejax.optimality.projection import Polytope, project
from gnejax.optimality.stationary import Stationary


def plainly_convex(problem: Problem, hessians: Array, steepest: Array, held: Array) -> Array:
    """Whether each own Hessian is positive definite on the variables that no bound holds.

    Curvature that has all but vanished since `steepest`, the most seen so far, does not count.
    """
    layout = problem.model.layout
    free = layout.to_blocks(~held, False)
    eye = jnp.eye(layout.width, dtype=hessians.dtype)
    shifted = hessians - 1e-5 * layout.to_blocks(steepest)[:, None] * eye
    shifted = jnp.where(free[:, None] & free[:, :, None], shifted, eye)

    # Elimination by hand: a LAPACK call would keep the solve from compiling as one CPU kernel.
    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, positive = carry
        pivot = rest[:, k, k]
        rest -= rest[:, :, k, None] * (rest[:, k] / pivot[:, None])[:, None]
        return rest, positive & (pivot > 0).all()

    return jax.lax.fori_loop(0, layout.width, eliminate, (shifted, jnp.array(True)))[1]


def some_player_can_improve(at: Stationary) -> Array:
    """Search each player's critical cone: the feasible directions with no first-order cost."""
    problem, x, scales, normals, small = at.problem, at.point.x, at.scales, at.normals, at.small
    layout, unit = problem.model.layout, jnp.sqrt(scales.metric)
    at_lower, at_upper = x - problem.lower <= at.near, problem.upper - x <= at.near
    held = (at_lower | at_upper) & (jnp.abs(at.reduced) > small * scales.force)
    low = layout.to_blocks(jnp.where(held | at_lower, 0, -jnp.inf).astype(x.dtype))
    high = layout.to_blocks(jnp.where(held | at_upper, 0, jnp.inf).astype(x.dtype))
    own_rows = jnp.concatenate([normals.local, layout.to_blocks(normals.dense).swapaxes(0, 1)], 1)

    def per_player(values: Array) -> Array:
        local, dense = normals.split(values)
        return jnp.concatenate([local, jnp.broadcast_to(dense, (layout.players, len(dense)))], 1)

    grip = (jnp.abs(own_rows) / layout.to_blocks(scales.force, 1)[:, None]).max(-1)
    firm = per_player(jnp.asarray(problem.model.equality))
    firm |= grip * per_player(at.multipliers) > small
    units = layout.to_blocks(unit)
    own_rows = own_rows * per_player(at.active)[..., None] * units[:, None]
    hessians = at.hessians * units[:, None] * units[:, :, None]
    directions, bends = jax.vmap(_flattest)(hessians, own_rows, firm, low, high)

    def probe(direction: Array) -> Array:
        step = layout.from_blocks(direction) * unit
        longest = layout.to_blocks(jnp.abs(step) / scales.size).max(1)[layout.owner]
        step = step / jnp.where(longest > 0, longest, 1)
        lengths = jnp.array([[1e-3], [1e-2], [1e-1]], x.dtype)
        nearby = jnp.clip(x + lengths * step, problem.lower, problem.upper)
        return jax.vmap(at.is_beaten_by)(nearby).any()

    concave = bends < -max(100 * precision(x.dtype).tol ** 0.75, 3 * at.tol)
    return concave.any() | jax.lax.map(probe, directions.swapaxes(0, 1)).any()


def _flattest(
    hessian: Array, rows: Array, firm: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Unit directions of least curvature in one player's cone, and their relative curvatures.

    Projected power iteration, from both signs of the lowest eigenvectors on the cone's span, and
    of a mix of all axes: xyz is flat along each one.
    """
    width, dtype = len(hessian), hessian.dtype
    movable = low < high
    hessian = jnp.where(movable[:, None] & movable, hessian, 0)
    hessian /= jnp.maximum(jnp.linalg.norm(hessian), 1e-3)
    rows = rows * movable
    rows /= jnp.maximum(jnp.linalg.norm(rows, axis=1, keepdims=True), jnp.finfo(dtype).tiny)
    span = jnp.diag(movable.astype(dtype))
    if len(rows):
        span -= factorisations.pinv(rows * firm[:, None]) @ (rows * firm[:, None])
    vectors = factorisations.eigenvectors(span @ hessian @ span + 2 * (jnp.eye(width) - span)).T[:4]
    room = jnp.zeros(len(rows), dtype)
    cone = Polytope(Rows(jnp.zeros((1, 0, width), dtype), rows), room, firm, low, high)
    ones = jnp.ones(width, dtype)

    def descend(_: Array, d: Array) -> Array:
        d, _ = project(d - 0.9 * hessian @ d, ones, cone, room, ones, jnp.array(True))
        length = jnp.linalg.norm(d)
        return jnp.where(length > 1e-4, d / length, 0)

    mix = span @ jnp.sqrt(jnp.arange(width, 2 * width, dtype=dtype) / (1.5 * width**2))
    starts = jnp.vstack([vectors, -vectors, mix, -mix])
    found = jax.vmap(lambda d: jax.lax.fori_loop(0, 25, descend, d))(starts)
    return found, jnp.einsum("si,ij,sj->s", found, hessian, found)
