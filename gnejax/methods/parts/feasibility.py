"""Find a nearby feasible point, by Levenberg-Marquardt steps that keep to the bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.linalg.projection import Polytope, project
from gnejax.model.problem import Point, Problem
from gnejax.model.trees import choose
from gnejax.optimality.judge import magnitude, row_error, typical_size
from gnejax.optimality.status import Status

_WIDE = 30  # A box this many times a start's geometric mean is a limit, and no guide to the size.


class Prepared(NamedTuple):
    """A start that a method can use, if its status is `CONVERGED`."""

    point: Point
    size: Array  # The variables' typical magnitudes
    status: Array
    weights: Array  # If it is `INFEASIBLE`, the rows' multipliers at the least violation


def restore(
    problem: Problem, x: Array, metric: Array, size: Array, live: Array, margin: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """A point near x in the given metric that meets the rows, and whether one was found.

    The third result has the multipliers of the last step.
    Inequalities are met with `margin` to spare.
    """
    if not problem.model.rows:
        return x, jnp.array(True), jnp.zeros(0, x.dtype)
    limits, equality = precision(x.dtype), jnp.asarray(problem.model.equality)

    def values(x: Array) -> Array:
        return problem.constraints(x) + jnp.where(equality, 0, margin)

    def error(x: Array, g: Array) -> Array:
        return row_error(problem, problem.jacobian(x), g, equality, x, magnitude(x, size))

    def improve(carry: tuple) -> tuple:
        x, g, miss, damping, count, multipliers = carry
        rows = problem.jacobian(x)
        norms = rows.map(jnp.square).times(metric)
        norms = jnp.where(norms > 0, norms, 1)
        within = Polytope(rows, -g, equality, problem.lower - x, problem.upper - x)
        none = jnp.zeros_like
        d, mu = project(none(x), metric, within, none(g), jnp.abs(x), going(carry), damping * norms)
        y = arrive(problem, x, d)
        at_y = values(y)
        both = jnp.stack([g, at_y])
        before, after = (jnp.where(equality | ~(both < 0), both, 0) ** 2 / norms).sum(1)
        # Projecting on the linearised rows nears a convex set even when the violation rises.
        left = g + rows.times(d)
        solved = (jnp.where(equality | (left > 0), left, 0) ** 2 / norms).sum() < 1e-6 * before
        bold = solved & jnp.isfinite(after) & (count < 100) & (miss > 1e3 * limits.eps)
        better = bold | (after < (1 - 1e-6) * before)
        x, g = jnp.where(better, y, x), jnp.where(better, at_y, g)
        damping = jnp.where(better, damping * 1e-3, jnp.maximum(damping * 30, 1e-4))
        multipliers = jnp.where(better | (count == 0), mu, multipliers)
        return x, g, jnp.where(better, error(x, g), miss), damping, count + 1, multipliers

    def going(carry: tuple[Array, ...]) -> Array:
        _, _, miss, damping, count, _ = carry
        at_rounding = (miss < 1e3 * limits.eps) & (damping > 1e-5)
        return live & (miss > 8 * limits.eps) & ~at_rounding & (damping < 1e6) & (count < 200)

    g = values(x)
    carry = (x, g, error(x, g), jnp.asarray(1e-9, x.dtype), jnp.int32(0), jnp.zeros_like(g))
    x, _, miss, _, _, multipliers = jax.lax.while_loop(going, improve, carry)
    return x, miss <= limits.tol, multipliers


def arrive(problem: Problem, x: Array, step: Array) -> Array:
    """x + step, exactly on each bound that the step reaches to within rounding."""
    step_and_more = step * (1 + 4 * precision(x.dtype).eps)
    y = jnp.where(step_and_more <= problem.lower - x, problem.lower, x + step)
    y = jnp.where(step_and_more >= problem.upper - x, problem.upper, y)
    return jnp.clip(y, problem.lower, problem.upper)


def default_start(problem: Problem) -> Array:
    """A point inside the bounds. It is off centre, as a centre is often stationary by symmetry."""
    lower, upper = problem.lower, problem.upper
    edge = jnp.where(jnp.isfinite(lower), lower, jnp.where(jnp.isfinite(upper), upper, 0))
    inward = jnp.where(jnp.isfinite(upper), -0.47, 0.47) * jnp.where(edge == 0, 1, jnp.abs(edge))
    start = jnp.where(jnp.isfinite(upper - lower), 0.53 * lower + 0.47 * upper, edge + inward)
    if not problem.model.linear:
        return start
    # The middle of a very wide box is far from the answer, and would set the scale of all prices.
    usual = jnp.exp(jnp.log(jnp.where(start == 0, 1, jnp.abs(start))).mean())
    modest = jnp.clip(usual, lower + usual, upper - usual)
    return jnp.where(jnp.isfinite(upper - lower) & (upper - lower > _WIDE * usual), modest, start)


def keep_to_bounds(problem: Problem, x0: Array) -> Prepared:
    """As `repair`, for a method that needs no feasible start."""
    x = jnp.clip(x0, problem.lower, problem.upper)
    given, possible = is_possible(problem, x0)
    status = jnp.where(possible, int(Status.CONVERGED), int(Status.INFEASIBLE))
    status = jnp.where(given, status, int(Status.NON_FINITE)).astype(jnp.int32)
    point = problem.point(jnp.where(given, x, x0))
    return Prepared(point, typical_size(problem, x), status, jnp.zeros_like(point.values))


def is_possible(problem: Problem, x0: Array) -> tuple[Array, Array]:
    """Whether the start and the bounds are numbers, and whether the bounds also leave room."""
    given = jnp.isfinite(x0).all() & ~(jnp.isnan(problem.lower) | jnp.isnan(problem.upper)).any()
    return given, given & (problem.lower <= problem.upper).all()


def repair(problem: Problem, x0: Array) -> Prepared:
    """A feasible start where the costs are defined.

    The first try is the nearest feasible point in relative terms, and the second in the user's
    own units, since a start near zero says little about a variable's size.
    A cost may be undefined on the boundary, or a
    constraint flat at the start, so later tries keep a margin and then change signs.
    """
    lower, upper = problem.lower, problem.upper
    clipped = jnp.clip(x0, lower, upper)
    size = typical_size(problem, clipped)
    span = jnp.minimum(jnp.maximum(size, jnp.abs(x0 - clipped)), upper - lower)
    margins = jnp.array([0, 0, 1e-1, 1e-3, 1e-6, 1e-9, 1e-12, 1e-2, 1e-2], x0.dtype)
    signs = jnp.array([0, 0, 0, 0, 0, 0, 0, 1, -1], x0.dtype)

    def attempt(carry: tuple[Prepared, Array]) -> tuple[Prepared, Array]:
        best, count = carry
        margin, sign = margins[count], signs[count]
        low, high = lower + margin * span, upper - margin * span
        x = jnp.clip(jnp.where(sign == 0, x0, sign * size), low, high)
        spare = problem.jacobian(x).map(jnp.abs).times(margin * span)
        inner = problem.restricted(jnp.zeros_like, low, high)
        metric = jnp.where(count == 1, size.max(), size) ** 2
        x, feasible, weights = restore(inner, x, metric, size, going(carry), jnp.nan_to_num(spare))
        point = problem.point(x)
        feasible |= ~jnp.isfinite(point.values).all() & (count == 0)
        found = jnp.where(point.finite, int(Status.CONVERGED), int(Status.NON_FINITE))
        found = jnp.where(feasible, found, int(Status.INFEASIBLE)).astype(jnp.int32)
        keep = (count > 0) & (found == int(Status.INFEASIBLE))
        new = Prepared(point, size, found, weights)
        return choose(keep, best, new), count + 1

    given, possible = is_possible(problem, x0)

    def going(carry: tuple[Prepared, Array]) -> Array:
        best, count = carry
        return possible & (best.status != int(Status.CONVERGED)) & (count < len(margins))

    rows = jnp.zeros(problem.model.rows, x0.dtype)
    status = jnp.where(given, int(Status.INFEASIBLE), int(Status.NON_FINITE)).astype(jnp.int32)
    blank = Prepared(Point(x0, jnp.full_like(x0, jnp.nan), rows), size, status, rows)
    best, _ = jax.lax.while_loop(going, attempt, (blank, jnp.int32(0)))
    # A row with no slope at zero, as x² = 0, leaves a variable only near it, which is no size.
    vanished = magnitude(best.point.x, size) != jnp.abs(best.point.x)
    repaired = typical_size(problem, jnp.where(vanished, 0, best.point.x))
    return best._replace(size=jnp.where(vanished, jnp.minimum(size, repaired), repaired))
