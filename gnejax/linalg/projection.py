"""Project a step on the bounds and the linearised rows.

    minimise ½ Σ (d - step)² / metric   subject to   low <= d <= high,  G d <= room

Bounds are handled by clipping, d(μ) = clip(step - metric Gᵀμ), which leaves a small concave dual
in μ. That is maximised by Newton steps on a working set, each with a line search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.linalg.rows import Rows, SparseRows


class Polytope(NamedTuple):
    """The steps allowed from a point. Rows marked `equality` must fill their room exactly."""

    rows: Rows | SparseRows
    room: Array
    equality: Array
    low: Array
    high: Array


def gram_ridge(rows: Rows | SparseRows, metric: Array, free: Array) -> Array:
    """A ridge small against each row's free part, or against all of it where no part is free."""
    squares = rows.map(jnp.square)
    part, whole = squares.times(jnp.where(free, metric, 0)), squares.times(metric)
    return precision(metric.dtype).ridge * jnp.where(part > 0, part, jnp.where(whole > 0, whole, 1))


def project(
    step: Array,
    metric: Array,
    within: Polytope,
    guess: Array,
    size: Array,
    live: Array,
    softness: Array | float = 0.0,
) -> tuple[Array, Array]:
    """The projected step and its multipliers.

    `guess` warm-starts them. Rows are met to rounding at a point of magnitude `size`. Each may be
    missed by `softness` times its multiplier. A lane that is not `live` does no work.
    """
    rows, room, equality, low, high = within
    if not room.size:
        return jnp.clip(step, low, high), guess
    eps, magnitudes = precision(step.dtype).eps, rows.map(jnp.abs)

    def excess(target: Array, mu: Array) -> tuple[Array, Array]:
        d = jnp.clip(target, low, high)
        over = rows.times(d) - room - softness * mu
        slack = 4 * eps * (magnitudes.times(size + jnp.abs(d)) + jnp.abs(room))
        return over, (jnp.where(equality | (mu > 0), jnp.abs(over), over) > slack).any()

    def improve(carry: tuple) -> tuple:
        target, mu, over, barred, going, count = carry
        free = (target > low) & (target < high)
        working = (equality | (mu > 0) | (over > 0)) & ~barred
        ridge = gram_ridge(rows, metric, free)
        solve = rows.gram_solver(jnp.where(free, metric, 0), working, ridge + softness)
        change = solve(over)
        if isinstance(rows, Rows):  # Taking the ridge's bias out is cheap there, and saves a pass.
            change += solve(ridge * change)
        falling = ~equality & (change < 0)
        wrong = falling & (mu <= 0)
        reaches = jnp.where(falling, mu / -change, jnp.inf)
        push = rows.combine(change)
        line = (target, push, metric * push, low, high)
        soft = (softness * change) @ change
        length = _maximise(line, change @ over, soft, jnp.minimum(reaches.min(), 1), going)
        length = jnp.where(wrong.any(), 0, length)
        mu = jnp.where(reaches <= length, 0, mu + length * change)
        # Updating the target, not recomputing it, keeps cancellation out of feasibility.
        target = target - length * metric * push
        over, unmet = excess(target, mu)
        going = unmet & (wrong.any() | (length > 0)) & (count < 60 + min(room.size, 140))
        return target, mu, over, wrong.any() & (barred | wrong), going, count + 1

    guess = jnp.where(equality | (guess > 0), guess, 0)
    target = step - metric * rows.combine(guess)
    over, unmet = excess(target, guess)
    carry = (target, guess, over, jnp.zeros(room.shape, bool), unmet & live, jnp.int32(0))
    target, mu, *_ = jax.lax.while_loop(lambda carry: carry[4], improve, carry)
    return jnp.clip(target, low, high), mu


def _maximise(line: tuple[Array, ...], rise: Array, soft: Array, cap: Array, live: Array) -> Array:
    """Where the dual's piecewise linear slope, `rise` at 0, comes near zero in [0, cap]."""
    target, push, shift, low, high = line
    start = jnp.clip(target, low, high)

    def refine(carry: tuple) -> tuple:
        at, below, above, _, count = carry
        moved = target - at * shift
        inside = (moved > low) & (moved < high)
        slope = rise + (push * (jnp.clip(moved, low, high) - start)).sum() - at * soft
        bend = jnp.where(inside, push * shift, 0).sum() + soft
        below, above = jnp.where(slope > 0, at, below), jnp.where(slope > 0, above, at)
        done = (jnp.abs(slope) <= 0.01 * rise) | (below >= 0.999 * above) | (count > 30)
        newton = at + slope / bend
        following = jnp.where((newton > below) & (newton < above), newton, jnp.sqrt(below * above))
        return jnp.where(done, at, following), below, above, ~done, count + 1

    least = jnp.minimum(cap, 0.99 * rise / ((push * shift).sum() + soft))
    carry = (cap, least, cap, live & (rise > 0) & (cap > 0), jnp.int32(0))
    return jnp.where(rise > 0, jax.lax.while_loop(lambda c: c[3], refine, carry)[0], 0)
