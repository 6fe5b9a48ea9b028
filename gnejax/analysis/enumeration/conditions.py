"""The KKT conditions of a linear-quadratic game without units, as linear programmes for HiGHS.

    Hx + c + Nᵀμ = 0,    Ax + b + s = 0,    s >= 0,    μ >= 0 on inequalities

N is A with each row kept on the players that it binds. Complementarity is left to the caller, who
sets some slacks s and multipliers μ to zero, so no variable needs an artificial bound.
"""

from typing import NamedTuple

import numpy as np

from gnejax.analysis.enumeration.recognition import LinearGame

MOST_PROGRAMMES = 5_000  # Some ten seconds
_MOST_ITERATIONS = 10_000  # Of one programme: only one that cycles needs so many.
_TOLERANCE = 1e-10  # Of feasibility: the least that HiGHS accepts
_SMALLEST = 1e-9  # HiGHS reads a smaller entry of the matrix as zero.
_WIDEST = 1e8  # Of the constants' range: the tolerance lies between the least and their rounding.
_REWEIGHTINGS = 20  # Enough for the scales to settle to within a small factor
_OPTIONS = {"primal_feasibility_tolerance": _TOLERANCE, "dual_feasibility_tolerance": _TOLERANCE}
# Presolve may not tell infeasible from unbounded, but settles some programmes with near ties.
_ATTEMPTS = (("highs-ds", False), ("highs-ds", True), ("highs-ipm", False))
_OPTIMAL, _INFEASIBLE, _UNBOUNDED = 0, 2, 3


class UndecidedError(Exception):
    """The work allowed is spent, or the numbers are beyond HiGHS."""


class Budget:
    """Counts the linear programmes of one enumeration."""

    def __init__(self) -> None:
        self.left = MOST_PROGRAMMES

    def spend(self) -> None:
        self.left -= 1
        if self.left < 0:
            raise UndecidedError


class Vertex(NamedTuple):
    """A solution of the conditions, in scaled units."""

    x: np.ndarray
    multipliers: np.ndarray
    slacks: np.ndarray
    margin: float  # A lower bound on the slacks of the inactive rows


class Conditions:
    """The scaled conditions. A vertex's x times `units` is in the game's own units.

    Attributes:
        reliable: Whether the numbers lie close enough together for the tolerance to hide nothing.
    """

    def __init__(self, game: LinearGame, budget: Budget) -> None:
        rows, size = game.jacobian.shape
        self.equality, self.size, self._budget = game.equality, size, budget
        table = np.block(
            [
                [game.slope, (game.jacobian * game.binds).T, game.gradient[:, None]],
                [game.jacobian, np.zeros((rows, rows)), game.values[:, None]],
            ]
        )
        units = _column_scales(table)
        table = table * units
        largest = np.abs(table[:, :-1]).max(axis=1)
        table /= np.where(largest > 0, largest, 1)[:, None]
        constants = np.abs(table[(largest > 0) & (table[:, -1] != 0), -1])
        least, most = (constants.min(), constants.max()) if len(constants) else (1, 1)
        centre, entries = np.sqrt(least * most), np.abs(table[:, :-1])
        self.reliable = bool(most <= _WIDEST * least and (entries[entries > 0] > _SMALLEST).all())
        self.units = units[:size] * centre
        self._right = -np.where(largest > 0, table[:, -1] / centre, np.sign(table[:, -1]))
        # The unknowns are x, μ, s and the margin.
        slacks = np.eye(size + rows, rows + 1, -size)
        self._matrix = np.hstack([table[:, :-1], slacks])
        self._margins = -np.eye(rows, size + 2 * rows + 1, size + rows)
        self._margins[:, -1] = 1

    def interior(self, active: np.ndarray, inactive: np.ndarray) -> Vertex | None:
        """The solution with s = 0 on `active` and μ = 0 on `inactive` that has the most margin."""
        cost = np.zeros(self._matrix.shape[1])
        cost[-1] = -1
        status, vertex = self._minimise(cost, active, inactive)
        if status == _UNBOUNDED:  # The margin is at most 1.
            raise UndecidedError
        return vertex

    def extreme(self, direction: np.ndarray, active: np.ndarray) -> Vertex | None:
        """The complementary solution that is least along a direction in x; None if unbounded."""
        cost = np.zeros(self._matrix.shape[1])
        cost[: self.size] = direction
        status, vertex = self._minimise(cost, active, ~active)
        if status == _INFEASIBLE:
            raise UndecidedError
        return None if vertex is None else self._refined(vertex, active)

    def _refined(self, vertex: Vertex, active: np.ndarray) -> Vertex:
        """Correct x on the active rows alone: a far bound's slack leaves its rounding in x."""
        used = np.flatnonzero(np.concatenate([np.ones(self.size, bool), active]))
        matrix = self._matrix[np.ix_(used, used)]
        z = np.concatenate([vertex.x, vertex.multipliers[active]])
        z += np.linalg.lstsq(matrix, self._right[used] - matrix @ z, rcond=_TOLERANCE)[0]
        return vertex._replace(x=z[: self.size])

    def _minimise(
        self, cost: np.ndarray, active: np.ndarray, inactive: np.ndarray
    ) -> tuple[int, Vertex | None]:
        from scipy.optimize import linprog

        self._budget.spend()
        free, rows = np.full(self.size, np.inf), len(active)
        lower = np.concatenate([-free, np.where(self.equality, -np.inf, 0), np.zeros(rows + 1)])
        upper = np.concatenate(
            [free, np.where(inactive, 0, np.inf), np.where(active, 0, np.inf), [1]]
        )
        margins = self._margins[inactive]
        for method, presolve in _ATTEMPTS:
            result = linprog(
                *(cost, margins, np.zeros(len(margins)), self._matrix, self._right),
                bounds=np.column_stack([lower, upper]),
                method=method,
                options={**_OPTIONS, "presolve": presolve, "maxiter": _MOST_ITERATIONS},
            )
            if result.status in (_INFEASIBLE, _UNBOUNDED):
                return result.status, None
            if result.status == _OPTIMAL:
                x, multipliers, slacks = np.split(result.x[:-1], [self.size, self.size + rows])
                return result.status, Vertex(x, multipliers, slacks, result.x[-1])
        raise UndecidedError


def _column_scales(table: np.ndarray) -> np.ndarray:
    """Scales, the last of them 1, that bring the nonzeros near 1 once the rows are scaled too.

    They minimise Σ |log |entry||, by reweighted least squares. A change of units only shifts the
    logarithms, so it leaves the scaled table as it was, and a few far entries have little pull.
    """
    rows, columns = np.nonzero(table)
    height, unknowns = len(table), sum(table.shape)
    logs, places = np.log(np.abs(table[rows, columns])), (rows, height + columns)
    weights = np.ones(len(logs))
    for _ in range(_REWEIGHTINGS):
        normal = np.zeros((unknowns, unknowns))
        normal[places] = normal[places[::-1]] = weights
        normal += np.diag(normal.sum(axis=1))
        right = sum(np.bincount(place, -weights * logs, unknowns) for place in places)
        shifts = np.linalg.lstsq(normal, right)[0]
        weights = 1 / np.maximum(np.abs(logs + shifts[rows] + shifts[height + columns]), 1)
    return np.exp(shifts[height:] - shifts[-1])
