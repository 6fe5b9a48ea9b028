"""A well-centred iterate near a given point."""

import jax.numpy as jnp
from jax import Array

from gnejax.methods.interior.barrier import Barrier, Iterate

_BOUND_MARGIN, _ROW_MARGIN = 0.05, 0.1  # The least slacks, against their sizes: room to take a step


def centre(barrier: Barrier, target: Array) -> Iterate:
    """Push `target` inside the bounds, and give every slack the gap ω."""
    lower, upper, point = barrier.problem.lower, barrier.problem.upper, barrier.view.point
    margin = jnp.where(barrier.movable, _BOUND_MARGIN * barrier.size, 0)
    x = jnp.clip(target, lower + margin, upper - margin)
    values = point.values + barrier.local.jacobian.times(x - point.x)
    rows = jnp.maximum(-values, _ROW_MARGIN * barrier.extent)
    slack = jnp.where(barrier.paired, jnp.concatenate([rows, x - lower, upper - x]), 1)
    return Iterate(x, slack, jnp.where(barrier.paired, barrier.weights / slack, 0))
