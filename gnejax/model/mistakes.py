"""Turn what goes wrong in a user's function into an error that names it and the way out."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.graphs.graph import record

_EXPLAINED = "explained_by_gnejax"


class NotScalarError(Exception):
    """Its argument is the shape that a cost had."""


def as_real_array(value: Any) -> Array:
    if value is None:
        raise TypeError("it returned None; is a `return` missing?")
    if value is not (leaves := jax.tree.leaves(value) or [value])[0]:  # A pytree gives a vector.
        if isinstance(value, list | tuple) and any(part is None for part in value):
            raise TypeError("part of what it returned is None")
        try:
            value = jnp.asarray(value)
        except (TypeError, ValueError):
            value = jnp.concatenate([as_real_array(leaf).ravel() for leaf in leaves])
    value = jnp.asarray(value)
    if value.dtype == bool:
        raise TypeError("it returned a boolean. Write `a <= b` or `a == b` as `a - b`")
    if np.issubdtype(value.dtype, np.complexfloating):
        raise TypeError("it returned a complex number")
    return value.astype(float)


def not_differentiable(label: str, error: Exception) -> TypeError:
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    return TypeError(
        f"{label} cannot be differentiated twice, which a solve needs. "
        f"{type(error).__name__}: {cause}. Write that part with jax.numpy, or give it a "
        "jax.custom_jvp rule that can itself be differentiated."
    )


def trace(call: Callable[..., Array], label: str, arguments: Any, params: Any) -> Any:
    arity = (
        " The game has no `params`, so its functions take none."
        if params is None
        else " The game has `params`, so every function takes them last."
    )
    with explained(label, arity):
        return record(call, arguments, params)


@contextlib.contextmanager
def explained(label: str, arity: str = "") -> Iterator[None]:
    """Name the function in whatever it raises. `arity` says which arguments it should take.

    Where such blocks nest, the innermost knows best.
    """
    try:
        with _translated(label, arity):
            yield
    except (TypeError, ValueError) as error:
        error.__dict__[_EXPLAINED] = True
        raise


@contextlib.contextmanager
def _translated(label: str, arity: str) -> Iterator[None]:
    try:
        yield
    except NotScalarError as error:
        raise ValueError(f"{label} must be a scalar, but has shape {error}. Sum it?") from None
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{label} uses a Python `if`, `while`, `min` or `max` on a traced value. "
            "Use jnp.where, jnp.minimum or jnp.maximum."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{label} passes a traced value to NumPy, or indexes a NumPy array with one. "
            "Use jax.numpy, and jnp.asarray on the data."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{label} turns a traced value into a Python number, as float(), `math` and list "
            "indexing do. Use jax.numpy functions and arrays."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        if hasattr(error, _EXPLAINED):
            raise
        if "do not support JVP" in str(error):
            raise not_differentiable(label, error) from error
        hint = arity if "positional argument" in str(error) else ""
        kind = TypeError if isinstance(error, TypeError | AttributeError) else ValueError
        sentence = str(error) if str(error).endswith((".", "?")) else f"{error}."
        raise kind(f"{label} failed: {type(error).__name__}: {sentence}{hint}") from error
