"""Well-centred iterates: near a given point, or large enough to reach a distant answer."""

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.methods.interior.barrier import Barrier, Iterate

_BOUND_MARGIN, _ROW_MARGIN = 0.05, 0.1  # The least slacks, against their sizes: room to take a step
_OVERSHOOT = 1.5  # Mehrotra's factor on the most negative entry
_SWEEPS = 10  # Of Ruiz's scaling. Each takes the square root of the imbalance.


def centre(barrier: Barrier, target: Array) -> Iterate:
    """Push `target` inside the bounds, and give every slack the gap ω."""
    lower, upper, point = barrier.problem.lower, barrier.problem.upper, barrier.view.point
    margin = jnp.where(barrier.movable, _BOUND_MARGIN * barrier.size, 0)
    x = jnp.clip(target, lower + margin, upper - margin)
    values = point.values + barrier.local.jacobian.times(x - point.x)
    rows = jnp.maximum(-values, _ROW_MARGIN * barrier.extent)
    slack = jnp.where(barrier.paired, jnp.concatenate([rows, x - lower, upper - x]), 1)
    return Iterate(x, slack, jnp.where(barrier.paired, barrier.weights / slack, 0))


def mehrotra_start(barrier: Barrier, pure: Iterate, first: Array) -> Iterate:
    """Mehrotra's (1992) starting point, from where a pure Newton step leads.

    In units that equilibrate the rows, all slacks are raised by one amount and all prices by
    another, until they are positive and their products are of one size.
    """
    problem, paired = barrier.problem, barrier.paired
    size, extent = _equilibrate(barrier)
    unit = jnp.concatenate([extent, size, size])

    def positive(values: Array) -> Array:
        lowest = jnp.where(paired, values, 0).min(initial=0)
        return jnp.where(paired, values - _OVERSHOOT * lowest, 0)

    slack, price = positive(pure.slack / unit), positive(pure.price * unit)
    half = (slack * price).sum() / 2
    slack, price = slack + half / price.sum(), price + half / slack.sum()
    products = slack * price

    # The slacks of two bounds must add up to their distance, and the prices make up for that.
    (rows, below, above), (_, low, high) = barrier.parts(slack * unit), barrier.parts(paired)
    shrink = jnp.where(low & high, (problem.upper - problem.lower) / (below + above), 1)
    below, above = shrink * below, shrink * above
    from_lower = low & ~(high & (above < below))
    x = jnp.select([from_lower, high], [problem.lower + below, problem.upper - above], pure.x)
    slack = jnp.where(paired, jnp.concatenate([rows, below, above]), 1)

    # The prices of a first step mostly reflect the barrier that it began from. Where the rows leave
    # no interior they would never fall again, so they are cut to the size of the field.
    forces = jnp.abs(problem.field(x)) * size * barrier.movable
    share = forces.max() / jnp.where(paired, price, 0).max()
    share = jnp.where(first & (share > 0), jnp.minimum(share, 1), 1)
    return Iterate(x, slack, share * jnp.where(paired, products / slack, pure.price))


def _equilibrate(barrier: Barrier) -> tuple[Array, Array]:
    """Units for the variables and the rows in which the Jacobian is balanced (Ruiz, 2001)."""
    squares = barrier.local.jacobian.map(jnp.square)

    def sweep(_: Array, units: tuple[Array, Array]) -> tuple[Array, Array]:
        size, extent = units
        columns = squares.combine(extent**-2) * size**2 * barrier.movable
        rows = squares.times(size**2 * barrier.movable) / extent**2
        columns, rows = (jnp.where(norms > 0, norms, 1) ** 0.25 for norms in (columns, rows))
        return size / columns, extent * rows

    return jax.lax.fori_loop(0, _SWEEPS, sweep, (barrier.size, jnp.ones_like(barrier.extent)))
