"""NumPy's form of the primitives that read or write at given indices.

An index out of range is never an error. A read is moved inside the array, unless its mode asks for
a fill value. A write is dropped, unless its mode asks for clipping or it is a dynamic slice.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from gnejax.execution.interpreter import OnNumpy


def _iota(operands: Any, result: Any, *, dtype: Any, shape: Any, dimension: int) -> OnNumpy:
    return lambda: np.broadcast_to(_ramp(shape, dimension).astype(dtype), shape)


def _empty(operands: Any, result: Any, *, shape: Any, dtype: Any) -> OnNumpy:
    return lambda: np.zeros(shape, dtype)


def _ramp(shape: Sequence[int], axis: int) -> np.ndarray:
    """0, 1, 2, ... along one axis, in a shape that broadcasts to this one."""
    return np.arange(shape[axis]).reshape([n if i == axis else 1 for i, n in enumerate(shape)])


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Any]) -> tuple[slice, ...]:
    slices = []
    for length, size, start in zip(shape, sizes, starts, strict=True):
        first = min(max(int(start), 0), length - size)
        slices.append(slice(first, first + size))
    return tuple(slices)


def _dynamic_slice(operands: Any, result: Any, *, slice_sizes: Any) -> OnNumpy:
    return lambda a, *starts: a[_window(a.shape, slice_sizes, starts)]


def _dynamic_update_slice(operands: Any, result: Any) -> OnNumpy:
    def update(a: Any, new: Any, *starts: Any) -> np.ndarray:
        a = np.array(a)
        a[_window(a.shape, new.shape, starts)] = new
        return a

    return update


class _Windows:
    """Where the entries of a gather's result, or of a scatter's updates, lie in the operand.

    Args:
        shape: Of the operand.
        moved: The shape of the result or the updates.
        numbers: The dimension numbers, whose five fields mean the same in both primitives.
    """

    def __init__(self, shape: Sequence[int], moved: Sequence[int], numbers: Any) -> None:
        window_axes, dropped, indexed, batch_axes, index_batch_axes = numbers
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        spanned = [axis for axis in range(len(shape)) if axis not in (*dropped, *batch_axes)]
        index_axes = [axis for axis in range(len(moved)) if axis not in window_axes]
        # For each axis of the operand that has one, the axis of `moved` that runs along it
        along = dict(zip(spanned, window_axes, strict=True))
        sizes = {axis: moved[along[axis]] for axis in spanned}
        along |= {a: index_axes[i] for a, i in zip(batch_axes, index_batch_axes, strict=True)}

        self._offsets = [strides[axis] * _ramp(moved, along[axis]) for axis in along]
        self._strides = np.array([strides[axis] for axis in indexed], np.intp)
        self._last = np.array([shape[axis] - sizes.get(axis, 1) for axis in indexed], np.intp)
        self._spread = [1 if axis in window_axes else n for axis, n in enumerate(moved)]
        self.is_vector = len(shape) == len(indexed) == 1 and not along

    def locate(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Places in the ravelled operand, once the windows are moved inside, and which were."""
        starts = np.minimum(np.maximum(indices.astype(np.intp), 0), self._last)
        places = sum(self._offsets, (starts @ self._strides).reshape(self._spread))
        return places, (starts != indices).any(-1).reshape(self._spread)


def _gather(
    operands: Any,
    result: Any,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
) -> OnNumpy | None:
    if mode == GatherScatterMode.ONE_HOT or not math.prod(operands[0].shape):
        return None
    windows = _Windows(operands[0].shape, result.shape, dimension_numbers)
    if mode != GatherScatterMode.FILL_OR_DROP:
        if windows.is_vector:
            return lambda a, indices: a.take(indices[..., 0].astype(np.intp), mode="clip")
        return lambda a, indices: a.take(windows.locate(indices)[0])
    fill = np.asarray(fill_value).astype(result.dtype)

    def filling(a: Any, indices: Any) -> np.ndarray:
        places, outside = windows.locate(indices)
        return np.where(outside, fill, a.take(places))

    return filling


def _scatter(write: OnNumpy) -> Callable[..., OnNumpy | None]:
    """`write(array, places, values)` changes a vector in place."""

    def rule(
        operands: Any,
        result: Any,
        *,
        dimension_numbers: Any,
        mode: Any,
        update_jaxpr: Any,
        update_consts: Any,
    ) -> OnNumpy | None:
        if (write is np.put and update_jaxpr is not None) or not math.prod(result.shape):
            return None
        windows = _Windows(result.shape, operands[2].shape, dimension_numbers)
        unsigned = np.dtype(f"u{np.dtype(np.intp).itemsize}")

        def scatter(a: Any, indices: Any, updates: Any) -> np.ndarray:
            a = np.array(a, order="C")
            if windows.is_vector:
                places = indices.ravel().astype(np.intp)
                if places.view(unsigned).max(initial=0) < len(a):
                    write(a, places, updates.ravel())
                    return a
            places, outside = windows.locate(indices)
            if mode != GatherScatterMode.CLIP and outside.any():
                inside = np.broadcast_to(~outside, places.shape)
                places, updates = places[inside], updates[inside]
            write(a.reshape(-1), places.ravel(), updates.ravel())
            return a

        return scatter

    return rule


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "empty": _empty,
    "gather": _gather,
    "iota": _iota,
    "scatter": _scatter(np.put),
    "scatter-add": _scatter(np.add.at),
    "scatter-max": _scatter(np.maximum.at),
    "scatter-min": _scatter(np.minimum.at),
    "scatter-mul": _scatter(np.multiply.at),
    "scatter-sub": _scatter(np.subtract.at),
}
