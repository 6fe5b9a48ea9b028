"""Convex quadratic programs on a player's linearised constraints, solved by Clarabel."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

_TOLERANCE = 1e-12  # Gains can be as small as the square of `tol`.
_ITERATIONS = 60  # Three times the usual number. An unfinished answer is still worth a trial.
_SOFTNESS = 1e-5  # What a row gives way, per unit of its slack. Its square weighs on a projection.
_PROJECTION_REACH = 1e4  # In violations. Rows further off than this are left out of a projection.


class Linearised(NamedTuple):
    """values + jacobian d ≤ 0, or = 0 where `equality`. Each row's absolute sum is 1, or 0."""

    values: np.ndarray
    jacobian: Any
    equality: np.ndarray


class Minimum(NamedTuple):
    step: np.ndarray
    multipliers: np.ndarray
    slacks: np.ndarray


def minimise(hessian: Any, gradient: np.ndarray, rows: Linearised, reach: np.ndarray) -> Minimum:
    """Minimise ½ dᵀ hessian d + gradientᵀd on the rows, with |d| ≤ `reach`.

    The rows hold at d = 0 but for a negligible error, which is dropped: with dependent
    equalities it could leave no solution.
    """
    values = np.where(rows.equality, 0, np.minimum(rows.values, 0))
    near = _within(rows._replace(values=values), reach)
    box = sparse.eye_array(len(gradient), format="csr")
    matrix = sparse.vstack([rows.jacobian[near], box, -box])
    limits = np.concatenate([-values[near], reach, reach])
    step, prices = _solve(hessian, gradient, matrix, limits, rows.equality[near].sum())
    multipliers = np.zeros(len(values))
    multipliers[near] = prices[: len(near)]
    return Minimum(step, multipliers, -values - rows.jacobian @ step)


def project(rows: Linearised, violation: float) -> np.ndarray:
    """The shortest step that meets the rows, of which the worst is broken by `violation`.

    The program is posed in units of that, so each call gains as many digits as Clarabel has. The
    rows are slightly soft, since rounding makes dependent ones inconsistent.
    """
    rows, width = rows._replace(values=rows.values / violation), rows.jacobian.shape[1]
    near = _within(rows, np.full(width, _PROJECTION_REACH))
    matrix = sparse.hstack([rows.jacobian[near], _SOFTNESS * sparse.eye_array(len(near))])
    metric, equalities = sparse.eye_array(matrix.shape[1]), rows.equality[near].sum()
    step, _ = _solve(metric, np.zeros(matrix.shape[1]), matrix, -rows.values[near], equalities)
    return violation * step[:width]


def _within(rows: Linearised, reach: np.ndarray) -> np.ndarray:
    """The rows that a step of up to `reach` can break, with the equalities first."""
    change = abs(rows.jacobian) @ reach
    matter = (change > 0) & (rows.equality | (rows.values + change > 0))
    kinds = (rows.equality, ~rows.equality)
    return np.concatenate([np.flatnonzero(matter & kind) for kind in kinds])


def _solve(
    hessian: Any, gradient: np.ndarray, matrix: Any, limits: np.ndarray, equalities: int
) -> tuple[np.ndarray, np.ndarray]:
    """The answer and its multipliers, whatever the status: every step is tried on the game."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, _ITERATIONS
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(limits) - equalities)]
    upper, matrix = sparse.csc_matrix(sparse.triu(hessian)), sparse.csc_matrix(matrix)
    found = clarabel.DefaultSolver(upper, gradient, matrix, limits, cones, settings).solve()
    return np.nan_to_num(found.x), np.nan_to_num(found.z)
