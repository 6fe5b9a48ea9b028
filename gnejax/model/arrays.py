"""Check the numbers and arrays that users pass."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gnejax.execution.tracers import is_traced


def float_type() -> np.dtype:
    """The floating-point type in force."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def as_floats(value: Any, argument: str) -> Any:
    """An array of the type in force. Concrete values stay in NumPy, which compiles nothing."""
    try:
        if is_traced(value):
            return jnp.asarray(value).astype(float)
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float_type(), copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} is not an array of real numbers: {error}") from error


def as_precise_floats(value: Any, argument: str) -> Any:
    """A copy that keeps all its digits for a later change of precision, unless it is traced."""
    array = as_floats(value, argument)
    return array if is_traced(array) else np.array(value, np.float64)


def whole_number(value: Any, argument: str, least: int) -> int:
    """Check an argument that counts something."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{argument} must be a whole number, not {value!r}.") from None
    if number < least:
        raise ValueError(f"{argument} must be at least {least}, not {number}.")
    return number


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    """Whether an array of this shape broadcasts to that one."""
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(given in (1, wanted) for given, wanted in pairs)
