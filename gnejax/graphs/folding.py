"""Steps of a graph in NumPy, where running them through JAX would compile each one."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gnejax.graphs.graph import Graph, Step
from gnejax.graphs.replay import apply


def _broadcast(a: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    kept = np.ones(len(shape), int)
    kept[list(broadcast_dimensions)] = a.shape
    return np.broadcast_to(a.reshape(kept), shape)


def _pad(a: np.ndarray, fill: np.ndarray, *, padding_config: Any, **_: Any) -> np.ndarray:
    for axis, (before, after, between) in enumerate(padding_config):
        a = np.moveaxis(a, axis, 0)
        places = before + np.arange(len(a)) * (between + 1)
        length = before + after + len(a) + max(len(a) - 1, 0) * between
        padded = np.full((length, *a.shape[1:]), fill, a.dtype)
        inside = (places >= 0) & (places < length)
        padded[places[inside]] = a[inside]
        a = np.moveaxis(padded, 0, axis)
    return a


def _slice(a: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _reshape(a: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "copy": lambda a: a,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "stop_gradient": lambda a: a,
    "tile": lambda a, reps: np.tile(a, reps),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
}
"""The primitives that only move entries, so that they apply to arrays of any kind."""

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative,
    "max": np.maximum, "min": np.minimum, "eq": np.equal, "ne": np.not_equal,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
    "convert_element_type": lambda a: a,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}  # fmt: skip


def move(step: Step, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The outputs of a step in `MOVES`."""
    moved = MOVES[step.name](*inputs, **step.params)
    return [np.asarray(part) for part in (moved if isinstance(moved, list) else [moved])]


def fold(graph: Graph, step: Step, inputs: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The outputs of a step on known values, or None if they are not worth compiling for."""
    kinds = graph.types_of(step.outputs)
    if step.name in MOVES:
        return move(step, inputs)
    if step.name == "iota":
        (shape, dtype), axis = kinds[0], step.params["dimension"]
        ramp = np.arange(shape[axis]).astype(dtype)
        return [_broadcast(ramp, shape=shape, broadcast_dimensions=[axis])]
    if step.name in _ARITHMETIC:
        with np.errstate(all="ignore"):
            return [np.asarray(_ARITHMETIC[step.name](*inputs)).astype(kinds[0].dtype)]
    indices = kinds and all(getattr(kind.dtype, "kind", "") in ("b", "i") for kind in kinds)
    if not (indices or step.name == "gather"):
        return None
    with jax.core.eval_context():  # Now, even in the middle of a trace
        return [np.asarray(value) for value in apply(step, inputs)]
