"""The search for a large player: sparse sequential quadratic programming through feasible points.

A step minimises a convex model of the Lagrangian on the linearised rows. Each trial along it is
projected back on the true rows, so the cost alone decides, and every iterate is evidence. Where the
model offers no more, a direction of negative curvature is tried.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gnejax.analysis.deviations import convexity, quadratic
from gnejax.analysis.deviations.evidence import Evidence, misses
from gnejax.analysis.deviations.functions import Sample, SparseFunctions, finite, magnitudes
from gnejax.analysis.deviations.quadratic import Linearised

_STEPS = 60  # Of one descent. Newton's method needs about ten.
_REACH = 10.0  # The longest step, in units or in distances already gone. A model may be unbounded.
_LENGTHS = 0.25 ** np.arange(12)  # The fractions of a step to try: down to below the default `tol`
_SUFFICIENT = 1e-2  # The part of the predicted gain that a trial must deliver
_PROJECTIONS = 12  # Gauss-Newton steps back to the rows, which converge in a few or not at all
_CONTRACTION = 0.5  # Each must cut the violation by this, or a shorter trial is cheaper.
_STEEP = 1e3  # Stands for an infinite slope, in typical slopes
_PRICED = 1e-5  # At Clarabel's tolerance, a row with no price still shows one of up to 1e-6.


class _Point(NamedTuple):
    y: np.ndarray
    sample: Sample


class _Prices(NamedTuple):
    """What the last quadratic program said of the rows, and then of the bounds."""

    multipliers: np.ndarray  # Of the rows alone, in the game's units
    active: np.ndarray


def search(player: Evidence, restarts: int, random: np.random.Generator) -> None:
    """Descend from x in each of its units, and from perturbed starts."""
    if (player.lower == player.upper).all():
        return
    for start, unit in ((player.x, player.size), (player.x, player.wide)):
        _Descent(player, unit, random).run(start)
    for start, unit in player.restarts(restarts, random):
        _Descent(player, unit, random).run(start)


class _Descent:
    """One local search. Its steps d are in `unit`, and leave out variables that bounds fix."""

    def __init__(self, player: Evidence, unit: np.ndarray, random: np.random.Generator) -> None:
        self.player, self.random = player, random
        self.free = player.lower < player.upper
        self.unit = unit[self.free]
        self.basis = sparse.diags_array(unit, format="csc")[:, self.free].tocsr()
        identity = sparse.eye_array(len(self.unit), format="csr")
        self.bounds = sparse.vstack([identity, -identity], format="csr")
        self.equality = np.pad(player.equality, (0, 2 * len(self.unit)))

    def run(self, start: np.ndarray) -> None:
        x, prices = self.player.x, _Prices(np.zeros(len(self.player.rows)), self.equality)
        point = next(filter(None, (self.restore(x + t * (start - x)) for t in _LENGTHS)), None)
        for _ in range(_STEPS):
            if point is None:
                return
            moved, found = self.newton_step(point, prices)
            # The model resists leaving the rows that it took as active, so it gets another turn.
            if moved is None and (prices.active & ~found.active).any():
                moved = point
            point, prices = moved or self.curvature_step(point, found), found

    def newton_step(self, point: _Point, prices: _Prices) -> tuple[_Point | None, _Prices]:
        rows, spans = self.linearise(point)
        gradient, hessian = self.basis.T @ point.sample.gradient, self.hessian(point, prices)
        typical = (magnitudes(gradient).sum() + abs(hessian).sum()) / len(gradient) or 1.0
        gradient = np.nan_to_num(gradient / typical, posinf=_STEEP, neginf=-_STEEP)
        model = convexity.convexified(hessian / typical, rows.jacobian[prices.active])
        gone = np.abs(point.y - self.player.x)[self.free] / self.unit
        found = quadratic.minimise(model, gradient, rows, _REACH * np.maximum(gone, 1))

        active = self.equality | (found.multipliers > np.maximum(found.slacks, _PRICED))
        prices = _Prices(typical * found.multipliers[: len(spans)] / spans, active)
        return self.backtrack(point, found.step, typical * gradient @ found.step, 0), prices

    def curvature_step(self, point: _Point, prices: _Prices) -> _Point | None:
        hessian, active = self.hessian(point, prices), self.linearise(point)[0].jacobian
        direction = convexity.downward(hessian, active[prices.active], self.random)
        if direction is None:
            return None
        bend = direction @ (hessian @ direction)
        trials = (self.backtrack(point, sign * direction, 0, bend) for sign in (1, -1))
        return next(filter(None, trials), None)

    def backtrack(self, point: _Point, d: np.ndarray, slope: float, bend: float) -> _Point | None:
        """The first trial along d that gains enough of what this slope and curvature predict."""
        player, move = self.player, self.basis @ d
        for length in _LENGTHS:
            y, predicted = point.y + length * move, -length * (slope + length * bend / 2)
            if not predicted > player.precision * player.explained(y) + player.noise:
                break
            trial = self.restore(y)
            if trial and point.sample.cost - trial.sample.cost >= _SUFFICIENT * predicted:
                return trial
        return None

    def restore(self, y: np.ndarray) -> _Point | None:
        """A feasible point near y with a finite cost, if Gauss-Newton steps reach one."""
        player, last = self.player, np.inf
        for _ in range(_PROJECTIONS):
            y = player.clip(y)
            point = _Point(y, player.visit(y))
            if player.is_feasible(*point):
                return point if np.isfinite(point.sample.cost) else None
            rows, _ = self.linearise(point)
            violation = misses(rows.values, rows.equality).max()
            if not 0 < violation < _CONTRACTION * last:
                break
            y, last = y + self.basis @ quadratic.project(rows, violation), violation
        return None

    def linearise(self, point: _Point) -> tuple[Linearised, np.ndarray]:
        """The rows and then the bounds, and the span by which each row was divided."""
        player, jacobian = self.player, finite(point.sample.jacobian) @ self.basis
        spans = abs(jacobian).sum(axis=1)
        spans[spans == 0] = 1
        scaled = sparse.vstack([sparse.diags_array(1 / spans) @ jacobian, self.bounds], "csr")
        outside = np.stack([point.y - player.upper, player.lower - point.y])
        gaps = outside[:, self.free] / self.unit
        values = np.concatenate([point.sample.values / spans, *gaps])
        return Linearised(values, scaled, self.equality), spans

    def hessian(self, point: _Point, prices: _Prices) -> Any:
        player, functions = self.player, self.player.profile.functions
        assert isinstance(functions, SparseFunctions)
        x = player.among_others(point.y)
        hessian = finite(functions.hessian(player.v, x, player.rows, prices.multipliers))
        return self.basis.T @ (hessian + hessian.T) @ self.basis / 2
