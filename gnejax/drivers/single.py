"""Run one solve whose arguments can be looked at.

Nearly all of a first solve is compiling. So the repair, the main method and the report are separate
programs, which XLA compiles side by side while Python traces the next. A later stage is compiled
only when an outcome needs it.
"""

import concurrent.futures
import time
from collections.abc import Callable
from typing import Any, NamedTuple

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
from gnejax.solving.loop import Descent, State
from gnejax.solving.plan import Plan
from gnejax.solving.warm import Start, Warm

# If the game's functions handle a larger array, XLA's threads and matrix routines beat a kernel.
_SMALL_ARRAY = 2**16
_SLICE = 0.25  # Seconds of a loop between two looks for an interrupt
_SLICE_GROWTH = 4

Show = Callable[[int, float], None]  # Is told the steps and the residual


class _Program:
    """A function under `jit`. For a small game on a CPU, it starts to compile at once."""

    def __init__(self, function: Callable[..., Any], arguments: Any, small: bool | None) -> None:
        """If `small` is None, the arrays in this function decide it."""
        self._jitted = jax.jit(function)
        self._compiling = None
        self.small, self.outputs = False, None
        self.rounds = 1  # If this is a loop, how many it runs in a slice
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

    def wait(self) -> Callable[..., Any]:
        """The function, once it is compiled."""
        if compiling := self._compiling:
            self._jitted, self._compiling = compiling.result() or self._jitted, None
        return self._jitted

    def __call__(self, *arguments: Any) -> Any:
        return self.wait()(*arguments)


class _Parts(NamedTuple):
    """The programs of a `Descent`."""

    open: _Program
    advance: _Program
    close: _Program


class Single:
    """One solve, with the programs of its plan for the device that it runs on."""

    def __init__(self, plan: Plan, data: Data, x0: Start, device: Any) -> None:
        """`device` is the CPU to compile for ahead of time, or None to leave it all to `jit`."""
        self._plan, self._data, self._x0 = plan, data, x0
        target = ("single", device, Settings.current().arithmetic)
        self._programs = plan.judged.programs.setdefault(target, {})
        key = ("begin", type(x0) is Warm, x0 is None, plan.repairs)  # Methods share these.
        if key not in self._programs:
            self._programs[key] = _Program(plan.begin, (data, x0), None if device else False)
        self._begin = self._programs[key]
        self._main = self._parts(("main", type(x0) is Warm), plan.main, self._begin.outputs)

    @classmethod
    def of(cls, plan: Plan, data: Data, x0: Start) -> "Single | None":
        """None if the solve is being traced."""
        # This is a tracer anywhere under jit, even if no argument is one.
        placed = None if is_traced((data, x0)) else jax.device_put(data.weights)
        if placed is None or is_traced(placed):
            return None
        device, *others = placed.devices()
        ahead = device.platform == "cpu" and not (others or jax.config.values["jax_disable_jit"])
        return cls(plan, data, x0, device if ahead else None)

    def outcome(self, show: Show | None = None) -> Outcome:
        """Run the stages that this solve needs."""
        outcome = self._descend(self._main, self._begin(self._data, self._x0), show)
        if np.asarray(outcome.status) == int(Status.CONVERGED) and not np.asarray(outcome.suspect):
            return outcome  # Asking each stage would add a tenth to a small solve.
        while True:
            seen = jax.tree.map(_to_host, outcome._replace(history=None))  # NumPy compiles nothing.
            stage = next((stage for stage in self._plan.later if stage.needed(seen)), None)
            if stage is None:
                return outcome
            if isinstance(stage.run, Descent):
                outcome = self._descend(self._parts(stage.name, stage.run, outcome), outcome, show)
            else:
                program = self._program((self._plan, stage.name), stage.run, outcome)
                outcome = program(self._data, outcome)

    def solution(self, show: Show | None = None) -> Solution:
        report = self._program((self._plan, "report"), self._plan.report, self._main.close.outputs)
        return report(self._data, self.outcome(show))

    def _descend(self, parts: _Parts, given: Any, show: Show | None) -> Outcome:
        """Run a loop in slices, between which Python sees an interrupt."""
        state, advance = parts.open(self._data, given), parts.advance
        while True:
            advance.wait()
            began = time.perf_counter()
            state = advance(self._data, state, np.int32(advance.rounds))
            running = State.is_running(np.asarray(state.standing.status))
            if (took := time.perf_counter() - began) > _SLICE:
                advance.rounds = max(int(advance.rounds * _SLICE / took), 1)
            elif running and took < _SLICE / _SLICE_GROWTH:
                advance.rounds *= _SLICE_GROWTH
            if show is not None:
                show(int(state.walk.steps), float(state.walk.residual))
            if not running:
                return parts.close(self._data, given, state)

    def _parts(self, name: Any, descent: Descent, given: Any) -> _Parts:
        key, loop = (self._plan, name), descent.loop

        def advance(data: Data, state: State, rounds: Array) -> State:
            return loop.advance(loop.problem(data), state, lambda _, done: done < rounds)

        if key not in self._programs:
            first = _Program(descent.open, (self._data, given), self._begin.small)
            shared = (loop, self._plan.history and self._plan.max_steps)
            middle = self._program(shared, advance, first.outputs, np.int32(0))
            last = _Program(descent.close, (self._data, given, first.outputs), self._begin.small)
            self._programs[key] = _Parts(first, middle, last)
        return self._programs[key]

    def _program(self, key: Any, function: Callable[..., Any], *arguments: Any) -> _Program:
        if key not in self._programs:
            self._programs[key] = _Program(function, (self._data, *arguments), self._begin.small)
        return self._programs[key]


def _to_host(leaf: Array) -> Any:
    """What the stages ask about: the counts and flags."""
    return leaf if leaf.dtype.kind == "f" else np.asarray(leaf)


def _largest_array(jaxpr: core.Jaxpr) -> int:
    sizes = [getattr(v.aval, "size", 0) for e in jaxpr.eqns for v in (*e.invars, *e.outvars)]
    return max([0, *sizes, *map(_largest_array, core.subjaxprs(jaxpr))])
