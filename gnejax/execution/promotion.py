"""Trace the library's own code under JAX's usual promotion rules, whatever the user has set.

The user's functions are traced once, under the user's rules, when a game is built.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def with_usual_promotion(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """The same function, in which arrays of different ranks and types may meet."""

    @functools.wraps(function)
    def relaxed(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return relaxed
