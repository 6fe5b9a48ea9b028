"""Compile a function in the background, as one CPU kernel if it can be one."""

import concurrent.futures
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from gnejax.execution.kernels import as_kernel, fits_kernel, try_compile
from gnejax.execution.promotion import with_usual_promotion
from gnejax.execution.rewriting.program import for_kernel

# If the game's functions handle a larger array, XLA's threads and matrix routines beat a kernel.
_SMALL_ARRAY = 2**16
# A single solve is mostly compiling, so LLVM gets the least level at which it optimises. A brief
# program on arrays up to this size gets none: that saves a second, and costs under a millisecond.
_TINY_ARRAY, _LIGHT_LEVEL = 2**11, 1


class Ahead:
    """A function under `jit`. For a small game on a CPU, it starts to compile at once.

    Attributes:
        outputs: The shapes of its results, if it is `small`.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: Any, small: bool | None, brief: bool = False
    ) -> None:
        """If `small` is None, the arrays in this function decide it. `brief` means few steps."""
        self._function: Callable[..., Any] = (jitted := jax.jit(with_usual_promotion(function)))
        self._compiling = None
        self.small, self.outputs = False, None
        if small is False:
            return
        traced = jitted.trace(*arguments)
        largest = largest_array(traced.jaxpr.jaxpr)
        self.small = small or largest <= _SMALL_ARRAY
        if not self.small:
            return
        self.outputs = traced.out_info
        lowered = jax.jit(as_kernel(for_kernel(jitted))).lower(*arguments)
        lowered = lowered if (kernel := fits_kernel(lowered)) else traced.lower()
        level = 0 if brief and largest <= _TINY_ARRAY else _LIGHT_LEVEL
        thread = concurrent.futures.ThreadPoolExecutor(1)
        self._compiling = thread.submit(try_compile, lowered, level, kernel)
        thread.shutdown(wait=False)

    def wait(self) -> Callable[..., Any]:
        """The function, once it is compiled."""
        if compiling := self._compiling:
            self._function, self._compiling = compiling.result() or self._function, None
        return self._function

    def __call__(self, *arguments: Any) -> Any:
        return self.wait()(*arguments)


def largest_array(jaxpr: core.Jaxpr) -> int:
    """The most entries in any of its values."""
    sizes = [getattr(v.aval, "size", 0) for e in jaxpr.eqns for v in (*e.invars, *e.outvars)]
    return max([0, *sizes, *map(largest_array, set(core.subjaxprs(jaxpr)))])
