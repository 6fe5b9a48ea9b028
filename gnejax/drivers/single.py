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

from gnejax.drivers.products import with_plain_products
from gnejax.drivers.settings import Settings
from gnejax.kernels import as_kernel, fits_kernel, try_compile
from gnejax.model.layout import is_traced
from gnejax.model.problem import Data
from gnejax.optimality.solution import Outcome, Solution
from gnejax.optimality.status import Status
from gnejax.solving.plan import Plan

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
        lowered = jax.jit(as_kernel(with_plain_products(self._jitted))).lower(*arguments)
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
        target = ("single", device, Settings.current().arithmetic)
        self._programs = plan.judged.programs.setdefault(target, {})
        key = ("begin", x0 is None, plan.repairs)  # Methods share their ways to begin.
        if key not in self._programs:
            self._programs[key] = _Program(plan.begin, (data, x0), None if device else False)
        self._begin = self._programs[key]
        self._main = self._program("main", plan.main, self._begin.outputs)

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
        if np.asarray(outcome.status) == int(Status.CONVERGED) and not np.asarray(outcome.suspect):
            return outcome  # Asking each stage would add a tenth to a small solve.
        while True:
            seen = jax.tree.map(_to_host, outcome._replace(history=None))  # NumPy compiles nothing.
            stage = next((stage for stage in self._plan.later if stage.needed(seen)), None)
            if stage is None:
                return outcome
            outcome = self._program(stage.name, stage.run, outcome)(self._data, outcome)

    def solution(self) -> Solution:
        report = self._program("report", self._plan.report, self._main.outputs)
        return report(self._data, self.outcome())

    def _program(self, name: str, function: Callable[..., Any], argument: Any) -> _Program:
        key = (self._plan, name)
        if key not in self._programs:
            self._programs[key] = _Program(function, (self._data, argument), self._begin.small)
        return self._programs[key]


def _to_host(leaf: Array) -> Any:
    """What the stages ask about: the counts and flags."""
    return leaf if leaf.dtype.kind == "f" else np.asarray(leaf)


def _largest_array(jaxpr: core.Jaxpr) -> int:
    sizes = [getattr(v.aval, "size", 0) for e in jaxpr.eqns for v in (*e.invars, *e.outvars)]
    return max([0, *sizes, *map(_largest_array, core.subjaxprs(jaxpr))])
