"""Random starts. Each depends on the seed and its lane's number alone, not on how work is split."""

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.model.flat import Model
from gnejax.model.problem import Data


def random_start(model: Model, data: Data, key: Array, lane: Array) -> Array:
    """Uniform between finite bounds, half-normal inside a single bound, normal where there is none.

    Without bounds the scale is unknown, so each lane draws its own spread, from 1 to 30.
    `key` is raw key data. The point may break constraints: the solve repairs it.
    """
    lower, upper = map(jnp.asarray, model.form.bounds(data.env))
    lane_key = jax.random.fold_in(jax.random.wrap_key_data(key), lane)
    draws = jax.random.uniform(lane_key, (lower.size + 1,), lower.dtype, jnp.finfo(lower.dtype).eps)
    share, spread = draws[1:], 30 ** draws[0]
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    normal = spread * jax.scipy.special.ndtri(share)
    start = jnp.select(
        [has_lower & has_upper, has_lower, has_upper],
        [(1 - share) * lower + share * upper, lower + jnp.abs(normal), upper - jnp.abs(normal)],
        normal,
    )
    return jax.lax.stop_gradient(jnp.clip(start, lower, upper))
