"""Which KKT points of a linear-quadratic game are equilibria.

With affine constraints every equilibrium is a KKT point, and for a convex player the converse
holds. A non-convex player's least cost on a bounded set is at one of its own KKT points, so those
are enumerated in turn.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from gnejax.analysis.enumeration.branching import kkt_points
from gnejax.analysis.enumeration.conditions import Budget, UndecidedError
from gnejax.analysis.enumeration.recognition import LinearGame, linear_game
from gnejax.model.game import Game
from gnejax.model.problem import Problem, bind

MOST_VARIABLES, MOST_ROWS = 50, 100  # Beyond these, the budget would seldom be enough.
_FLAT = 1e-12  # Negative curvature that is rounding, relative to the largest
_TIE = 1e-9  # A gain that is the error of the points, relative to the terms of the cost


class Candidates(NamedTuple):
    """Points that include every isolated equilibrium."""

    x: np.ndarray  # (points, variables), within the bounds
    continuum: np.ndarray  # Whether the point lies in a continuum of KKT points
    proven: bool  # Whether each is an equilibrium
    exhaustive: bool  # Whether there is no equilibrium besides them
    conclusive: bool  # Whether a search could add nothing but more points of a marked continuum


def candidates(game: Game, params: Any, weights: Any, normalized: bool) -> Candidates | None:
    """Enumerate in float64. None unless the game is linear-quadratic and within the limits."""
    with jax.enable_x64(True):
        model, data = bind(game, params, weights)
        model = model if normalized else model.unshared
        if model.layout.size > MOST_VARIABLES or model.rows > MOST_ROWS:
            return None
        linear = linear_game(model, data)
        if linear is None:
            return None
        problem = Problem(model, data)
        lower, upper = np.asarray(problem.lower), np.asarray(problem.upper)

    owner, budget = np.asarray(model.layout.owner), Budget()
    players = [owner == v for v in np.unique(owner)]
    origin = np.zeros(len(owner))
    doubtful = [own for own in players if not _is_convex(linear.alone(own, origin))]
    try:
        points, continuum, reliable = kkt_points(linear, budget)
        best = [
            not any(_can_gain(linear.alone(own, x), x[own], budget) for own in doubtful)
            for x in points
        ]
        bounded = all(_is_bounded(linear.alone(own, origin), budget) for own in doubtful)
    except UndecidedError:
        return None
    kept = np.array(best, bool)
    points = points[kept]
    for bound in (lower, upper):
        points = np.where(np.isclose(points, bound, rtol=_FLAT, atol=0), bound, points)
    points = np.clip(points, lower, upper)
    exhaustive = reliable and not continuum.any()
    # Where a player is not convex, only a part of a continuum of KKT points may be equilibria.
    conclusive = exhaustive if doubtful else reliable
    return Candidates(points, continuum[kept], bounded, exhaustive, conclusive)


def _is_convex(player: LinearGame) -> bool:
    """Whether the Hessian, scaled to a unit diagonal, is positive semidefinite."""
    diagonal = np.diagonal(player.slope)
    curved = diagonal > 0
    if player.slope[~curved].any():
        return False
    root = np.sqrt(diagonal[curved])
    scaled = player.slope[np.ix_(curved, curved)] / np.outer(root, root)
    return bool((np.linalg.eigvalsh(scaled) >= -_FLAT * len(root)).all())


def _can_gain(player: LinearGame, x: np.ndarray, budget: Budget) -> bool:
    """Whether another of its KKT points costs less. The cost is constant on a convex piece."""
    others, _, reliable = kkt_points(player, budget)
    if not reliable:
        raise UndecidedError
    moves, middles = others - x, (others + x) / 2
    gains = -(moves * (middles @ player.slope + player.gradient)).sum(axis=1)
    sizes = np.abs(others) + np.abs(x)
    terms = (sizes * (sizes @ np.abs(player.slope) + np.abs(player.gradient))).sum(axis=1)
    return bool((gains > _TIE * terms).any())


def _is_bounded(player: LinearGame, budget: Budget) -> bool:
    """Whether the rows allow no ray: with no cost and b = 0, the origin is the only KKT point."""
    cone = player._replace(
        slope=0 * player.slope, gradient=0 * player.gradient, values=0 * player.values
    )
    found = kkt_points(cone, budget)
    return found.reliable and not found.continuum.any()
