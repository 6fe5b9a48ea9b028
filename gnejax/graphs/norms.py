"""Recognise a Euclidean norm, however its sum of squares is written."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.graphs.graph import Step

if TYPE_CHECKING:
    from gnejax.graphs.smoothness import Flow

Components = Callable[[Callable[[int], Any]], Array]
"""Given a way to read slots, the numbers whose squares sum to a value, along a new last axis."""

RESHAPES = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")


def find_components(flow: "Flow", root: Step) -> Components | None:
    """None unless the step is a square root, and every term under it is a square that varies."""
    is_root = root.name == "sqrt" or (root.name == "pow" and _equals(flow, root.inputs[1], 0.5))
    return _of_sum(flow, root.inputs[0]) if is_root else None


def _of_sum(flow: "Flow", slot: int) -> Components | None:
    step, kind = flow.producers.get(slot), flow.graph.types[slot]
    if step is None or slot not in flow.varies or not jnp.issubdtype(kind.dtype, jnp.floating):
        return None
    name, first = step.name, step.inputs[0]

    def shaped(part: Array) -> Array:
        return jnp.broadcast_to(part, (*kind.shape, part.shape[-1]))

    if (axes := squared_axes(flow, step)) is not None:
        return lambda read: shaped(_to_last(jnp.asarray(read(first))[..., None], axes))
    if name in ("mul", "div"):
        term, factor = step.inputs if first in flow.varies or name == "div" else step.inputs[::-1]
        scaled, power = _of_sum(flow, term), 0.5 if name == "mul" else -0.5
        if scaled is None or factor in flow.varies:
            return None
        return lambda read: shaped(scaled(read) * jnp.asarray(read(factor))[..., None] ** power)
    if name == "add":
        parts = []
        for term in _terms(flow, slot):
            if (part := _of_sum(flow, term)) is None:
                return None
            parts.append(part)
        return lambda read: jnp.concatenate([shaped(part(read)) for part in parts], -1)
    if name not in ("reduce_sum", *RESHAPES) or (inner := _of_sum(flow, first)) is None:
        return None
    if name == "reduce_sum":
        return lambda read: _to_last(inner(read), step.params["axes"])
    if np.prod(kind.shape) == np.prod(flow.graph.types[first].shape):
        return lambda read: inner(read).reshape(*kind.shape, -1)
    return None


def _terms(flow: "Flow", total: int) -> Iterator[int]:
    """Of a chain of additions, which may be long, without the zero that `sum` starts from."""
    waiting = [total]
    while waiting:
        step = flow.producers.get(slot := waiting.pop())
        if step is not None and step.name == "add":
            waiting += step.inputs[::-1]
        elif not _equals(flow, slot, 0):
            yield slot


def squared_axes(flow: "Flow", step: Step) -> Sequence[int] | None:
    """If the step squares its first operand, the axes along which it then sums."""
    if step.name == "square" or (step.name == "integer_pow" and step.params["y"] == 2):
        return ()
    if step.name == "pow":
        return () if _equals(flow, step.inputs[1], 2) else None
    if step.name not in ("mul", "dot_general") or len({flow.numbers[s] for s in step.inputs}) > 1:
        return None
    if step.name == "mul":
        return ()
    (summed, also_summed), (batch, also_batch) = step.params["dimension_numbers"]
    rest = [
        axis for axis in range(len(flow.graph.types[step.inputs[0]].shape)) if axis not in summed
    ]
    return summed if summed == also_summed and list(batch) == list(also_batch) == rest else None


def _to_last(components: Array, axes: Sequence[int]) -> Array:
    """Merge these axes into the last one."""
    kept = components.ndim - 1 - len(axes)
    moved = jnp.moveaxis(components, tuple(axes), range(kept, kept + len(axes)))
    return moved.reshape(*moved.shape[:kept], -1)


def _equals(flow: "Flow", slot: int, number: float) -> bool:
    step = flow.producers.get(slot)
    if step is not None and step.name in RESHAPES:
        return _equals(flow, step.inputs[0], number)
    return slot in flow.graph.constants and bool(np.all(flow.graph.constants[slot] == number))
