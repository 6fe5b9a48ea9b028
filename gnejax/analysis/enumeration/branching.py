"""All KKT points of a linear-quadratic game.

Each inequality is either active, or has a positive slack and no multiplier. Branching on that
choice splits the KKT points into convex pieces, one per active set, and a linear programme prunes
each branch that is empty.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gnejax.analysis.enumeration.conditions import Budget, Conditions, Vertex
from gnejax.analysis.enumeration.recognition import LinearGame

# All three are in scaled units, where the data are near 1.
_ZERO = 1e-13  # Rounding. A slack this small belongs to the branch where the row is active.
_SAME = 1e-8  # Points this close are one: a hundred times the tolerance of HiGHS.
_INHERITED = 1e-3  # A parent's vertex serves a branch if its slack is this clearly positive.


class Points(NamedTuple):
    """Every isolated KKT point, and some points of every continuum."""

    x: np.ndarray  # (points, variables)
    continuum: np.ndarray
    reliable: bool  # As in `Conditions`


def kkt_points(game: LinearGame, budget: Budget) -> Points:
    """Enumerate them. A bounded convex piece of a continuum gives two opposite corners.

    Raises:
        UndecidedError: If the budget runs out, or HiGHS cannot decide a programme.
    """
    conditions = Conditions(game, budget)
    # A piece that is more than a point has width along almost every direction.
    direction = np.asarray(np.random.default_rng(0).uniform(1, 2, conditions.size))
    singles, wide, found = [], [], []
    for active, inside in _pieces(conditions):
        ends = [conditions.extreme(way, active) for way in (direction, -direction)]
        corners = [end.x for end in ends if end is not None]
        if len(corners) == 2 and _same(*corners):
            singles.append((active, corners[0]))
        else:
            wide.append(active)
            found += [(x, True) for x in (corners if len(corners) == 2 else [*corners, inside.x])]
    for active, x in singles:
        borders = (
            conditions.interior(active, ~piece) is not None
            for piece in wide
            if (piece <= active).all()
        )
        found.append((x, any(borders)))

    kept: list[tuple[np.ndarray, bool]] = []
    for x, continuum in sorted(found, key=lambda point: not point[1]):
        if not any(_same(x, other) for other, _ in kept):
            kept.append((np.where(np.abs(x) > _ZERO, x, 0), continuum))
    kept.sort(key=lambda point: tuple(np.round(point[0] / _SAME)))
    points = np.reshape([x for x, _ in kept], (-1, conditions.size))
    flags = np.array([flag for _, flag in kept], bool)
    return Points(points * conditions.units, flags, conditions.reliable)


def _pieces(conditions: Conditions) -> Iterator[tuple[np.ndarray, Vertex]]:
    """Each active set that some KKT point has, with one such point."""
    none = np.zeros_like(conditions.equality)
    stack: list[tuple[np.ndarray, np.ndarray, Vertex | None]] = [(conditions.equality, none, None)]
    while stack:
        active, inactive, vertex = stack.pop()
        vertex = vertex or conditions.interior(active, inactive)
        if vertex is None or vertex.margin <= _ZERO:
            continue
        undecided = ~(active | inactive)
        if not undecided.any():
            yield active, vertex
            continue
        row = np.where(undecided, vertex.multipliers * vertex.slacks, -np.inf).argmax()
        chosen = np.arange(len(active)) == row
        slack, multiplier = vertex.slacks[row], vertex.multipliers[row]
        is_inactive = multiplier == 0 and slack > _INHERITED
        stack.append((active | chosen, inactive, vertex if slack == 0 else None))
        stack.append((active, inactive | chosen, vertex if is_inactive else None))


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a, b, rtol=_SAME, atol=_SAME)
