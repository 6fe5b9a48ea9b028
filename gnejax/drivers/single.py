"""Run one solve whose arguments can be looked at.

Nearly all of a first solve is compiling. So the repair, the main method and the report are separate
programs, which XLA compiles side by side while Python traces the next. A later stage is compiled
only when an outcome needs it.
"""

import concurrent.futures
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from gnejax.drivers.kernels import as_kernel, fits_kernel, try_compile
from gnejax.drivers.plan import Plan
from gnejax.model.layout import is_traced
from gnejax.model.problem import Data
from gnejax.optimality.solution import Outcome, Solution

# If the game's functions handle a larger array, XLA's threads and matrix routines beat a kernel.
_SMALL_ARRAY = 2**16


class _Program:
    """A function under `jit`. For a small game on a CPU, it starts to compile at once."""

    def __init__(self, function: Callable[..., Any], arguments: Any, small: bool | None) -> None:
        """If `small` is None, the arrays in this function decide it."""
        self._jitted = jax.jit(function)
        self._compiling = None
        self.small, self.outputs = False, None
        if small is False:
            return
        traced = self._jitted.trace(*arguments)
        self.small = small or _largest_array(traced.jaxpr.jaxpr) <= _SMALL_ARRAY
        if not self.small:
            return
        self.outputs = traced.out_info
        lowered = jax.jit(as_kernel(self._jitted)).lower(*arguments)
        lowered = lowered if fits_kernel(lowered) else traced.lower()
        thread = concurrent.futures.ThreadPoolExecutor(1)
        self._compiling = thread.submit(try_compile, lowered, quickly=True)
        thread.shutdown(wait=False)

    def __call__(self, *arguments: Any) -> Any:
        compiled = self._compiling and self._compiling.result()
        return (compiled or self._jitted)(*arguments)


class Single:
    """One solve, with the programs of its plan for the device that it runs on."""

    def __init__(self, plan: Plan, data: Data, x0: Array | None, device: Any) -> None:
        """`device` is the CPU to compile for ahead of time, or None to leave it all to `jit`."""
        self._plan, self._data, self._x0 = plan, data, x0
        self._programs = plan.judged.programs.setdefault(("single", device), {})
        key = ("begin", x0 is None)  # The repair is the same for every method.
        if key not in self._programs:
            self._programs[key] = _Program(plan.begin, (data, x0), None if device else False)
        self._begin = self._programs[key]
        self._main = self._program(plan.main, self._begin.outputs)

    @classmethod
    def of(cls, plan: Plan, data: Data, x0: Array | None) -> "Single | None":
        """None if the solve is being traced."""
        # This is a tracer anywhere under jit, even if no argument is one.
        placed = None if is_traced((data, x0)) else jax.device_put(data.weights)
        if placed is None or is_traced(placed):
            return None
        device, *others = placed.devices()
        ahead = device.platform == "cpu" and not (others or jax.config.values["jax_disable_jit"])
        return cls(plan, data, x0, device if ahead else None)

    def outcome(self) -> Outcome:
        """Run the stages that this solve needs."""
        outcome = self._main(self._data, self._begin(self._data, self._x0))
        for stage in self._plan.later:
            # In NumPy, the question compiles nothing.
            if stage.needed(jax.tree.map(_scalar_to_host, outcome)):
                outcome = self._program(stage.run, outcome)(self._data, outcome)
        return outcome

    def solution(self) -> Solution:
        return self._program(self._plan.report, self._main.outputs)(self._data, self.outcome())

    def _program(self, function: Callable[..., Any], argument: Any) -> _Program:
        key = (self._plan, function.__name__)
        if key not in self._programs:
            self._programs[key] = _Program(function, (self._data, argument), self._begin.small)
        return self._programs[key]


def _scalar_to_host(leaf: Array) -> Any:
    return leaf if leaf.ndim else np.asarray(leaf)


def _largest_array(jaxpr: core.Jaxpr) -> int:
    sizes = [getattr(v.aval, "size", 0) for e in jaxpr.eqns for v in (*e.invars, *e.outvars)]
    return max([0, *sizes, *map(_largest_array, core.subjaxprs(jaxpr))])
