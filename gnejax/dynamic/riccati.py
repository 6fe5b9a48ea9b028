"""The coupled Riccati equations of a linear-quadratic game, one step at a time.

With u = -K x for all controls together, F = A - B K, and player i's cost-to-go xᵀP_i x:

    player i's rows of   (R_i + BᵀP_i B) K = BᵀP_i A
    P_i ← Q_i + KᵀR_i K + FᵀP_i F
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.linalg.factorisations import lu_solver
from gnejax.optimality.status import Status

_SINGULAR = 0.01  # Condition number × rounding, beyond which a solve has under two digits
_DOUBLINGS = 0.75  # Per bit of precision. Slower decay than that many would show is rounding.


class Stage(NamedTuple):
    """One step of a game with n states and m controls in all."""

    a: Array  # (n, n)
    b: Array  # (n, m)
    q: Array  # (players, n, n)
    r: Array  # (players, m, m)
    owns: Array  # (players, m): 1 where the control is the player's


def equations(stage: Stage, values: Array) -> tuple[Array, Array]:
    """The matrix and the right-hand side that give K."""
    weighted = jnp.einsum("vm,nm,vnk->mk", stage.owns, stage.b, values)
    return jnp.einsum("vm,vmk->mk", stage.owns, stage.r) + weighted @ stage.b, weighted @ stage.a


def gains_for(stage: Stage, values: Array) -> Array:
    """The equilibrium of one step, given the costs-to-go after it."""
    return solve(*equations(stage, values))


def step_back(stage: Stage, gains: Array, values: Array) -> Array:
    """The costs-to-go one step earlier."""
    closed = stage.a - stage.b @ gains
    return symmetric(stage.q + _congruent(gains, stage.r) + _congruent(closed, values))


def values_for_ever(stage: Stage, gains: Array) -> Array:
    """The costs-to-go if the gains never change, or NaN unless they are stabilising.

    Each pass doubles the number of steps that are summed.
    """
    limits = jnp.finfo(gains.dtype)

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values, power = carry
        return values + _congruent(power, values), power @ power

    first = stage.q + _congruent(gains, stage.r), stage.a - stage.b @ gains
    values, power = jax.lax.fori_loop(0, int(_DOUBLINGS * limits.nmant), double, first)
    return jnp.where(jnp.abs(power).max() <= limits.eps, symmetric(values), jnp.nan)


def status_of(stage: Stage, values: Array) -> Array:
    """Whether the step before these costs-to-go has one equilibrium, and if not, why."""
    matrix, _ = jax.lax.stop_gradient(equations(stage, values))
    # With a unit diagonal, the condition number has no units of control or of cost.
    rows = matrix / jnp.diag(matrix)[:, None]
    inverse = solve(rows, jnp.eye(len(rows), dtype=rows.dtype))
    condition = jnp.diag(jnp.abs(inverse) @ jnp.abs(rows)).max()
    own = matrix * (stage.owns.T @ stage.owns)
    return first_failure(
        (jnp.isfinite(matrix).all(), Status.NON_FINITE),
        (is_positive_definite(own), Status.NOT_A_MINIMUM),
        (condition * jnp.finfo(rows.dtype).eps < _SINGULAR, Status.STALLED),
    )


def first_failure(*checks: tuple[Array, Status | Array]) -> Array:
    """The status of the first check that is false."""
    status = jnp.int32(Status.CONVERGED)
    for holds, otherwise in reversed(checks):
        status = jnp.where(holds, status, jnp.int32(otherwise))
    return status


def solve(matrix: Array, b: Array) -> Array:
    """As `jnp.linalg.solve`, but safe under `vmap` on a CPU. `b` is a matrix."""

    def solver(matrix: Array) -> Callable[[Any, Array], Array]:
        return lambda _, b: lu_solver(matrix)(b)

    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(lambda x: matrix @ x, b, solver(fixed), solver(fixed.T))


def symmetric(matrices: Array) -> Array:
    return (matrices + jnp.swapaxes(matrices, -1, -2)) / 2


def _congruent(factor: Array, forms: Array) -> Array:
    return jnp.einsum("ji,vjk,kl->vil", factor, forms, factor)


def is_positive_definite(matrix: Array) -> Array:
    """Whether every pivot of an elimination is positive, by more than its rounding."""

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        return rest - jnp.outer(rest[:, k], rest[k]) / rest[k, k], rest[k, k]

    _, pivots = jax.lax.scan(eliminate, matrix, jnp.arange(len(matrix)))
    return (pivots > jnp.finfo(matrix.dtype).eps / _SINGULAR * jnp.abs(jnp.diag(matrix))).all()
