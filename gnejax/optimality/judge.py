"""The one judge: a KKT residual that does not depend on units.

Each condition's error is divided by how much a relative change in x would move it. With
r = F - Nᵀμ, entry i of the stationarity error is |r_i| / Σ_j |∂r_i/∂x_j| |x_j|, and row k's error
is g_k / Σ_j |∂g_k/∂x_j| |x_j|. The residual is the largest of these. Any μ of the right signs
makes it a valid certificate, so it does not matter which method proposed the point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.model.problem import Point, Problem
from gnejax.optimality.precision import precision
from gnejax.optimality.projection import Polytope, project


class Scales(NamedTuple):
    """The units of a problem near one point, one entry per variable."""

    size: Array  # A typical magnitude, never zero
    magnitude: Array  # |x|, raised where x counts as zero
    sensitivity: Array  # How much r changes when x changes by `magnitude`
    force: Array  # |F|, plus how much r changes when x changes by `size`
    metric: Array  # 1 / own curvature: turns a force into a step


class Assessment(NamedTuple):
    """The judge's findings at a point."""

    direction: Array  # reach * F, projected on the bounds and the linearised rows
    multipliers: Array
    residual: Array
    error: Array  # The absolute stationarity error of each variable


def ratio(top: Array, bottom: Array) -> Array:
    """A quotient in which 0/0 is 0."""
    return jnp.where(top == 0, 0, top / bottom)


def typical_size(problem: Problem, x: Array) -> Array:
    """|x|; where that is zero, the width of the bounds, or the other variables' size, or 1."""
    width, largest = problem.upper - problem.lower, jnp.abs(x).max()
    other = jnp.where(largest > 0, largest, 1)
    return jnp.where(x != 0, jnp.abs(x), jnp.where((width > 0) & (width < jnp.inf), width, other))


def magnitude(problem: Problem, x: Array, size: Array) -> Array:
    """|x|. Zero has no relative error, so a free variable at zero is judged against `size`."""
    limits = precision(x.dtype)
    zero = limits.zero * jnp.minimum(size, limits.zero_cap)
    free = (x > problem.lower) & (x < problem.upper)
    return jnp.where(free & (jnp.abs(x) <= zero), zero / limits.tol, jnp.abs(x))


def measure(
    problem: Problem, point: Point, multipliers: Array, size: Array
) -> tuple[Scales, Array]:
    """The scales at a point, and the players' own Hessians. `size` is the largest |x| so far.

    Sums over other players' variables come from two probes. These can only underestimate, which
    makes the judge stricter.
    """
    layout, x = problem.model.layout, point.x
    size = jnp.maximum(size, jnp.abs(x))
    # A variable that an active row sets is known no better than that row's rounding.
    entries = problem.normals(x).map(jnp.abs)
    extent = problem.jacobian(x).map(jnp.abs).times(jnp.abs(x))
    grip = entries.combine(jnp.where((multipliers != 0) & (extent > 0), 1 / extent, 0))
    limits = precision(x.dtype)
    blur = jnp.where(grip > 0, 50 * limits.eps / grip, 0)
    small = magnitude(problem, x, jnp.maximum(size, blur / limits.zero))
    hessians = _finite(problem.own_hessians(x, multipliers))
    probes = np.random.default_rng(0).uniform(0.5, 1, (2, layout.size)).astype(x.dtype)
    probes[1] *= np.random.default_rng(1).choice([-1, 1], layout.size)
    both = jnp.stack([small, size])

    def change(along: Array) -> Array:
        return jax.jvp(lambda x: problem.reduced_field(x, multipliers), (x,), (along,))[1]

    probed = jax.vmap(change)((both[:, None] * probes).reshape(4, -1))
    own = layout.from_blocks((jnp.abs(hessians) * layout.to_blocks(both)[:, :, None]).sum(-1))
    near, wide = jnp.maximum(jnp.abs(_finite(probed)).reshape(2, 2, -1).max(1), own)
    force = wide + jnp.abs(point.field)
    work = (force * size).max()
    force = jnp.where(force > 0, force, jnp.where(work > 0, work, 1) / size)
    curvature = jnp.abs(layout.from_blocks(jnp.diagonal(hessians, axis1=1, axis2=2)))
    curved = (curvature * size > 1e-6 * wide) & (curvature * size > 1e-12 * force)
    metric = jnp.where(curved, 1 / curvature, size / force)
    return Scales(size, small, near, force, metric), hessians


def polytope(problem: Problem, x: Array, values: Array) -> Polytope:
    """The steps that each player may take from x, to first order."""
    equality = jnp.asarray(problem.model.equality)
    return Polytope(problem.normals(x), -values, equality, problem.lower - x, problem.upper - x)


def row_error(problem: Problem, x: Array, values: Array, held: Array, small: Array) -> Array:
    """The largest relative violation of a row. Those `held` must be met exactly."""
    miss = jnp.where(problem.model.equality | held, jnp.abs(values), jnp.maximum(values, 0))
    return ratio(miss, problem.jacobian(x).map(jnp.abs).times(small)).max(initial=0)


def assess(
    problem: Problem, point: Point, scales: Scales, reach: Array, guess: Array, live: Array
) -> Assessment:
    """Find multipliers by projecting the step `reach * F`, and the residual that they give."""
    x, field, values = point
    within = polytope(problem, x, values)
    direction, mu = project(reach * field, reach, within, guess, jnp.abs(x), live)
    reduced = field - within.rows.combine(mu)
    gap = jnp.where(reduced > 0, within.high, -within.low)
    terms = jnp.abs(field) + within.rows.map(jnp.abs).combine(jnp.abs(mu))
    scale = scales.sensitivity + precision(x.dtype).cancellation * terms
    error = jnp.where(gap > 0, jnp.abs(reduced), 0)
    stationarity = jnp.minimum(ratio(error, scale), ratio(gap, scales.magnitude))
    residual = jnp.maximum(
        stationarity.max(), row_error(problem, x, values, mu > 0, scales.magnitude)
    )
    sound = point.finite & jnp.isfinite(reduced).all()
    error = jnp.minimum(error, gap / scales.size * scales.force)
    return Assessment(direction, mu, jnp.where(sound, residual, jnp.nan), error)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
