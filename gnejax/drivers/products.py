"""Put every matrix product of a program in the one form that XLA emits inline.

XLA hands a product with a transposed operand to a library, however small it is. On JAX 0.12 one
such call undoes the whole kernel, with no error. Derivatives of any `A @ x` make these products, so
they are rewritten after all of JAX's transformations, as explicit transposes and a plain product.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from gnejax.model.graphs.graph import map_params


def with_plain_products(function: Callable[..., Any], as_sums: bool = False) -> Callable[..., Any]:
    """The same function, in which each product contracts (..., m, k) with (..., k, n).

    `as_sums` leaves no product of matrices at all, which is slower but needs no compiler option.
    """
    product = _as_sum if as_sums else _plain_product

    def rewritten(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = core.jaxpr_as_fun(_rewrite(closed, product, {}))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def _rewrite(jaxpr: Any, product: Callable[..., Array], done: dict[int, Any]) -> Any:
    """What is shared stays shared, and what is unchanged stays itself, so JAX lowers it once."""
    if id(jaxpr) not in done:
        body = getattr(jaxpr, "jaxpr", jaxpr)
        equations = [_rewrite_equation(equation, product, done) for equation in body.eqns]
        if all(map(operator.is_, equations, body.eqns)):
            done[id(jaxpr)] = jaxpr
        else:
            changed = body.replace(eqns=equations)
            done[id(jaxpr)] = changed if body is jaxpr else jaxpr.replace(jaxpr=changed)
    return done[id(jaxpr)]


def _rewrite_equation(equation: Any, product: Callable[..., Array], done: dict[int, Any]) -> Any:
    if equation.primitive is jax.lax.dot_general_p and _of_matrices(equation):
        plain = jax.jit(functools.partial(product, **equation.params))
        (call,) = jax.make_jaxpr(plain)(*(operand.aval for operand in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    same = []

    def inner(jaxpr: Any) -> Any:
        same.append(_rewrite(jaxpr, product, done) is jaxpr)
        return done[id(jaxpr)]

    params = map_params(equation.params, (core.Jaxpr, core.ClosedJaxpr), inner)
    return equation if all(same) else equation.replace(params=params)


def _of_matrices(product: Any) -> bool:
    """Whether this sums over two matrices. XLA emits outer and vector products inline anyway."""
    summed, batch = product.params["dimension_numbers"]
    for side, operand in enumerate(product.invars):
        shape = operand.aval.shape
        if all(shape[axis] == 1 for axis in _free(len(shape), summed[side], batch[side])):
            return False
    return bool(summed[0])


def _free(rank: int, summed: Any, batch: Any) -> list[int]:
    return [axis for axis in range(rank) if axis not in (*summed, *batch)]


def _in_order(left: Array, right: Array, summed: Any, batch: Any) -> tuple[Array, Array, int, int]:
    """The operands as (..., m, k) and (..., k, n), and how many axes k and the batch have."""
    left = left.transpose(*batch[0], *_free(left.ndim, summed[0], batch[0]), *summed[0])
    right = right.transpose(*batch[1], *summed[1], *_free(right.ndim, summed[1], batch[1]))
    return left, right, len(summed[0]), len(batch[0])


def _as_sum(
    left: Array, right: Array, dimension_numbers: Any, preferred_element_type: Any, **_: Any
) -> Array:
    left, right, count, first = _in_order(left, right, *dimension_numbers)
    inner, dtype = range(left.ndim - count, left.ndim), preferred_element_type or left.dtype
    added = range(left.ndim, left.ndim + right.ndim - first - count)
    left, right = (
        jax.lax.expand_dims(left, added),
        jax.lax.expand_dims(right, range(first, inner.start)),
    )
    return (left.astype(dtype) * right.astype(dtype)).sum(tuple(inner), dtype)


def _plain_product(left: Array, right: Array, dimension_numbers: Any, **params: Any) -> Array:
    """The barriers keep XLA from folding these transposes, or its neighbours', into the product."""
    left, right, count, first = _in_order(left, right, *dimension_numbers)
    inner = tuple(range(left.ndim - count, left.ndim)), tuple(range(first, first + count))
    numbers = inner, (tuple(range(first)),) * 2
    operands = jax.lax.optimization_barrier((left, right))
    product = jax.lax.dot_general_p.bind(*operands, dimension_numbers=numbers, **params)
    return jax.lax.optimization_barrier(product)
