"""Trace each user function once, and read its structure from the jaxpr.

Tracing up front turns JAX's errors into ones that name the player. It also exposes the traced
values that a function closes over, so that a solve can be differentiated with respect to them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core


class Env(NamedTuple):
    """What the functions of a game read besides the strategies."""

    params: Any
    captured: tuple[Array, ...]


class Traced:
    """A user function as a jaxpr, called as `traced(env, *arguments)`."""

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        params: Any,
        captured: list[Array],
        *arguments: Any,
    ) -> None:
        """Trace at the given shapes, and append the tracers that it closes over to `captured`."""
        if not callable(function):
            raise TypeError(f"{label} must be a function, not {type(function).__name__}.")

        def call(arguments: Any, params: Any) -> Array:
            value = function(*arguments) if params is None else function(*arguments, params)
            return _as_real_array(value)

        closed = _trace(call, label, arguments, params)
        self.shape: tuple[int, ...] = closed.out_avals[0].shape
        self._jaxpr = closed.jaxpr
        self._arguments = arguments
        self._constants: list[Any] = []
        self._slots: dict[int, int] = {}
        for index, constant in enumerate(closed.consts):
            if isinstance(constant, jax.core.Tracer):
                self._slots[index] = len(captured)
                captured.append(constant)
                self._constants.append(None)
            elif isinstance(constant, jax.Array):
                self._constants.append(constant)
            else:
                # While JAX's wrapper of a NumPy array lives, later traces reuse it, even at
                # another precision. A copy lets it go.
                dtype = closed.jaxpr.constvars[index].aval.dtype
                self._constants.append(np.array(constant, dtype))

    def __call__(self, env: Env, *arguments: Any) -> Array:
        constants = [
            env.captured[self._slots[index]] if index in self._slots else constant
            for index, constant in enumerate(self._constants)
        ]
        leaves = jax.tree.leaves((arguments, env.params))
        return jax.core.eval_jaxpr(self._jaxpr, constants, *leaves)[0]

    def reads(self, leaves: Sequence[int]) -> bool:
        """Whether the value may depend on any of these leaves of the arguments."""
        marked = [index in leaves for index in range(len(self._jaxpr.invars))]
        return _spread(self._jaxpr, marked)[0]

    def is_affine(self, env: Env) -> bool:
        """Whether the derivative in the last argument is provably constant in it."""
        *fixed, varied = self._arguments

        def slope(at: Any, along: Any, fixed: Any, env: Env) -> Array:
            return jax.jvp(lambda x: self(env, *fixed, x), (at,), (along,))[1]

        jaxpr = jax.make_jaxpr(slope)(varied, varied, fixed, env).jaxpr
        count = len(jax.tree.leaves(varied))
        return not _spread(jaxpr, [index < count for index in range(len(jaxpr.invars))])[0]


def _as_real_array(value: Any) -> Array:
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


def _trace(call: Callable[..., Array], label: str, arguments: Any, params: Any) -> Any:
    try:
        return jax.make_jaxpr(call)(arguments, params)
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


def _spread(jaxpr: core.Jaxpr, marked: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on the marked inputs. An opaque operation passes every mark on."""
    reached = {var for var, mark in zip(jaxpr.invars, marked, strict=True) if mark}

    def is_reached(var: Any) -> bool:
        return isinstance(var, core.Var) and var in reached

    for equation in jaxpr.eqns:
        inputs = [is_reached(var) for var in equation.invars]
        if equation.primitive.name == "jit":
            outputs = _spread(equation.params["jaxpr"].jaxpr, inputs)
        else:
            outputs = [any(inputs)] * len(equation.outvars)
        reached.update(var for var, mark in zip(equation.outvars, outputs, strict=True) if mark)
    return [is_reached(var) for var in jaxpr.outvars]
