"""Control flow for a lane that may run in step with others, under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.model.trees import choose


def once(needed: Array, run: Callable[[Any], Any], value: Any) -> Any:
    """`run(value)` if needed. Unlike a plain `cond`, it costs nothing when no lane needs it."""

    def in_the_lanes_that_need_it() -> Any:
        # For a lane on its own this is the constant True, and XLA drops the selection.
        takes_result = needed | ~is_in_step(needed)
        return choose(takes_result, run(value), value)

    return jax.lax.cond(_in_any_lane(needed), in_the_lanes_that_need_it, lambda: value)


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _in_any_of_these(_: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any()), False


@jax.custom_batching.custom_vmap
def is_in_step(value: Array) -> Array:
    """Whether this value is under `vmap`, where every lane waits for the slowest."""
    return jnp.zeros_like(value, bool)  # Under `shard_map`, it must vary as the value does.


@is_in_step.def_vmap
def _surely_in_step(_: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return jnp.ones_like(values, bool), batched[0]
