"""NumPy's form of the primitives that combine entries along axes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gnejax.execution.interpreter import OnNumpy


def _reduce(ufunc: np.ufunc) -> Callable[..., OnNumpy]:
    def rule(operands: Any, result: Any, *, axes: Any) -> OnNumpy:
        axes, dtype = tuple(axes), result.dtype
        if ufunc.identity is not None:
            return lambda a: ufunc.reduce(a, axes, dtype)
        least, most = _extremes(dtype)
        initial = least if ufunc is np.maximum else most
        return lambda a: ufunc.reduce(a, axes, initial=initial)

    return rule


def _extremes(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype.kind == "b" else (-np.inf, np.inf)


def _accumulate(ufunc: np.ufunc) -> Callable[..., OnNumpy]:
    def rule(operands: Any, result: Any, *, axis: int, reverse: bool) -> OnNumpy:
        order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
        return lambda a: ufunc.accumulate(a[order], axis, result.dtype)[order]

    return rule


def _position(find: OnNumpy) -> Callable[..., OnNumpy]:
    return lambda *_, axes, index_dtype: lambda a: find(a, axes[0]).astype(index_dtype)


def _sort(
    operands: Any, results: Any, *, dimension: int, is_stable: bool, num_keys: int
) -> OnNumpy:
    def sort(*arrays: Any) -> list[np.ndarray]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(a, order, dimension) for a in arrays]

    return sort


def _dot_general(
    operands: Any, result: Any, *, dimension_numbers: Any, preferred_element_type: Any
) -> OnNumpy:
    """As one product of stacks of matrices."""
    summed, batch = dimension_numbers
    ranks = [len(each.shape) for each in operands]
    is_plain = not batch[0] and max(ranks) <= 2 and summed == ((ranks[0] - 1,), (0,))
    if is_plain and operands[0].dtype == operands[1].dtype == result.dtype:
        return np.matmul

    def as_stack(side: int) -> OnNumpy:
        shape = operands[side].shape
        free = [axis for axis in range(len(shape)) if axis not in (*summed[side], *batch[side])]
        groups = (batch[side], summed[side], free) if side else (batch[side], free, summed[side])
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        return lambda a: a.transpose(order).reshape(sizes).astype(result.dtype, copy=False)

    left, right = as_stack(0), as_stack(1)
    return lambda a, b: (left(a) @ right(b)).reshape(result.shape)


RULES: dict[str, Callable[..., Any]] = {
    "argmax": _position(np.argmax),
    "argmin": _position(np.argmin),
    "cummax": _accumulate(np.maximum),
    "cummin": _accumulate(np.minimum),
    "cumprod": _accumulate(np.multiply),
    "cumsum": _accumulate(np.add),
    "dot_general": _dot_general,
    "reduce_and": _reduce(np.bitwise_and),
    "reduce_max": _reduce(np.maximum),
    "reduce_min": _reduce(np.minimum),
    "reduce_or": _reduce(np.bitwise_or),
    "reduce_prod": _reduce(np.multiply),
    "reduce_sum": _reduce(np.add),
    "sort": _sort,
}
