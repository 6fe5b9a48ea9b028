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
_FORGET = 1e2  # A size this far above the whole of the current point is left over from the start.
_MOST_GROWTH = 1e3  # Of a variable's size, when it happens to be near zero
_WEIGHT = 0.1  # ω against a player's mean work. Less starts too near the boundary to turn there.
_GAP_SHARE = 0.1  # Of the gaps in the residual: they are meant to be the last errors to go.


class Iterate(NamedTuple):
    """`slack` and `price` list the rows, then the lower bounds, then the upper ones."""

    x: Array
    slack: Array
    price: Array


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

    Attributes:
        paired: Which rows and bounds are inequalities, with a slack.
        movable: The variables whose bounds leave them room.
        size: Of each variable.
        force: The size of its stationarity condition.
        extent: The size of each row.
        weights: ω, from each player's mean of force × size.
    """

    def __init__(self, problem: SparseProblem, view: View) -> None:
        assert view.local is not None
        self.problem, self.view, self.local = problem, view, view.local
        layout, lower, upper = problem.model.layout, problem.lower, problem.upper
        self.movable = lower < upper
        bounds = [jnp.isfinite(bound) & self.movable for bound in (lower, upper)]
        self.paired = jnp.concatenate([~problem.model.equality, *bounds])

        size, self.force = _nearby(view.scales, view.point)
        # A variable that happens to be near zero gets the size at which it matters to its player.
        most = layout.to_blocks(self.force * size).max(axis=1)
        largest = take(layout.to_blocks(size).max(axis=1), layout.owner)
        size = jnp.minimum(
            take(most, layout.owner) / self.force, jnp.minimum(_MOST_GROWTH * size, largest)
        )
        self.size = jnp.where(self.movable, jnp.minimum(size, upper - lower), size)
        felt = (view.point.field != 0) | (view.scales.sensitivity > 0)
        total = layout.to_blocks(felt * self.force * self.size).sum(axis=1)
        work = jnp.where(total > 0, total / layout.to_blocks(felt).sum(1, size.dtype), most)
        shared = jnp.exp(jnp.log(work).mean())
        owners = np.concatenate([problem.model.row_owner, layout.owner, layout.owner])
        self.weights = _WEIGHT * take(jnp.append(shared, work), owners + 1)

        entries, values = self.local.jacobian.map(jnp.abs), jnp.abs(view.point.values)
        extent = entries.times(self.size)
        self.extent = jnp.where(extent > 0, extent, jnp.where(values > 0, values, 1))
        self._rounding = (
            _ROUNDINGS * precision(size.dtype).eps * entries.times(jnp.abs(view.point.x))
        )

    def parts(self, values: Array) -> list[Array]:
        """The entries of the rows, the lower bounds and the upper bounds."""
        rows = self.problem.model.rows
        return jnp.split(values, [rows, rows + self.problem.model.layout.size])

    def errors(self, at: Iterate) -> Errors:
        """NaN where the game is undefined."""
        (multipliers, below, above), point = self.parts(at.price), self.problem.point(at.x)
        dual = self.problem.charge(at.x, multipliers) - point.field + above - below
        primal = point.values + self.parts(at.slack * self.paired)[0]
        primal = jnp.where(jnp.abs(primal) <= self._rounding, 0, primal)
        return Errors(point.field, jnp.where(self.movable, dual, 0), primal)

    def gaps(self, at: Iterate) -> Array:
        """s z / ω."""
        return jnp.where(self.paired, at.slack * at.price / self.weights, 0)

    def norms(self, at: Iterate, errors: Errors) -> Norms:
        parts = errors.primal / self.extent, errors.dual / self.force, self.gaps(at)
        primal, dual, gaps = ((part**2).sum() / len(at.x) for part in parts)
        return Norms(*map(jnp.sqrt, (primal, primal + dual, primal + dual + _GAP_SHARE**2 * gaps)))

    def longest(self, at: Iterate, change: Iterate, share: Array | float) -> tuple[Array, Array]:
        """The steps of the slacks and the prices, up to 1, that go this share of the way to 0.

        The prices may run ahead. If x did, F would move without the prices that balance it.
        """
        # No infinity may meet `share`: LLVM turns (1 - a) ∞ into ∞ - a ∞.
        primal, dual = (
            jnp.where(self.paired & (share * now < -rate), share * now / -rate, 1).min()
            for now, rate in ((at.slack, change.slack), (at.price, change.price))
        )
        return jnp.minimum(primal, dual), dual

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
