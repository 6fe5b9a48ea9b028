"""Sparse LU factorisation with no pivoting, by SciPy's SuperLU."""

from typing import Any

import numpy as np

# What each try aims a small pivot at, against the least. Where large terms cancel in a pivot, a
# small change is lost in their rounding.
_PUSHES = (1, 2, 4, 4, 8, 8)
_SHORTFALL = 0.999  # A pivot that has been aimed at the least may fall short by rounding.
# Padding small supernodes with zeros, as it does by default, takes a sixth longer on KKT matrices.
_OPTIONS: dict[str, Any] = {"relax": 1, "panel_size": 8, "options": {"SymmetricMode": True}}


class Factors(np.ndarray):
    """The entries of a matrix, with their factorisation. A view or a copy has only the entries."""

    lu: Any = None


class SuperLU:
    """For the matrices with entries at these places, which include the whole diagonal.

    Args:
        position: When each unknown is eliminated.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, position: np.ndarray) -> None:
        self._size = size = len(position)
        self._position, self._order = position.astype(np.intp), np.argsort(position)
        keys = self._position[columns] * size + self._position[rows]
        stored, self._places = np.unique(keys, return_inverse=True)
        self._rows = (stored % size).astype(np.int32)
        self._starts = np.searchsorted(stored, size * np.arange(size + 1)).astype(np.int32)
        self._diagonal = np.searchsorted(stored, (size + 1) * np.arange(size))

    def factorise(
        self, values: np.ndarray, least: np.ndarray, length: int
    ) -> tuple[Factors, np.ndarray] | None:
        """Factors of this `length`, and the pivots by unknown, which any infinite entry makes NaN.

        SuperLU cannot replace a pivot that is smaller in magnitude than its unknown's `least`. So
        the diagonal is changed by what is missing, and it starts again. None if that does not help.
        """
        factors = np.zeros(length, values.dtype).view(Factors)
        entries, least = np.asarray(factors), least[self._order]
        np.add.at(entries, self._places, values)
        if not np.isfinite(values).all():
            return factors, np.full(self._size, np.nan, values.dtype)
        for push in _PUSHES:
            if (lu := self._eliminate(entries)) is None:
                return None
            # It leaves the diagonal only for a pivot of exactly zero. The later ones tell nothing.
            pivots, swapped = lu.U.diagonal(), np.flatnonzero(lu.perm_r != lu.perm_c)
            if len(swapped):
                pivots[swapped[0]], pivots[swapped[0] + 1 :] = 0, np.inf
            small = np.abs(pivots) < _SHORTFALL * np.abs(least)
            if not (small.any() or len(swapped)):
                factors.lu = lu
                return factors, pivots[self._position]
            entries[self._diagonal[small]] += push * least[small] - pivots[small]
        return None

    def solve(self, factors: np.ndarray, b: np.ndarray) -> np.ndarray:
        lu = getattr(factors, "lu", None) or self._eliminate(factors)
        return np.full_like(b, np.nan) if lu is None else lu.solve(b[self._order])[self._position]

    def _eliminate(self, factors: np.ndarray) -> Any:
        """None if an entry is not finite, or the matrix is exactly singular."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        entries, shape = np.ascontiguousarray(factors[: len(self._rows)]), (self._size, self._size)
        if not np.isfinite(entries).all():
            return None
        matrix = csc_array((entries, self._rows, self._starts), shape)
        try:
            return splu(matrix, "NATURAL", diag_pivot_thresh=0, **_OPTIONS)
        except RuntimeError:
            return None
