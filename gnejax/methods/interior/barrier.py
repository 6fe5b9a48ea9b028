"""The perturbed KKT conditions that the interior-point method follows.

Each inequality and bound has a slack s > 0 and a price z > 0, and the central path is s z = τ ω.
The weights ω carry the units of cost, so that τ has none.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.linalg.sparse import take
from gnejax.methods.base import View
from gnejax.model.problem import Point
from gnejax.model.sparse import SparseProblem
from gnejax.optimality.judge import Scales

# A constraint is plainly active once its slack is this far below the move that its price would
# cause, and plainly idle in the reverse case. The lesser must also be negligible in itself.
_PLAIN, _NEGLIGIBLE = 1e-4, 1e-6
_ROUNDINGS = 4  # In the value of a row, that no step could remove
_MET = 0.1  # Of the error that the judge allows in a row
_FORGET = 1e2  # A size this far above the whole of the current point is left over from the start.
_MOST_GROWTH = 1e3  # Of a variable's size, when it happens to be near zero
_WEIGHT = 0.1  # ω against a player's mean work. Less starts too near the boundary to turn there.
_CANCELLATION = 1e-3  # Of the rows' charges: large multipliers leave that much more rounding.
_GAP_SHARE = 0.1  # Of the gaps in the residual: they are meant to be the last errors to go.


class Iterate(NamedTuple):
    """`slack` and `price` list the rows, then the lower bounds, then the upper ones."""

    x: Array
    slack: Array
    price: Array

    def moved(self, change: "Iterate", length: Array) -> "Iterate":
        return Iterate(*(now + length * rate for now, rate in zip(self, change, strict=True)))


class Errors(NamedTuple):
    """How far an iterate is from the KKT conditions."""

    field: Array  # F
    dual: Array  # Nᵀμ - F, with the bounds' prices
    primal: Array  # g + s


class Norms(NamedTuple):
    """Root mean squares, without units. Each includes the one before."""

    violation: Array  # The rows' errors
    error: Array  # With the dual errors
    residual: Array  # With the gaps


class Barrier:
    """The conditions of a problem, in the units of the point in view.

    Args:
        unit: Of each row's violation, or 0 to take its extent.
        enlarged: Whether Mehrotra's start has been used. All players then get the same ω, but only
            in an affine game: in another, a player's forces may fade, and its ω must follow them.

    Attributes:
        paired: Which rows and bounds are inequalities, with a slack.
        movable: The variables whose bounds leave them room.
        size: Of each variable.
        force: The size of its stationarity condition.
        extent: The size of each row.
        weights: ω, from each player's mean of force × size.
        violation: The largest, in those units.
        softness: By how much of its multiplier each row may be missed: see `restoration.py`.
    """

    def __init__(self, problem: SparseProblem, view: View, unit: Array, enlarged: Array) -> None:
        assert view.local is not None
        self.problem, self.view, self.local = problem, view, view.local
        self.enlarged = enlarged
        layout, lower, upper = problem.model.layout, problem.lower, problem.upper
        self.movable = lower < upper
        bounds = [jnp.isfinite(bound) & self.movable for bound in (lower, upper)]
        self.paired = jnp.concatenate([~problem.model.equality, *bounds])

        size, force = _nearby(view.scales, view.point)
        # A variable that happens to be near zero gets the size at which it matters to its player.
        most = layout.to_blocks(force * size).max(axis=1)
        largest = take(layout.to_blocks(size).max(axis=1), layout.owner)
        size = jnp.minimum(
            take(most, layout.owner) / force, jnp.minimum(_MOST_GROWTH * size, largest)
        )
        choosers = problem.model.choosers
        size = jnp.where(choosers, view.scales.size, size) if choosers.any() else size
        self.size = jnp.where(self.movable, jnp.minimum(size, upper - lower), size)

        felt = (view.point.field != 0) | (view.scales.sensitivity > 0)
        total = layout.to_blocks(felt * force * self.size).sum(axis=1)
        count = layout.to_blocks(felt).sum(1, size.dtype)
        work = jnp.where(problem.costless, 1, jnp.where(total > 0, total / count, most))
        common = jnp.where(total.any(), total.sum() / count.sum(), most.max())
        real = work[: layout.owner[~choosers][-1] + 1]
        each = jnp.append(jnp.exp(jnp.log(real).mean()), work)  # The first is for shared rows.
        owners = np.concatenate([problem.model.row_owner, layout.owner, layout.owner])
        self.weights = _WEIGHT * jnp.where(
            enlarged & problem.model.linear & ~problem.costless, common, take(each, owners + 1)
        )
        work = take(work, layout.owner)
        if choosers.any():
            work = jnp.where(choosers, problem.smoothing * force * self.size, work)
            rows = self.weights[: problem.model.rows]
            self.weights = jnp.concatenate([rows, _WEIGHT * work, _WEIGHT * work])

        # Where its cost hardly acts, a variable still feels the barrier and the rows.
        charges = self.local.normals.map(jnp.abs).combine(jnp.abs(view.found.multipliers))
        self.force = jnp.where(problem.costless, 1 / self.size, force) + _CANCELLATION * charges
        self.force += _WEIGHT * work / self.size

        entries, values = self.local.jacobian.map(jnp.abs), jnp.abs(view.point.values)
        extent = entries.times(self.size)
        self.extent = jnp.where(extent > 0, extent, jnp.where(values > 0, values, 1))
        self._rounding = (
            _ROUNDINGS * precision(size.dtype).eps * entries.times(jnp.abs(view.point.x))
        )

        if problem.model.curved:
            # Chasing x y = 0 beyond what the judge counts as zero would only swell its multiplier.
            zeros = entries.times(view.scales.in_rows - jnp.abs(view.point.x))
            met = _MET * precision(size.dtype).tol * zeros
            self._rounding += jnp.where(problem.model.affine, 0, met)

        self.unit = jnp.where(unit > 0, unit, self.extent)
        misses = jnp.where(problem.model.equality, values, view.point.values)
        self.violation = (misses / self.unit).max(initial=0)
        self.softness = jnp.where(problem.costless, self.violation * self.unit**2, 0)

    def parts(self, values: Array) -> list[Array]:
        """The entries of the rows, the lower bounds and the upper bounds."""
        rows = self.problem.model.rows
        return jnp.split(values, [rows, rows + self.problem.model.layout.size])

    def errors(self, at: Iterate) -> Errors:
        """NaN where the game is undefined."""
        (multipliers, below, above), point = self.parts(at.price), self.problem.point(at.x)
        dual = self.problem.charge(at.x, multipliers) - point.field + above - below
        return Errors(point.field, jnp.where(self.movable, dual, 0), self._primal(at, point.values))

    def resoftened(self, at: Iterate, errors: Errors) -> Errors:
        """The errors that the last step left, with this step's softness."""
        primal = self._primal(at, self.view.point.values)
        return errors._replace(primal=jnp.where(self.problem.costless, primal, errors.primal))

    def _primal(self, at: Iterate, values: Array) -> Array:
        slack, multipliers = self.parts(at.slack * self.paired)[0], self.parts(at.price)[0]
        primal = values + slack - self.softness * multipliers
        return jnp.where(jnp.abs(primal) <= self._rounding, 0, primal)

    def gaps(self, at: Iterate) -> Array:
        """s z / ω."""
        return jnp.where(self.paired, at.slack * at.price / self.weights, 0)

    def mean_gap(self, at: Iterate) -> Array:
        return self.gaps(at).sum() / jnp.maximum(self.paired.sum(dtype=at.x.dtype), 1)

    def norms(self, at: Iterate, errors: Errors) -> Norms:
        parts = errors.primal / self.extent, errors.dual / self.force, self.gaps(at)
        primal, dual, gaps = ((part**2).sum() / len(at.x) for part in parts)
        return Norms(*map(jnp.sqrt, (primal, primal + dual, primal + dual + _GAP_SHARE**2 * gaps)))

    def longest(self, at: Iterate, change: Iterate, share: Array | float) -> Array:
        """The step, up to 1, in which a slack or a price goes this share of the way to 0.

        All take the same step, since F would otherwise move without the prices that balance it.
        """
        # No infinity may meet `share`: LLVM turns (1 - a) ∞ into ∞ - a ∞.
        primal, dual = (
            jnp.where(self.paired & (share * now < -rate), share * now / -rate, 1)
            for now, rate in ((at.slack, change.slack), (at.price, change.price))
        )
        return jnp.minimum(primal, dual).min()

    def within_bounds(self, at: Iterate) -> Iterate:
        """Close to a bound its slack is the more accurate, since x has gathered rounding."""
        (_, below, above), (_, low, high) = self.parts(at.slack), self.parts(self.paired)
        lower, upper, close = self.problem.lower, self.problem.upper, _NEGLIGIBLE * self.size
        x = jnp.where(low & (below < close), lower + below, jnp.clip(at.x, lower, upper))
        return at._replace(x=jnp.where(high & (above < close), upper - above, x))

    def rounded(self, at: Iterate) -> tuple[Array, Array]:
        """x and μ, with the plainly active bounds met and the plainly idle rows' prices zero."""
        (slack, *gaps), (multipliers, *prices) = self.parts(at.slack), self.parts(at.price)
        inequality, metric, x = self.parts(self.paired)[0], self.view.scales.metric, at.x
        for bound, gap, price in zip(
            (self.problem.lower, self.problem.upper), gaps, prices, strict=True
        ):
            x = jnp.where(
                gap < jnp.minimum(_PLAIN * price * metric, _NEGLIGIBLE * self.size), bound, x
            )
        move = multipliers * self.local.normals.map(jnp.square).times(metric)
        idle = inequality & (move < jnp.minimum(_PLAIN * slack, _NEGLIGIBLE * self.extent))
        return x, jnp.where(idle, 0, multipliers)


def _nearby(scales: Scales, point: Point) -> tuple[Array, Array]:
    """Sizes and forces that forget a start far larger than the whole of the current point."""
    shrink = _FORGET * (jnp.abs(point.x) / scales.size).max()
    local = jnp.minimum(scales.force, _FORGET * scales.sensitivity + jnp.abs(point.field))
    far = (shrink > 0) & (shrink < 1) & (local > 0).all()
    return jnp.where(far, shrink * scales.size, scales.size), jnp.where(far, local, scales.force)
