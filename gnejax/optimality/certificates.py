"""The evidence for `INFEASIBLE` and `DIVERGED`, which are claims about the game.

Take a direction d that the bounds allow for ever, and weights y on the rows, not negative on an
inequality. Every equilibrium has

    ψ(x, μ) = dᵀ(Nᵀμ - F(x)) - yᵀg(x) ≥ 0.

If ψ is affine, and negative for all x within the bounds and all μ of the right signs, there is none
(Farkas's lemma). With d = 0 no point is even feasible. A method's last iterate suggests d and y.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.linalg.precision import finite, precision
from gnejax.model.problem import Linearisation, Point, Problem
from gnejax.model.sparse import SparseProblem
from gnejax.optimality.judge import infeasibility
from gnejax.optimality.witness import Witness

# An iterate is a certificate plus noise. Entries below each of these shares of the largest are
# dropped in turn, so the first certificate that holds is also the shortest.
_CUTS = (1e-2, 1e-4, 1e-7, 1e-10, 0.0)
_BALANCED = 1e-2  # What a local finding leaves of a slope against its terms, or of a bound's slack
_SUPPORT_CUT = 1  # Which of those is taken where only one can be


class Finding(NamedTuple):
    """`holds` is false if the claim has no evidence, whether proof or local."""

    holds: Array
    witness: Witness


class _Affine(NamedTuple):
    """A function of x, with the sizes of the terms in its value and in its slope."""

    value: Array  # At `_origin`
    slope: Array
    value_terms: Array
    slope_terms: Array


def conflict(problem: Problem, x: Array, multipliers: Array, size: Array) -> Finding:
    """Examine a point of least violation, and the multipliers of its rows.

    If a curved row takes part, the only evidence is that the search came to rest there.
    """
    model, jacobian = problem.model, problem.jacobian(x)
    entries, values = jacobian.map(jnp.abs), problem.constraints(x)
    y = finite(jnp.where(model.equality, multipliers, jnp.maximum(multipliers, 0)))
    shares = jnp.abs(y) * (entries.times(size) + jnp.abs(values))
    candidates = _cut(y, finite(shares))
    at_origin = problem.constraints(_origin(problem))

    tol = precision(x.dtype).tol

    def proves(y: Array) -> Array:
        return _is_always_negative(problem, _weighted_rows(jacobian, at_origin, y))

    affine = jnp.where(model.affine, candidates, 0)
    proofs = jax.vmap(proves)(affine)
    y = jnp.where(proofs.any(), affine[jnp.argmax(proofs)], candidates[_SUPPORT_CUT])
    push, terms = jacobian.combine(y), entries.combine(jnp.abs(y))
    pressed = jnp.abs(push) > jnp.where(proofs.any(), tol, _BALANCED) * terms
    # A proof holds anywhere, but a local finding rests only on the bounds that the point is on.
    reach = jnp.where(proofs.any(), jnp.inf, _BALANCED * size)
    lower = pressed & (push > 0) & (x - problem.lower < reach)
    upper = pressed & (push < 0) & (problem.upper - x < reach)

    # Near the origin x y = 0 is never met to a relative tolerance, but that is no conflict.
    misses = jnp.where(model.equality, jnp.abs(values), values)
    local = ((y != 0) & ~model.affine).any() & (misses > tol * entries.times(size)).any()
    crossed = problem.lower > problem.upper
    found = Witness.of(proofs.any(), model.as_written(y != 0), lower, upper)
    plain = Witness.of(crossed.any(), jnp.zeros(model.written_rows, bool), crossed, crossed)
    holds = crossed.any() | proofs.any() | local
    return Finding(holds, Witness(jnp.where(crossed.any(), plain.flags, found.flags)))


def escape(
    problem: Problem, point: Point, multipliers: Array, start: Array, size: Array
) -> Finding:
    """Examine the far point that iterates reached from `start`, where variables had this `size`.

    In an affine game that may prove that there is no equilibrium. Otherwise the evidence is a
    feasible ray along which the field still pushes at that point.
    """
    model, (x, field, _), tol = problem.model, point, precision(size.dtype).tol
    jacobian, away = problem.jacobian(x), finite(x - start)
    away = jnp.where(jnp.isinf(jnp.where(away > 0, problem.upper, problem.lower)), away, 0)
    rays = _cut(away, jnp.abs(away) / size)

    def pushes(d: Array) -> Array:
        stays = _keeps_rows(model.equality, jacobian, d, tol**0.5) | ~model.affine
        return stays.all() & (field @ d > tol**0.5 * jnp.abs(field) @ jnp.abs(d))

    feasible = infeasibility(problem, point, size, jacobian) <= tol**0.5
    local = jax.vmap(pushes)(rays) & feasible
    proved, d = jnp.array(False), rays[jnp.argmax(local)]
    if model.linear and isinstance(problem, SparseProblem) and problem.structure.slope.whole:
        proved, ray = _no_equilibrium(problem, rays[_SUPPORT_CUT], multipliers, size)
        d = jnp.where(proved, ray, d)
    witness = Witness.of(proved, jnp.zeros(model.written_rows, bool), d < 0, d > 0)
    return Finding(proved | local.any(), witness)


def _no_equilibrium(
    problem: SparseProblem, d: Array, multipliers: Array, size: Array
) -> tuple[Array, Array]:
    """Whether there is a certificate near this direction and these weights, and its direction."""
    model, origin, tol = problem.model, _origin(problem), precision(size.dtype).tol
    local = problem.linearise(origin, jnp.zeros_like(multipliers))
    gradients, at_origin = jnp.split(problem.gradients_and_rows(origin), [len(d)])
    d, y = _sharpened(problem, local, d, finite(multipliers), size)
    d = jnp.where(jnp.isinf(jnp.where(d > 0, problem.upper, problem.lower)), d, 0)
    y = jnp.where(model.equality, y, jnp.maximum(y, 0))

    def proves(d: Array, y: Array) -> Array:
        rows = _weighted_rows(local.jacobian, at_origin, y)
        psi = _Affine(
            value=rows.value + d @ gradients,
            slope=rows.slope + local.slope.combine(d),
            value_terms=rows.value_terms + jnp.abs(d) @ jnp.abs(gradients),
            slope_terms=rows.slope_terms + local.slope.map(jnp.abs).combine(jnp.abs(d)),
        )
        stays = _keeps_rows(model.equality, local.normals, d, tol).all()
        return stays & (d != 0).any() & _is_always_negative(problem, psi)

    rays = _cut(d, jnp.abs(d) / size)
    weights = _cut(y, jnp.abs(y) * local.jacobian.map(jnp.abs).times(size))
    # The multipliers grow with x only if the players push each other along the ray.
    rays, weights = jnp.vstack([rays, rays]), jnp.vstack([jnp.zeros_like(weights), weights])
    proofs = jax.vmap(proves)(rays, weights)
    return proofs.any(), rays[jnp.argmax(proofs)]


def _sharpened(
    problem: SparseProblem, local: Linearisation, d: Array, y: Array, size: Array
) -> tuple[Array, Array]:
    """The nearest null vector of the KKT matrix, with the bounds and rows that d leaves set free.

    An iterate also holds a finite part, which spoils its last digits as a direction.
    """
    limits, entries = precision(d.dtype), local.normals.map(jnp.abs)
    leaves = local.normals.times(d) < -_CUTS[_SUPPORT_CUT] * entries.times(jnp.abs(d))
    on = problem.model.equality | ~leaves
    free = (d != 0) | (jnp.isinf(problem.lower) & jnp.isinf(problem.upper))
    length, y = size * (jnp.abs(d) / size).max(), jnp.where(on, y, 0)
    terms = local.slope.map(jnp.abs).times(jnp.where(free, length, 0)) + entries.combine(jnp.abs(y))
    work = jnp.where(free, terms * length, 0).max()
    stiffness = (terms + jnp.where(work > 0, work, 1) / length) / length
    metric = jnp.where(free, 1 / stiffness, 0)
    ridge = limits.ridge * local.normals.map(jnp.square).times(metric)
    solver = problem.kkt_solver(
        local, d, y, shift=limits.ridge * stiffness, ridge=ridge, metric=metric, on=on
    )
    top = jnp.where(free, local.slope.times(d) + local.normals.combine(y), 0)
    bottom = jnp.where(on & (ridge > 0), local.jacobian.times(d), 0)
    excess, _ = solver.solve(jnp.concatenate([top, bottom]), limits.tol)
    return d - excess[: len(d)], y - excess[len(d) :]


def _origin(problem: Problem) -> Array:
    """Where an affine function's value is read with the least cancellation."""
    return jnp.clip(0, problem.lower, problem.upper)


