"""Random starts. Each depends on the seed and its lane's number alone, not on how work is split."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.model.flat import Model
from gnejax.model.problem import Data, Problem

_EDGE = 1e-3  # Keeps a restart off the bounds, and within seven sizes of them
_MARGIN = 0.1  # Of a variable's size


def restart(problem: Problem, size: Array, attempt: Array) -> Array:
    """Another start, in the units of `size`. It is the same whenever the solve is repeated."""
    lower, upper = problem.lower, problem.upper
    phase, stride = np.random.default_rng(0).random((2, len(size))).astype(size.dtype)
    share = jnp.clip((phase + attempt.astype(size.dtype) * stride) % 1, _EDGE, 1 - _EDGE)
    return _spread(lower, upper, share, size * jnp.log(share / (1 - share)))


def inside(problem: Problem, x: Array, size: Array, attempt: Array) -> Array:
    """x away from its bounds, where a game is often undefined. Attempts 1 and 2 ignore x.

    They make every variable positive, and then negative, as far as the bounds allow.
    """
    margin = _MARGIN * jnp.minimum(size, problem.upper - problem.lower)
    x = jnp.select([attempt == 1, attempt == 2], [size, -size], x)
    return jnp.clip(x, problem.lower + margin, problem.upper - margin)


def _spread(lower: Array, upper: Array, share: Array, offset: Array) -> Array:
    """A share of the way between two bounds, or an offset from one bound or from zero."""
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    start = jnp.select(
        [has_lower & has_upper, has_lower, has_upper],
        [(1 - share) * lower + share * upper, lower + jnp.abs(offset), upper - jnp.abs(offset)],
        offset,
    )
    return jax.lax.stop_gradient(jnp.clip(start, lower, upper))


def random_start(model: Model, data: Data, key: Array, lane: Array) -> Array:
    """Uniform between finite bounds, half-normal inside a single bound, normal where there is none.

    Without bounds the scale is unknown, so each lane draws its own spread, from 1 to 30.
    `key` is raw key data. The point may break constraints: the solve repairs it.
    """
    lower, upper = map(jnp.asarray, model.form.bounds(data.env))
    lane_key = jax.random.fold_in(jax.random.wrap_key_data(key), lane)
    draws = jax.random.uniform(lane_key, (lower.size + 1,), lower.dtype, jnp.finfo(lower.dtype).eps)
    share, bounded = draws[1:], jnp.isfinite(upper - lower).all()
    offset = jax.lax.cond(
        bounded, lambda: share, lambda: 30 ** draws[0] * jax.scipy.special.ndtri(share)
    )
    return _spread(lower, upper, share, offset)
