"""Random draws from JAX's default generator. XLA takes a fifth of a second to compile each.

A key stays a JAX array. Its operations run JAX's own definitions on its data, so the bits are XLA's
in any version of JAX. Only the hash beneath them is written out here.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.random import threefry_prng_impl as threefry

from gnejax.execution.interpreter import OnNumpy
from gnejax.execution.tracing import trace

# Threefry-2x32, of Salmon et al. (2011): 20 rounds, with a part of the key added after every four
_ROTATIONS, _INJECTIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 5, np.uint32(0x1BD11BDA)


def _threefry(key0: Any, key1: Any, count0: Any, count1: Any) -> list[Any]:
    keys = key0, key1, key0 ^ key1 ^ _PARITY
    left, right = count0 + key0, count1 + key1
    for done in range(_INJECTIONS):
        for bits in _ROTATIONS[done % 2]:
            left = left + right
            right = left ^ (right << bits | right >> (32 - bits))
        left, right = left + keys[(done + 1) % 3], right + keys[(done + 2) % 3] + (done + 1)
    return [left, right]


def _iota_in_halves(operands: Any, results: Any, *, shape: Any) -> OnNumpy:
    counts = np.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    return lambda: [(counts >> 32).astype(np.uint32), counts.astype(np.uint32)]


RULES: dict[str, Callable[..., Any]] = {
    "iota_2x32_shape": _iota_in_halves,
    "threefry2x32": lambda operands, results: _threefry,
}


def on_keys(equation: Any, block: Callable[[Any], OnNumpy]) -> OnNumpy | None:
    """For making a key of its data, folding a number into it, and drawing bits. Otherwise None."""
    name, params = equation.primitive.name, dict(equation.params)
    if name == "random_wrap" and params["impl"] is threefry:
        return _as_key
    if name not in ("random_fold_in", "random_bits"):
        return None
    key, *others = (var.aval for var in equation.invars)
    if str(key.dtype) != f"key<{threefry.tag}>":
        return None

    if name == "random_fold_in":
        definition = jax.numpy.vectorize(threefry.fold_in, signature="(k),()->(k)")
    else:
        width, shape = params.pop("bit_width"), params.pop("shape")
        if params.pop("num_streams", 1) != 1 or any(params.values()):
            return None

        def definition(data: Any) -> Any:
            return threefry.random_bits(data, width, shape)

        for _ in key.shape:
            definition = jax.vmap(definition)

    data = jax.ShapeDtypeStruct((*key.shape, *threefry.key_shape), np.uint32)
    run = block(trace(definition, (data, *others))[0])

    def call(key: Any, *operands: Any) -> Any:
        with jax.core.eval_context():
            data = np.asarray(jax.random.key_data(key))
        (result,) = run(data, *operands)
        result = _as_key(result) if name == "random_fold_in" else result
        return [result] if equation.primitive.multiple_results else result

    return call


def _as_key(data: Any) -> Any:
    with jax.core.eval_context():
        return jax.random.wrap_key_data(jax.device_put(data), impl=threefry.name)
