"""The search for a feasible point, which Newton makes on a problem that has no costs.

Each row may be missed by its multiplier times a softness, g + s = v u² μ, where u is the row's unit
and v the largest violation in those units. The KKT conditions are then those of least squares in
the violations, and always have a solution. With v in the softness, the steps do not slow down as it
vanishes. If it does not vanish, the largest |μ| u tends to 1, and μ is a certificate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.methods.interior.barrier import Barrier, Errors
from gnejax.methods.interior.line_search import Trial
from gnejax.model.trees import choose

_SETTLED = 0.01  # The change in the violation that still counts
_PATIENCE = 25  # Steps without such a fall, as on a kink, before it counts as the least
_HOVERING = 1.2  # Against the least: a search whose violation is above this is still wandering.
_RUNAWAY = 1e6  # Growth in the multipliers, with no such fall, that makes a solve give way
_LOCAL_ACCURACY = 3e-3  # Of the violation: what a move of a variable's own size may still gain
_GAP, _LOCAL_GAP = 0.8, 0.5  # As powers of the tolerance: idle rows' prices are then noise.


class Restoration(NamedTuple):
    """The record of the violation, which a solve keeps too, to tell when it should give way."""

    unit: Array  # Of each row. The first step fixes it, since it defines what is minimised.
    least: Array  # The violation
    idle: Array  # Steps since that fell, in which it stayed near
    price: Array  # The largest |μ| u at that time

    @classmethod
    def first(cls, rows: Array) -> "Restoration":
        never = jnp.full((), jnp.inf, rows.dtype)
        return cls(jnp.zeros_like(rows), never, jnp.int32(0), never)

    def after(self, barrier: Barrier, trial: Trial, centring: Array) -> tuple["Restoration", Array]:
        """The record after this step, and whether the violation will fall no further."""
        violation, costless = barrier.violation, barrier.problem.costless
        price = (jnp.abs(barrier.parts(trial.at.price)[0]) * barrier.unit).max(initial=0)
        fell = (violation < (1 - _SETTLED) * self.least) | (self.price == 0)
        idle = jnp.where(fell, 0, self.idle + (violation < _HOVERING * self.least))
        record = choose(
            fell, Restoration(barrier.unit, violation, idle, price), self._replace(idle=idle)
        )
        # A solve's centring moves x and resets the prices, so what came before no longer compares.
        record = choose(centring & ~costless, record._replace(price=0 * price), record)

        gap = barrier.mean_gap(trial.at)
        at_rest = (price > 1 - _SETTLED) & _is_stationary(barrier, trial.errors, gap)
        at_rest |= (idle > _PATIENCE) & (gap < _SETTLED * violation)
        runaway = ~fell & (price > _RUNAWAY * self.price) & (violation > precision(gap.dtype).tol)
        return record, jnp.where(costless, at_rest, runaway & ~centring)


def _is_stationary(barrier: Barrier, errors: Errors, gap: Array) -> Array:
    """A certificate needs the full accuracy, and a local finding does not."""
    violation, tol = barrier.violation, precision(gap.dtype).tol
    if barrier.problem.model.curved:
        accuracy, least_gap = _LOCAL_ACCURACY * violation, tol**_LOCAL_GAP
    else:
        accuracy, least_gap = jnp.asarray(tol, gap.dtype), tol**_GAP
    return (
        (jnp.abs(errors.primal) <= _SETTLED * violation * barrier.unit).all()
        & (jnp.abs(errors.dual) < accuracy * barrier.force).all()
        & (gap < least_gap * violation)
    )
