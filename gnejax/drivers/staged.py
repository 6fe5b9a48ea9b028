"""Run the lanes of a traced batch in turn, inside CPU kernels, as an untraced batch does.

A kernel that is part of the caller's program gets none of the options in `kernels.py`, and an error
in compiling it could not be caught. So only programs with small arrays are considered, and each is
first compiled on its own as a trial.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gnejax.drivers.ahead import largest_array
from gnejax.drivers.devices import cores
from gnejax.drivers.products import with_plain_products
from gnejax.kernels import as_kernel, is_kernel_anywhere
from gnejax.promotion import with_usual_promotion

_LEAST_LANES = 256  # For each kernel. With fewer, it would not repay its compiling.
_MOST_KERNELS = 4  # They run side by side, but each is compiled again.
_SMALL_ARRAY = 2**12  # From this size, XLA hands sums to a library.


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of one lane, whose `vmap` uses kernels. It cannot be differentiated."""
    whole = jax.custom_batching.custom_vmap(lambda *arguments: function(*arguments))

    @whole.def_vmap
    @with_usual_promotion
    def rule(count: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        (leaves, structure), varies = jax.tree.flatten(arguments), jax.tree.leaves(batched)
        shared = [None if each else leaf for leaf, each in zip(leaves, varies, strict=True)]
        own = [leaf if each else None for leaf, each in zip(leaves, varies, strict=True)]

        @jax.jit
        def lane(shared: list[Any], own: list[Any]) -> Any:
            merged = [a if b is None else b for a, b in zip(shared, own, strict=True)]
            return function(*jax.tree.unflatten(structure, merged))

        in_step = jax.vmap(lane, (None, 0))
        kernels = _kernels(lane, shared, own, count)
        if kernels is None:
            results = in_step(shared, own)
        else:
            results = jax.lax.platform_dependent(shared, own, cpu=kernels, default=in_step)
        return results, jax.tree.map(lambda _: True, results)

    return whole


def _kernels(lane: Any, shared: Any, own: Any, count: int) -> Callable[..., Any] | None:
    """A function of all lanes that gives each kernel an equal part, or None if there is none."""
    parts = min(cores(), _MOST_KERNELS, count // _LEAST_LANES)
    if not parts or jax.default_backend() != "cpu":
        return None
    size = -(-count // parts)
    starts = [min(part * size, count - size) for part in range(parts)]  # The last may overlap.
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), shared)
    one, part = (
        jax.tree.map(lambda a, n=n: jax.ShapeDtypeStruct((*n, *a.shape[1:]), a.dtype), own)
        for n in ((), (size,))
    )
    plain = jax.jit(with_plain_products(lane, as_sums=True))
    if largest_array(plain.trace(like, one).jaxpr.jaxpr) >= _SMALL_ARRAY:
        return None
    kernel = as_kernel(lambda shared, own: jax.lax.map(lambda each: plain(shared, each), own))
    if not is_kernel_anywhere(jax.jit(kernel).lower(like, part)):
        return None

    def join(*pieces: Any) -> Any:
        return jnp.concatenate([*pieces[:-1], pieces[-1][parts * size - count :]])

    def run(shared: Any, own: Any) -> Any:
        chunks = (jax.tree.map(lambda a, i=i: a[i : i + size], own) for i in starts)
        return jax.tree.map(join, *(kernel(shared, chunk) for chunk in chunks))

    return run
