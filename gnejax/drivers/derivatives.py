"""One derivative rule for every method: the implicit function theorem on the KKT conditions.

With R(z, data) = 0 on the active set, dz = -(∂R/∂z)⁻¹ (∂R/∂data) d(data). Only the answer is used,
never the iterations. The rule is itself differentiable and transposable, which gives reverse mode
and higher orders.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from gnejax.model.flat import Model
from gnejax.model.problem import Data, Problem
from gnejax.optimality.sensitivity import (
    Face,
    Operator,
    conditions,
    expand,
    find_face,
    solve_linear,
)
from gnejax.optimality.solution import Outcome, Solution, report
from gnejax.optimality.status import Status

Run = Callable[[Data, Array | None], Outcome]


def differentiable(run: Run, model: Model, tol: float) -> Run:
    """`run`, with derivatives of the outcome's x and multipliers with respect to the data."""
    tangents = model.compiled(_tangents, model, tol)

    @jax.custom_jvp
    def solve(data: Data, x0: Array | None) -> Outcome:
        return run(data, x0)

    def rule(primals: Any, changes: Any) -> tuple[Outcome, Outcome]:
        outcome = solve(*primals)
        still = zero_from_primal(outcome, symbolic_zeros=True)
        # Leaving out what does not move keeps an infinite slope in it from spoiling the rest.
        moving = {i: t for i, t in enumerate(jax.tree.leaves(changes[0])) if _moves(t)}
        if not moving:
            return outcome, still
        x, multipliers = tangents(primals[0], outcome._replace(history=None), moving)
        return outcome, still._replace(x=x, multipliers=multipliers)

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


def guarded_report(model: Model, data: Data, outcome: Outcome) -> Solution:
    """The `Solution`, with NaN for every derivative in either mode if the solve failed."""
    return model.compiled(_guarded_report, model)(data, outcome)


def poison(tree: Any, converged: Array) -> Any:
    """The identity, except that derivatives through it are NaN unless `converged`."""
    return jax.tree.map(lambda leaf: _poison(leaf, converged) if _is_float(leaf) else leaf, tree)


@jax.custom_jvp
def _poison(value: Array, converged: Array) -> Array:
    # Under vmap, the value must gain a batch axis whenever its tangent does.
    return jnp.where(converged, value, value)


@functools.partial(_poison.defjvp, symbolic_zeros=True)
def _poison_rule(primals: Any, changes: Any) -> tuple[Array, Any]:
    change = changes[0]
    return _poison(*primals), _spoil(change, primals[1]) if _moves(change) else change


def _guarded_report(model: Model, data: Data, outcome: Outcome) -> Solution:
    converged = outcome.status == int(Status.CONVERGED)
    return poison(report(Problem(model, poison(data, converged)), outcome), converged)


def _tangents(
    model: Model, tol: float, data: Data, outcome: Outcome, moving: dict[int, Array]
) -> tuple[Array, Array]:
    """dx and dμ, given the changes in some leaves of the data."""
    converged = outcome.status == int(Status.CONVERGED)
    fixed, at = jax.lax.stop_gradient((data, outcome))
    face = find_face(Problem(model, fixed), at.x, at.multipliers, at.size, tol)
    z = jnp.concatenate([outcome.x, outcome.multipliers])
    leaves, structure = jax.tree.flatten(data)
    values = {i: leaves[i] for i in moving}
    changes = {i: _spoil(change, converged) for i, change in moving.items()}

    def posed(values: dict[int, Array]) -> Problem:
        merged = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
        return Problem(model, jax.tree.unflatten(structure, merged))

    _, operator = jax.linearize(functools.partial(conditions, Problem(model, data), face), z)
    _, drift = jax.jvp(lambda values: conditions(posed(values), face, z), (values,), (changes,))
    dz = jax.lax.custom_linear_solve(
        operator, -drift, functools.partial(_forward, face), functools.partial(_reverse, face)
    )
    _, (dx, dmu) = jax.jvp(lambda v, z: expand(posed(v), face, z), (values, z), (changes, dz))
    return _spoil(dx, converged), _spoil(dmu, converged)


def _forward(face: Face, operator: Operator, b: Array) -> Array:
    """Where tied rows are pulled apart, x takes a compromise and the multipliers jump."""
    z, stationary, feasible = solve_linear(face, operator, b)
    is_x = jnp.arange(len(z)) < len(face.metric)
    return jnp.where(stationary & (is_x | feasible), z, jnp.nan)


def _reverse(face: Face, operator: Operator, b: Array) -> Array:
    """The system has no solution if the equilibrium does not determine the quantity asked for."""
    z, stationary, feasible = solve_linear(face, operator, b)
    return jnp.where(stationary & feasible, z, jnp.nan)


def _spoil(change: Array, converged: Array) -> Array:
    # A product, as a selection would let a zero through in reverse mode.
    return change * jnp.where(converged, 1, jnp.nan).astype(change.dtype)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _moves(change: Any) -> bool:
    return not isinstance(change, SymbolicZero) and _is_float(change)
