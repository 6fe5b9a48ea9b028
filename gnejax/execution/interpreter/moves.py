"""NumPy's form of the primitives that only move entries. They take arrays of any type."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gnejax.execution.interpreter import OnNumpy

_FILLED = 4096  # Entries. Filling a smaller array is quicker than making a broadcast view.


def _broadcast_in_dim(
    operands: Any, result: Any, *, shape: Any, broadcast_dimensions: Any
) -> OnNumpy | None:
    if list(broadcast_dimensions) != sorted(broadcast_dimensions):
        return None
    sizes = dict(zip(broadcast_dimensions, operands[0].shape, strict=True))
    kept = tuple(sizes.get(axis, 1) for axis in range(len(shape)))

    def fill(a: Any) -> np.ndarray:
        filled = np.empty(shape, a.dtype)
        filled[...] = a.reshape(kept)
        return filled

    if kept == tuple(shape):
        return lambda a: a.reshape(kept)
    if math.prod(shape) <= _FILLED:
        return fill
    return lambda a: np.broadcast_to(a.reshape(kept), shape)


def _reshape(operands: Any, result: Any, *, new_sizes: Any, dimensions: Any) -> OnNumpy:
    if dimensions is None:
        return lambda a: a.reshape(new_sizes)
    return lambda a: a.transpose(dimensions).reshape(new_sizes)


def _slice(
    operands: Any, result: Any, *, start_indices: Any, limit_indices: Any, strides: Any
) -> OnNumpy:
    index = tuple(map(slice, start_indices, limit_indices, strides or itertools.repeat(1)))
    return lambda a: a[index]


def _split(operands: Any, results: Any, *, sizes: Any, axis: int) -> OnNumpy:
    ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    parts = [(*[slice(None)] * axis, slice(start, stop)) for start, stop in ends]
    return lambda a: [a[part] for part in parts]


def _stack(operands: Any, result: Any, *, axis: int) -> OnNumpy:
    order = np.insert(np.arange(1, len(result.shape)), axis, 0).tolist()
    return lambda *parts: np.array(parts).transpose(order)


def _unstack(operands: Any, results: Any, *, axis: int) -> OnNumpy:
    parts = [(*[slice(None)] * axis, i) for i in range(len(results))]
    return lambda a: [a[part] for part in parts]


def _pad(operands: Any, result: Any, *, padding_config: Any) -> OnNumpy:
    """Negative padding cuts entries off."""
    sources, targets = [], []
    for size, length, (before, _, between) in zip(
        operands[0].shape, result.shape, padding_config, strict=True
    ):
        stride = between + 1
        first = max(-(before // stride), 0)
        stop = max(min(-((before - length) // stride), size), first)
        sources.append(slice(first, stop))
        targets.append(slice(before + first * stride, before + stop * stride, stride))
    source, target = tuple(sources), tuple(targets)

    def pad(a: Any, fill: Any) -> np.ndarray:
        padded = np.empty(result.shape, a.dtype)
        padded[...] = fill
        padded[target] = a[source]
        return padded

    return pad


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda *_, dimension: lambda *parts: np.concatenate(parts, dimension),
    "copy": lambda *_: lambda a: a,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda *_, dimensions: lambda a: np.flip(a, dimensions),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda _, result, *, dimensions: lambda a: a.reshape(result.shape),
    "stack": _stack,
    "stop_gradient": lambda *_: lambda a: a,
    "tile": lambda *_, reps: lambda a: np.tile(a, reps),
    "transpose": lambda *_, permutation: lambda a: a.transpose(permutation),
    "unstack": _unstack,
}
