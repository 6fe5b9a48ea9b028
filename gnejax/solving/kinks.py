"""Move between a game with kinks and its lifted form, which is smooth."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.linalg.sparse import collect, take
from gnejax.model.lifting import Lifted
from gnejax.model.problem import Data, Problem
from gnejax.model.sparse import SparseProblem
from gnejax.optimality.roughness import distance_to_kinks
from gnejax.optimality.solution import Kinks, Outcome
from gnejax.optimality.status import Status
from gnejax.solving.sensitivity import Face

# Off the point by this power of the tolerance, a wrong side costs far more than it does at a kink,
# and the same as it does at a jump.
_OFFSET, _GROWTH = 0.5, 10.0
_ROUNDINGS = 1e3  # In a cost


def touched(problem: Problem, outcome: Outcome, tol: float) -> Array:
    """The kinks that the point lies on, as nearly as a solve to `tol` can tell."""
    return distance_to_kinks(problem, outcome.x, outcome.size) < 100 * max(
        tol, precision(outcome.x.dtype).tol
    )


def with_natural_sides(problem: Problem, outcome: Outcome, tol: float) -> Outcome:
    """The outcome of the game as written, with the sides that JAX's derivatives took."""
    form, converged = problem.model.form, outcome.status == int(Status.CONVERGED)
    if any(function.roughness.opaque for function in form.rough):
        outcome = outcome._replace(suspect=outcome.suspect | converged)
    if not form.sides:
        return outcome
    _, sides = form.switches(problem.env, outcome.x)
    suspect = outcome.suspect | (converged & touched(problem, outcome, tol).any())
    return outcome._replace(suspect=suspect, kinks=Kinks(sides, jnp.zeros(form.sides, bool)))


def lifted_outcome(outcome: Outcome, sides: Array) -> Outcome:
    size = jnp.append(outcome.size, jnp.ones_like(sides))
    return outcome._replace(x=jnp.append(outcome.x, sides), size=size, kinks=None)


def sides_are_exact(problem: Problem, x: Array, size: Array, sides: Array) -> Array:
    """Whether the costs and rows with these sides are the game's own, as at a jump they are not."""
    model, limits = problem.model, precision(x.dtype)

    def values(x: Array, sides: Array | None) -> Array:
        env = problem.env._replace(sides=sides)
        return jnp.append(model.form.deviate(env, x, x)[0], model.constraints(env, x))

    offsets = np.random.default_rng(0).uniform(-1, 1, (2, len(x))).astype(x.dtype)
    points = x + limits.tol**_OFFSET * size * np.vstack([0 * offsets[0], offsets, -offsets])
    true, sided = jax.vmap(lambda x: (values(x, None), values(x, sides)))(points)
    miss = jnp.abs(true - sided)
    allowed = jnp.nan_to_num(miss[1:]).max(0) / _GROWTH + _ROUNDINGS * limits.eps * jnp.abs(true[0])
    return (miss[0] <= allowed).all()


def concave_kinks(model: Lifted, data: Data, outcome: Outcome) -> Array:
    """The kinks at which raising the side pushes x towards that side, and not back.

    `outcome` is lifted. If the coupling is not stored, none are found.
    """
    problem, first = SparseProblem(model, data), model.real.layout.size
    slope = problem.linearise(outcome.x, outcome.multipliers).slope
    if slope is None:
        return jnp.zeros(model.layout.size - first, bool)
    rows, columns = slope.pattern.rows.astype(np.int64), slope.pattern.columns.astype(np.int64)
    pushes = np.flatnonzero((rows < first) & (columns >= first))
    keys, mirrors = (
        a * model.layout.size + b for a, b in ((rows, columns), (columns[pushes], rows[pushes]))
    )
    _, push, pull = np.intersect1d(mirrors, keys, return_indices=True)
    push = pushes[push]
    loops = (
        take(slope.values, push) * take(slope.values, pull) * take(outcome.size, rows[push]) ** 2
    )
    return collect(loops, columns[push] - first, model.layout.size - first) > 0


def with_settled_sides(model: Lifted, face: Face) -> Face:
    """Hold each side that is 0 or 1, or that moves no free variable, so that x leaves its kink."""
    is_side = np.arange(model.layout.size) >= model.real.layout.size
    clear = precision(face.x.dtype).tol ** 0.5
    settled = jnp.minimum(face.x, 1 - face.x) < clear
    if face.local.slope is not None:
        felt = jnp.where(face.free & ~is_side & (face.force > 0), 1 / face.force, 0)
        felt = jnp.where(model.coupled, jnp.inf, face.local.slope.map(jnp.abs).combine(felt))
        settled |= felt < clear
    settled &= is_side & face.free
    return face._replace(
        at_lower=face.at_lower | (settled & (face.x < 0.5)),
        at_upper=face.at_upper | (settled & (face.x >= 0.5)),
        inward=jnp.where(is_side, 0, face.inward),
    )
