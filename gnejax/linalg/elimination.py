"""Dense LU factorisation with no pivoting, in NumPy, for stacks of small matrices."""

import numpy as np


class Elimination:
    """For the matrices of this size with entries at these places. Leading axes broadcast."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        self._size, self._places = size, rows * size + columns

    def factorise(
        self, values: np.ndarray, least: np.ndarray, length: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """L and U, ravelled and padded to this `length`, and the pivots.

        A pivot smaller in magnitude than its entry of `least` is replaced by that, sign included.
        """
        lanes = np.broadcast_shapes(values.shape[:-1], least.shape[:-1])
        factors = np.zeros((*lanes, length), values.dtype)
        np.add.at(factors.T, self._places, np.broadcast_to(values, (*lanes, len(self._places))).T)
        lu, floors = self._square(factors), np.abs(least)
        for k in range(self._size):
            pivot = lu[..., k, k]
            pivot[...] = np.where(np.abs(pivot) < floors[..., k], least[..., k], pivot)
            below = lu[..., k + 1 :, k : k + 1]
            below /= pivot[..., None, None]
            lu[..., k + 1 :, k + 1 :] -= below * lu[..., k : k + 1, k + 1 :]
        return factors, lu.diagonal(0, -2, -1)

    def solve(self, factors: np.ndarray, b: np.ndarray) -> np.ndarray:
        lu = self._square(factors)
        x = b + np.zeros(lu.shape[:-1], b.dtype)
        for k in range(self._size):
            x[..., k + 1 :] -= lu[..., k + 1 :, k] * x[..., k, None]
        for k in reversed(range(self._size)):
            x[..., k] /= lu[..., k, k]
            x[..., :k] -= lu[..., :k, k] * x[..., k, None]
        return x

    def _square(self, factors: np.ndarray) -> np.ndarray:
        """A view."""
        return factors[..., : self._size**2].reshape(*factors.shape[:-1], self._size, self._size)
