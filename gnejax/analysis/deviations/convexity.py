"""Make a sparse Hessian W convex, or find where it curves down along the active rows A.

W is positive definite on the null space of A exactly if W + ρ AᵀA is so everywhere for a large ρ
(Nocedal and Wright, theorem 17.5). Definiteness is read from the signs of the pivots of LDLᵀ.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# Penalties and shifts are relative to the largest absolute row sum of W.
_PENALTIES = (1e1, 1e3, 1e5)  # ρ. The least that serves keeps a program well conditioned.
_FLAT = 1e-10  # The least shift: above the rounding of the largest penalty
_SHIFTS = _FLAT * 2.0 ** np.arange(35)  # The last is over 1, and makes any W definite.
_LONG_ROW = 50  # Entries. A longer row would put a dense block in AᵀA.
_INVERSE_ITERATIONS = 30  # Each at least doubles the lowest direction against those not negative.


def convexified(hessian: Any, active: Any) -> Any:
    """W if it is convex; else W + ρ AᵀA, plus the least multiple of I that it still needs."""
    norm = _norm(hessian)
    if not norm or _factorise(hessian, _FLAT * norm) is not None:
        return hessian
    short, _ = _split(active)
    for penalty in _PENALTIES:
        matrix = hessian + penalty * norm * (short.T @ short)
        if _factorise(matrix, _FLAT * norm) is not None:
            return matrix
    return matrix + _least_shift(matrix, norm) * sparse.eye_array(matrix.shape[0])


def downward(hessian: Any, active: Any, random: np.random.Generator) -> np.ndarray | None:
    """A direction d with A d ≈ 0, dᵀWd < 0 and a largest entry of 1, if there is one."""
    norm, width = _norm(hessian), hessian.shape[0]
    if not norm:
        return None
    penalty, (short, long) = _PENALTIES[-1] * norm, _split(active)
    # Long rows border the matrix instead. Eliminating them would give the same penalty.
    corner = sparse.eye_array(long.shape[0]) / -penalty
    matrix = sparse.block_array([[hessian + penalty * (short.T @ short), long.T], [long, corner]])
    if _factorise(matrix, _FLAT * norm, long.shape[0]) is not None:
        return None
    factors = _factorise(matrix, _least_shift(matrix, norm, long.shape[0]), long.shape[0])
    if factors is None:
        return None
    direction = random.standard_normal(width)
    for _ in range(_INVERSE_ITERATIONS):
        direction = factors.solve(np.pad(direction, (0, long.shape[0])))[:width]
        direction /= np.abs(direction).max()
    return direction if direction @ (hessian @ direction) < 0 else None


def _norm(matrix: Any) -> float:
    return abs(matrix).sum(axis=1).max()


def _split(rows: Any) -> tuple[Any, Any]:
    """The short rows and the long ones, each of unit length."""
    lengths = np.sqrt(rows.power(2).sum(axis=1))
    rows = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ rows
    long = np.diff(rows.indptr) > _LONG_ROW
    return rows[~long], rows[long]


def _least_shift(matrix: Any, norm: float, border: int = 0) -> float:
    """By bisection, to within a factor of 2."""
    fails, serves = 0, len(_SHIFTS) - 1
    while serves - fails > 1:
        middle = (fails + serves) // 2
        if _factorise(matrix, _SHIFTS[middle] * norm, border) is None:
            fails = middle
        else:
            serves = middle
    return _SHIFTS[serves] * norm


def _factorise(matrix: Any, shift: float, border: int = 0) -> Any:
    """The factors with `shift` on the diagonal, if only the border makes pivots negative."""
    diagonal = np.repeat([shift, 0], [matrix.shape[0] - border, border])
    shifted = sparse.csc_array(matrix + sparse.diags_array(diagonal))
    try:
        factors = splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:  # It is singular.
        return None
    symmetric = (factors.perm_r == factors.perm_c).all()
    return factors if symmetric and (factors.U.diagonal() < 0).sum() == border else None
