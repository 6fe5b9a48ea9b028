"""Whether a stationary point that is not plainly convex is a minimum for each player.

It is searched for a feasible direction of negative curvature, and for a lower cost along the
flattest directions, which catches x³ at 0.
"""

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.linalg import factorisations
from gnejax.linalg.precision import precision
from gnejax.linalg.projection import Polytope, project
from gnejax.linalg.rows import Rows
from gnejax.model.sparse import SparseProblem
from gnejax.optimality import sparse_cone
from gnejax.optimality.stationary import Stationary, first_found

_LENGTHS = (1e-1, 1e-2, 1e-3)  # Of the steps tried, against the size. The longest leaves soonest.


def way_down(at: Stationary, trust_curvature: Array | bool = True) -> Array:
    """A point to which some player would move, or NaN.

    It searches each player's critical cone: the feasible directions with no first-order cost.
    Without `trust_curvature`, only a lower cost counts.
    """
    problem, x, layout = at.problem, at.point.x, at.problem.model.layout
    flattest = sparse_cone.flattest if isinstance(problem, SparseProblem) else _dense_flattest
    steps, bends = flattest(at)

    def nearby(step: Array) -> Array:
        longest = layout.to_blocks(jnp.abs(step) / at.scales.size).max(1)[layout.owner]
        step = step / jnp.where(longest > 0, longest, 1)
        lengths = jnp.array(_LENGTHS, x.dtype)[:, None]
        return jnp.clip(x + lengths * step, problem.lower, problem.upper)

    cheaper = jax.lax.map(lambda step: first_found(jax.vmap(at.better)(nearby(step))), steps)
    # Along a curved constraint, a straight step shows no gain although there is one.
    which, player = jnp.divmod(jnp.argmin(bends), layout.players)
    concave = bends.min() < -max(100 * precision(x.dtype).tol ** 0.75, 3 * at.tol)
    down = jnp.where(layout.owner == player, nearby(steps[which])[0], x)
    return first_found(jnp.vstack([cheaper, jnp.where(concave & trust_curvature, down, jnp.nan)]))


def _dense_flattest(at: Stationary) -> tuple[Array, Array]:
    """Steps to try, one to a row, and each player's relative curvatures along them."""
    problem, scales, normals, dtype = at.problem, at.scales, at.normals, at.point.x.dtype
    layout, unit = problem.model.layout, jnp.sqrt(scales.metric)
    low = layout.to_blocks(jnp.where(at.held | at.at_lower, 0, -jnp.inf).astype(dtype))
    high = layout.to_blocks(jnp.where(at.held | at.at_upper, 0, jnp.inf).astype(dtype))
    own_rows = jnp.concatenate([normals.local, layout.to_blocks(normals.dense).swapaxes(0, 1)], 1)

    def per_player(values: Array) -> Array:
        local, dense = normals.split(values)
        return jnp.concatenate([local, jnp.broadcast_to(dense, (layout.players, len(dense)))], 1)

    share = (jnp.abs(own_rows) / layout.to_blocks(scales.force, 1)[:, None]).max(-1)
    firm = per_player(jnp.asarray(problem.model.equality))
    firm |= share * per_player(at.multipliers) > at.small
    units = layout.to_blocks(unit)
    own_rows = own_rows * per_player(at.active)[..., None] * units[:, None]
    hessians = at.local.hessian.values * units[:, None] * units[:, :, None]
    directions, bends = jax.vmap(_flattest)(hessians, own_rows, firm, low, high)
    return layout.from_blocks(directions.swapaxes(0, 1)) * unit, bends.T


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
