"""Put every matrix product in the one form that XLA emits inline.

XLA hands a product with a transposed operand to a library, however small it is. On JAX 0.12 one
such call undoes the whole kernel, with no error. Derivatives of any `A @ x` make these products, so
they are rewritten as explicit transposes and a plain product.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.execution.rewriting.reductions import Rule, by_columns, is_foldable


def product_rule(equation: Any, as_sums: bool) -> Rule | None:
    """For a product of two matrices, or of two vectors that fold. XLA emits the others well."""
    if equation.primitive is not jax.lax.dot_general_p:
        return None
    summed, batch = equation.params["dimension_numbers"]
    shapes, result = [operand.aval.shape for operand in equation.invars], equation.outvars[0].aval
    dtype = result.dtype
    if not summed[0]:
        return None
    if result.size == 1 and is_foldable(shapes[0]) and jnp.issubdtype(dtype, jnp.floating):
        return _inner_product, (summed, batch, result.shape, dtype)
    for side, shape in enumerate(shapes):
        if all(shape[axis] == 1 for axis in _free(len(shape), summed[side], batch[side])):
            return None
    if as_sums:
        return _as_sum, (summed, batch, dtype)
    return _plain_product, (summed, batch, dtype, equation.params["precision"])


def _free(rank: int, summed: Any, batch: Any) -> list[int]:
    return [axis for axis in range(rank) if axis not in (*summed, *batch)]


def _in_order(summed: Any, batch: Any, left: Array, right: Array) -> tuple[Array, Array, int, int]:
    """The operands as (..., m, k) and (..., k, n), and how many axes k and the batch have."""
    left = left.transpose(*batch[0], *_free(left.ndim, summed[0], batch[0]), *summed[0])
    right = right.transpose(*batch[1], *summed[1], *_free(right.ndim, summed[1], batch[1]))
    return left, right, len(summed[0]), len(batch[0])


def _inner_product(
    summed: Any, batch: Any, shape: tuple[int, ...], dtype: Any, left: Array, right: Array
) -> Array:
    left, right, _, _ = _in_order(summed, batch, left, right)
    terms = left.ravel().astype(dtype) * right.ravel().astype(dtype)
    return by_columns(jax.lax.reduce_sum_p, 0, terms).reshape(shape)


def _as_sum(summed: Any, batch: Any, dtype: Any, left: Array, right: Array) -> Array:
    left, right, count, first = _in_order(summed, batch, left, right)
    inner = range(left.ndim - count, left.ndim)
    added = range(left.ndim, left.ndim + right.ndim - first - count)
    left, right = (
        jax.lax.expand_dims(left, added),
        jax.lax.expand_dims(right, range(first, inner.start)),
    )
    return (left.astype(dtype) * right.astype(dtype)).sum(tuple(inner), dtype)


def _plain_product(
    summed: Any, batch: Any, dtype: Any, precision: Any, left: Array, right: Array
) -> Array:
    """The barriers keep XLA from folding these transposes, or its neighbours', into the product."""
    left, right, count, first = _in_order(summed, batch, left, right)
    inner = tuple(range(left.ndim - count, left.ndim)), tuple(range(first, first + count))
    numbers = inner, (tuple(range(first)),) * 2
    left, right = jax.lax.optimization_barrier((left, right))
    product = jax.lax.dot(
        left, right, dimension_numbers=numbers, precision=precision, preferred_element_type=dtype
    )
    return jax.lax.optimization_barrier(product)