def _cut(vector: Array, shares: Array) -> Array:
    """A copy for each of the cuts."""
    least = np.array(_CUTS, vector.dtype)[:, None] * shares.max(initial=0)
    return jnp.where(shares >= least, vector, 0)


def _weighted_rows(jacobian: Any, at_origin: Array, y: Array) -> _Affine:
    """-yᵀg."""
    weighted = jnp.where(y != 0, y * at_origin, 0)
    return _Affine(
        value=-weighted.sum(),
        slope=-jacobian.combine(y),
        value_terms=jnp.abs(weighted).sum(),
        slope_terms=jacobian.map(jnp.abs).combine(jnp.abs(y)),
    )


def _is_always_negative(problem: Problem, function: _Affine) -> Array:
    """Within the bounds. A slope counts as zero if its terms cancel to the default tolerance."""
    origin, tol = _origin(problem), precision(function.value.dtype).tol
    level = jnp.abs(function.slope) <= tol * function.slope_terms
    highest = jnp.where(level, origin, jnp.where(function.slope > 0, problem.upper, problem.lower))
    most = function.value + function.slope @ (highest - origin)
    return most < -tol * (function.value_terms + function.slope_terms @ jnp.abs(highest))


def _keeps_rows(equality: np.ndarray, rows: Any, d: Array, tol: float) -> Array:
    """For each linearised row, whether a point that meets it still does far along d."""
    rate = rows.times(d)
    return jnp.where(equality, jnp.abs(rate), rate) <= tol * rows.map(jnp.abs).times(jnp.abs(d))
