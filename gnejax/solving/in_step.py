"""Control flow for a lane that may run in step with others, under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.methods.parts.path import choose


def once(needed: Array, run: Callable[[Any], Any], value: Any) -> Any:
    """`run(value)` if needed. Unlike a plain `cond`, it costs nothing when no lane needs it."""
    return jax.lax.cond(
        _in_any_lane(needed), lambda: choose(needed, run(value), value), lambda: value
    )


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _in_any_of_these(_: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any()), False


@jax.custom_batching.custom_vmap
def one_if_in_step(count: Array) -> Array:
    """The same count, or 1 under `vmap`, where all lanes would wait for the largest."""
    return count


@one_if_in_step.def_vmap
def _one_each(_: int, batched: Any, counts: Array) -> tuple[Array, bool]:
    return jnp.ones_like(counts), batched[0]
