"""Take a near minimum of a convex quadratic program to one that meets its KKT conditions."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

RESIDUAL = 1e-10  # In the program's units: a thousand roundings of a number in the hundreds
PROXIMITY = 1e-7  # Keeps the matrix regular where the active rows are dependent
STEPS = 50  # Several times what the hydro games need


class QuadraticProgram(NamedTuple):
    """Minimise ½ xᵀPx + qᵀx with Ax ≤ b, where the first rows are equalities."""

    P: Any
    q: np.ndarray
    A: Any
    b: np.ndarray
    equalities: int


def polish(program: QuadraticProgram, x: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Primal-dual active-set steps from `x` and its multipliers. Raises if they do not settle."""
    P, q, A, b, equalities = program
    A, equality = sparse.csr_array(A), np.arange(len(b)) < equalities
    for _ in range(STEPS):
        excess = A @ x - b
        active = equality | (prices + excess > 0)
        prices = np.where(active, prices, 0)
        residual = np.concatenate([P @ x + q + A.T @ prices, excess[active]])
        if np.abs(residual).max() <= RESIDUAL:
            return x
        rows = A[active]
        matrix = sparse.block_array([[P, rows.T], [rows, None]])
        shift = sparse.diags_array(np.repeat([PROXIMITY, -PROXIMITY], [len(x), rows.shape[0]]))
        step = spsolve((matrix + shift).tocsc(), -residual)
        x = x + step[: len(x)]
        prices[active] += step[len(x) :]
    raise RuntimeError("The active set did not settle, so there is no truth to compare with.")
