"""The paper's direction LP, solved on the host as one stacked cvxpy problem per batch.

With unit directors D = [F, -∇g_j]:  maximise s  subject to  DᵀD w >= σ s,  Σ w = 1,  w >= 0.

The optimal s falls as the square of the residual, and would soon be lost in any solver's
tolerance. So the same LP is posed around the cone projection p = F - N μ, of length ρ, in the
variables (w_F, z, s / ρ²) with w_N = w_F μ + ρ² z. Then d = w_F p - ρ² N z.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

_LARGE = 1e4  # Coefficients that grow as 1/ρ² belong to slack rows, and are capped.


class _Program(NamedTuple):
    inequalities: np.ndarray  # >= 0
    total: np.ndarray  # == 1
    recover: np.ndarray  # Maps a solution to the direction
    projection: np.ndarray


def directions(
    field: np.ndarray,
    rows: np.ndarray,
    active: np.ndarray,
    side: np.ndarray,
    wanted: np.ndarray,
    equality: np.ndarray,
    row_sigma: np.ndarray,
    bound_sigma: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each lane's direction and row multipliers. Arrays have one leading lane axis.

    `side` is -1 or 1 at an active lower or upper bound, and 2 for a fixed variable.
    """
    found, multipliers = field.copy(), np.zeros(active.shape, field.dtype)
    programs = {}
    for lane in np.flatnonzero(wanted):
        try:
            program, multipliers[lane] = _pose(
                field[lane], rows[lane], active[lane], side[lane], equality, row_sigma, bound_sigma
            )
        except (ValueError, RuntimeError):  # Non-finite data: this lane alone stalls.
            found[lane] = 0
            continue
        found[lane] = program.projection
        if len(program.total) > 2 and program.projection.any():
            programs[lane] = program
    for lane, solution in zip(programs, _solve(list(programs.values())), strict=True):
        # s = 0 where the feasible set has no interior. The projection is then the LP's limit.
        if solution is None:
            found[lane] = 0
        elif solution[-1] > 1e-7:
            found[lane] = programs[lane].recover @ solution[:-1]
    return found, multipliers


def _pose(
    field: np.ndarray,
    rows: np.ndarray,
    active: np.ndarray,
    side: np.ndarray,
    equality: np.ndarray,
    row_sigma: np.ndarray,
    bound_sigma: float,
) -> tuple[_Program, np.ndarray]:
    field, rows = field.astype(float), rows.astype(float) * (side != 2)
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    rows = rows / lengths[:, None]
    chosen, bounded = np.flatnonzero(active & ~equality), np.flatnonzero(np.abs(side) == 1)
    normals = np.hstack(
        [rows[chosen].T, side[bounded] * (np.arange(len(side))[:, None] == bounded)]
    )
    sigma = np.concatenate([row_sigma[chosen], np.full(len(bounded), bound_sigma)])

    # Two opposite inequalities would force s = 0, so equalities are removed by their null space.
    basis = scipy.linalg.orth(rows[equality].T) if equality.any() else rows[:0].T
    free = field * (side != 2)
    force, flat = free - basis @ (basis.T @ free), normals - basis @ (basis.T @ normals)
    norms = np.linalg.norm(flat, axis=0)
    norms[norms < 1e-12] = np.inf
    flat, length = flat / norms, np.linalg.norm(force) or 1.0
    mu = scipy.optimize.nnls(flat, force / length)[0] if flat.size else sigma
    projection = force / length - flat @ mu
    # Cancellation leaves a normal part as large as rounding in F, which a second pass removes.
    face = np.hstack([flat[:, mu > 0], basis])
    if face.size:
        projection -= face @ np.linalg.lstsq(face, projection)[0]

    prices, multipliers = mu * length / norms, np.zeros(len(rows))
    multipliers[chosen] = prices[: len(chosen)]
    if equality.any():
        multipliers[equality] = np.linalg.lstsq(rows[equality].T, free - normals @ prices)[0]

    square = max(projection @ projection, 1e-200)
    gram, inward = flat.T @ flat, np.where(mu > 0, 0, np.maximum(-projection @ flat, 0))
    inequalities = np.vstack(
        [
            np.concatenate([[1], inward - gram @ mu, [-1]]),
            np.column_stack([np.minimum(inward / square, _LARGE), gram, -sigma]),
            np.column_stack([np.minimum(mu / square, _LARGE), np.eye(len(mu)), 0 * mu]),
            np.eye(1, len(mu) + 2),
        ]
    )
    total = np.concatenate([[1], np.full(len(mu), square / (1 + mu.sum())), [0]])
    recover = length * np.column_stack([projection, -square * flat])
    return _Program(inequalities, total, recover, length * projection), multipliers / lengths


def _solve(programs: list[_Program]) -> list[np.ndarray | None]:
    """Solve all at once. If that fails, split them, so that one bad LP spoils no other."""
    if not programs:
        return []
    ends = np.cumsum([len(program.total) for program in programs])
    y = cp.Variable(ends[-1])
    rows = scipy.sparse.block_diag([program.inequalities for program in programs], format="csr")
    totals = scipy.sparse.block_diag([program.total[None] for program in programs], format="csr")
    rows.eliminate_zeros()
    stacked = cp.Problem(cp.Maximize(cp.sum(y[ends - 1])), [rows @ y >= 0, totals @ y == 1])
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            stacked.solve(solver=cp.CLARABEL)
    except (cp.SolverError, ValueError):
        y.value = None
    if y.value is not None:
        return list(np.split(y.value, ends[:-1]))
    half = len(programs) // 2
    return _solve(programs[:half]) + _solve(programs[half:]) if half else [None]
