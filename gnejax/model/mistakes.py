"""Turn what goes wrong in a user's function into an error that names it and the way out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.model.graphs.graph import record


class NotScalarError(Exception):
    """Its argument is the shape that a cost had."""


def as_real_array(value: Any) -> Array:
    if value is None:
        raise TypeError("it returned None; is a `return` missing?")
    if isinstance(value, list | tuple) and len({jnp.shape(part) for part in value}) > 1:
        value = jnp.concatenate([jnp.ravel(part) for part in value])
    value = jnp.asarray(value)
    if value.dtype == bool:
        raise TypeError("it returned a boolean. Write `a <= b` or `a == b` as `a - b`")
    if np.issubdtype(value.dtype, np.complexfloating):
        raise TypeError("it returned a complex number")
    return value.astype(float)


def trace(call: Callable[..., Array], label: str, arguments: Any, params: Any) -> Any:
    try:
        return record(call, arguments, params)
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
        hint = ""
        if "positional argument" in str(error):
            hint = (
                " The game has no `params`, so its functions take none."
                if params is None
                else " The game has `params`, so every function takes them last."
            )
        kind = TypeError if isinstance(error, TypeError | AttributeError) else ValueError
        raise kind(f"{label} failed: {type(error).__name__}: {error}.{hint}") from error
