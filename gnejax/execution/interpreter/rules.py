"""What stands in for each of JAX's primitives: a NumPy function, or else XLA.

A *rule* takes the types of the operands and of the result, and the primitive's parameters. It
returns a function of NumPy arrays or scalars, or None for a case that it does not cover. The
function changes no operand, and gives XLA's result to rounding. One difference remains: NumPy keeps
subnormal numbers, which XLA's CPU code flushes to zero.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from gnejax.execution.interpreter import OnNumpy, draws, entrywise, indexing, moves, reductions

RULES = entrywise.RULES | moves.RULES | reductions.RULES | indexing.RULES | draws.RULES

# Parameters that say how or where to compute, and not what
_HINTS = frozenset(
    ("accuracy", "indices_are_sorted", "out_sharding", "precision", "sharding", "unique_indices",
     "weak_type")
)  # fmt: skip
_PLAIN_TYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()))  # noqa: SIM905
_KEPT_PROGRAMS = 256  # Of single primitives. Each takes tens of milliseconds to compile.


def on_numpy(
    primitive: Any, params: dict[str, Any], operands: Sequence[Any], results: Sequence[Any]
) -> OnNumpy | None:
    """The primitive as a NumPy function. None if there is no rule for it, or for these types."""
    rule = RULES.get(primitive.name)
    if rule is None or not all(has_plain_type(each) for each in (*operands, *results)):
        return None
    meant = {name: value for name, value in params.items() if name not in _HINTS}
    if meant.get("out_dtype", ...) is None:
        del meant["out_dtype"]
    try:
        return rule(operands, results if primitive.multiple_results else results[0], **meant)
    except TypeError:  # A parameter that the rule does not know may change the meaning.
        return None


def on_xla(primitive: Any, params: dict[str, Any]) -> OnNumpy:
    """The primitive as a program of its own, which is compiled when it is first called."""
    if all(isinstance(value, int | str | tuple | np.dtype | None) for value in params.values()):
        program = _shared_program(primitive, tuple(params.items()))
    else:  # It may hold a user's function, which must not outlive its game.
        program = _program(primitive, tuple(params.items()))

    def call(*operands: Any) -> Any:
        with jax.core.eval_context():
            return jax.tree.map(to_numpy, program(*operands))

    return call


def has_plain_type(aval: Any) -> bool:
    """Whether it holds flags, whole numbers or floats of 32 or 64 bits."""
    return getattr(aval, "dtype", None) in _PLAIN_TYPES


def to_numpy(array: Any, dtype: Any = None) -> Any:
    """A NumPy array, or a NumPy scalar. A random key has no such form, and stays as it is."""
    if isinstance(array, jax.Array) and not isinstance(array.dtype, np.dtype):
        return array
    return np.asarray(array, dtype)[()]


def _program(primitive: Any, params: tuple[tuple[str, Any], ...]) -> OnNumpy:
    def apply(*operands: Any) -> Any:
        return primitive.bind(*operands, **primitive.get_bind_params(dict(params)))

    return jax.jit(apply)


_shared_program = functools.lru_cache(_KEPT_PROGRAMS)(_program)
