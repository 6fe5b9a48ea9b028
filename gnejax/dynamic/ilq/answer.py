"""The `Policy` at the end of an iteration, and its derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.dynamic import riccati
from gnejax.dynamic.closed_loop import Path
from gnejax.dynamic.failure import guarded
from gnejax.dynamic.ilq.backward import solve_backwards
from gnejax.dynamic.ilq.iteration import Iterate, final_status
from gnejax.dynamic.ilq.scene import Scene
from gnejax.dynamic.policy import Policy
from gnejax.model.trees import choose
from gnejax.optimality.status import Status

_COLUMNS = 32  # Of the Jacobian, found together. Each holds a copy of the expansion.


def answer(scene: Scene, tol: float, end: Iterate) -> Policy:
    """What the user gets."""
    status = final_status(scene, tol, end)
    converged = status == int(Status.CONVERGED)
    return Policy(
        **_numbers(scene, end.path, end.laws.gains),
        status=status,
        converged=converged,
        consistent=converged & end.is_consistent,
        residual=end.residual,
        steps=end.steps,
        _first=scene.first,
        _lower=scene.lower,
        _upper=scene.upper,
    )


def with_derivatives(scene: Scene, found: Policy) -> Policy:
    """The same values, with the derivatives of the implicit function theorem.

    The unknowns are nudges to the controls under the gains that were found, which keeps the
    equations well conditioned when the dynamics are unstable. The equations are that the offsets
    vanish. That defines the answer only if it is consistent, and otherwise the derivatives are NaN.
    """
    reference, gains = found._guess()

    def path_after(nudges: Array) -> Path:
        return scene.rollout(reference._replace(u=reference.u + nudges), gains, clips=False)

    def offsets(nudges: Array) -> Array:
        return solve_backwards(scene.expansion(path_after(nudges)), scene.owner).offsets

    nudges = jax.lax.custom_root(offsets, jnp.zeros_like(reference.u), lambda _, a: a, _solve_dense)
    path = path_after(nudges)
    moving = _numbers(scene, path, solve_backwards(scene.expansion(path), scene.owner).gains)
    numbers = choose(found.consistent, moving, {name: getattr(found, name) for name in moving})
    numbers = guarded(numbers, scene.inputs, found.consistent)
    return dataclasses.replace(found, **numbers, _lower=scene.lower, _upper=scene.upper)


def _numbers(scene: Scene, path: Path, gains: Array) -> dict[str, Any]:
    """The fields of a `Policy` that depend on the path."""
    ends = np.cumsum(np.bincount(scene.owner))
    return {
        "x": scene.plans(path),
        "gains": tuple(jnp.split(gains, ends[:-1], axis=1)),
        "costs": scene.costs(path).sum(0),
        "_z": path.z,
    }


def _solve_dense(linear: Callable[[Array], Array], right: Array) -> Array:
    """Solve `linear(x) = right` by forming its matrix."""

    def column(unit: Array) -> Array:
        return linear(unit.reshape(right.shape)).ravel()

    matrix = jax.lax.map(column, jnp.eye(right.size, dtype=right.dtype), batch_size=_COLUMNS).T
    return riccati.solve(matrix, right.reshape(-1, 1)).reshape(right.shape)
