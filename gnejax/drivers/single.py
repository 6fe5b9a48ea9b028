"""Run one solve whose arguments can be looked at.

Nearly all of a first solve is compiling. So each part of a stage is a separate program, and XLA
compiles them side by side while Python traces the next. A later stage is compiled only when an
outcome needs it.
"""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gnejax.execution.ahead import Ahead
from gnejax.execution.packing import Packed
from gnejax.execution.settings import Settings, plain_context
from gnejax.execution.tracers import is_staging, is_traced
from gnejax.linalg.pivoting import Tableau
from gnejax.methods.auto import Auto
from gnejax.model.problem import Data
from gnejax.optimality.solution import Outcome, Solution
from gnejax.optimality.status import Status
from gnejax.solving.loop import Descent, Loop, State
from gnejax.solving.plan import Plan
from gnejax.solving.warm import Start, Warm

_SLICE = 0.8  # Seconds between two looks for an interrupt. Each slice sets up its problem again.
_SLICE_GROWTH = 4  # The most from one slice's rounds to the next's

Show = Callable[[int, float], None]  # Is told the steps and the residual


class _Sliced:
    """A loop that returns to Python about once a second."""

    def __init__(self, program: Ahead) -> None:
        self._program, self._rounds, self._was_short = program, 1, False

    def __call__(
        self, data: Data, state: Packed, then: Callable[..., Any], show: Show | None
    ) -> Any:
        """`then` of the last state.

        Waiting for a result takes as long as a small solve. So if one slice was enough last time,
        `then` is queued behind the first, and they are waited for together.
        """
        advance, hopeful = self._program.wait(), self._was_short
        for count in itertools.count():
            began = time.perf_counter()
            state, (status, steps, residual) = advance(data, state, np.int32(self._rounds))
            result = jax.block_until_ready(then(state)) if hopeful and not count else None
            running = State.is_running(np.asarray(status))
            self._was_short = not (running or count)
            self._resize(time.perf_counter() - began, running)
            if show is not None:
                show(int(np.asarray(steps)), float(np.asarray(residual)))
            if not running:
                return result or then(state)

    def _resize(self, seconds: float, used_up: bool) -> None:
        if used_up or seconds > _SLICE:
            self._rounds = max(int(self._rounds * min(_SLICE / seconds, _SLICE_GROWTH)), 1)


class _Parts(NamedTuple):
    """The programs of a `Descent`."""

    open: Ahead
    advance: _Sliced
    close: Ahead


class Single:
    """One solve, with the programs of its plan for the device that it runs on."""

    def __init__(self, plan: Plan, data: Data, x0: Start) -> None:
        self._plan, self._data, self._x0, self._start = plan, data, x0, jax.tree.structure(x0)
        settings = Settings.current()
        self._on_cpu = settings.on_one_cpu()
        self._programs = plan.judged.programs.setdefault(("single", settings, self._on_cpu), {})

    @classmethod
    def of(cls, plan: Plan, data: Data, x0: Start) -> "Single | None":
        """None if the solve is being traced."""
        return None if is_traced((data, x0)) or is_staging() else cls(plan, data, x0)

    def outcome(self, show: Show | None = None) -> Outcome:
        """Run the stages that this solve needs."""
        with plain_context():
            found = self._directly("outcome", self._plan.attempt, show)
            return found or self._iterate(lambda outcome: outcome, show)

    def solution(self, show: Show | None = None) -> Solution:
        with plain_context():
            if found := self._directly("solution", self._plan.attempt_and_report, show):
                return found
            closed = self._main().close.outputs
            report = self._program((self._plan, "report"), self._plan.report, closed, brief=True)
            return self._iterate(lambda outcome: report(self._data, outcome), show)

    def tableau(self) -> Tableau | None:
        """None if the game is not strongly monotone. The last one is kept."""
        direct, leaves = self._plan.direct, jax.tree.leaves(self._data)
        assert direct is not None
        key = [np.asarray(leaves[i]).tobytes() for i in direct.reads(self._data)]
        known, tableau = self._programs.get("tableau", (None, None))
        if known != key:
            tableau = self._first("tabulate", direct.tabulate)(self._data)
            tableau = tableau if np.asarray(tableau.monotone) else None
            self._programs["tableau"] = key, tableau
        return tableau

    def _directly(self, name: str, attempt: Callable[..., Any], show: Show | None) -> Any:
        """What `attempt` gives, if the game can be solved so."""
        if self._plan.direct is None or (tableau := self.tableau()) is None:
            return None
        program = self._first((name, self._plan.tol, self._start), attempt, tableau, self._x0)
        found = program(self._data, tableau, self._x0)
        if not _converged(found):
            return None
        if show is not None:
            show(int(np.asarray(found.steps)), float(np.asarray(found.residual)))
        return found

    def _iterate(self, finish: Callable[[Outcome], Any], show: Show | None) -> Any:
        """`finish` of the last stage's outcome."""
        main = self._main()
        self._data, begun = self._begin()(self._data, self._x0)
        outcome, result = self._descend(main, begun, finish, show)
        if _converged(outcome) and not np.asarray(outcome.suspect):
            return result  # Asking each stage would add a tenth to a small solve.
        while True:
            seen = jax.tree.map(_to_host, outcome._replace(history=None))  # NumPy compiles nothing.
            stage = next((stage for stage in self._plan.later if stage.needed(seen)), None)
            if stage is None:
                return finish(outcome)
            if isinstance(stage.run, Descent):
                parts = self._parts(stage.name, stage.run, outcome)
                outcome, _ = self._descend(parts, outcome, lambda _: None, show)
            else:
                program = self._program((self._plan, stage.name), stage.run, outcome)
                outcome = program(self._data, outcome)

    def _begin(self) -> Ahead:
        """It hands the data on too, so that they are copied to the device once."""
        plan = self._plan
        key = ("begin", self._start, plan.repairs)  # Methods share their ways to begin.
        return self._first(key, lambda data, x0: (data, plan.begin(data, x0)), self._x0, brief=True)

    def _main(self) -> _Parts:
        begun = (outputs := self._begin().outputs) and outputs[1]
        return self._parts(("main", isinstance(self._x0, Warm)), self._plan.main, begun)

    def _descend(
        self, parts: _Parts, given: Any, finish: Callable[[Outcome], Any], show: Show | None
    ) -> tuple[Outcome, Any]:
        def close(state: Packed) -> tuple[Outcome, Any]:
            return (outcome := parts.close(self._data, given, state)), finish(outcome)

        return parts.advance(self._data, parts.open(self._data, given), close, show)

    def _parts(self, name: Any, descent: Descent, given: Any) -> _Parts:
        recorded = self._plan.max_steps if self._plan.history else None
        key, shared = (self._plan, name), (descent.loop, recorded)
        if key not in self._programs:
            brief = isinstance(descent.loop.method, Auto)  # It soon converges or gives up.
            first = self._compile(functools.partial(_open, descent), given, brief=True)
            if shared not in self._programs:
                advance = functools.partial(_advance, descent.loop)
                program = self._compile(advance, first.outputs, np.int32(0), brief=brief)
                self._programs[shared] = _Sliced(program)
            close = functools.partial(_close, descent)
            last = self._compile(close, given, first.outputs, brief=brief)
            self._programs[key] = _Parts(first, self._programs[shared], last)
        return self._programs[key]

    def _program(
        self, key: Any, function: Callable[..., Any], *arguments: Any, brief: bool = False
    ) -> Ahead:
        if key not in self._programs:
            self._programs[key] = self._compile(function, *arguments, brief=brief)
        return self._programs[key]

    def _compile(self, function: Callable[..., Any], *arguments: Any, brief: bool) -> Ahead:
        return self._ahead(function, arguments, self._begin().small, brief)

    def _first(
        self, key: Any, function: Callable[..., Any], *arguments: Any, brief: bool = False
    ) -> Ahead:
        """A program whose own arrays show whether the game is small."""
        if key not in self._programs:
            small = None if self._on_cpu else False
            self._programs[key] = self._ahead(function, arguments, small, brief)
        return self._programs[key]

    def _ahead(
        self, function: Callable[..., Any], arguments: Any, small: bool | None, brief: bool
    ) -> Ahead:
        brief &= not self._plan.model.form.has_loops
        return Ahead(function, (self._data, *arguments), small, brief)


def _open(descent: Descent, data: Data, given: Any) -> Packed:
    return Packed.of(descent.open(data, given))


def _advance(loop: Loop, data: Data, packed: Packed, rounds: Array) -> tuple[Packed, Any]:
    state = loop.advance(loop.problem(data), packed.unpack(), lambda _, done: done < rounds)
    return Packed.of(state), (state.standing.status, state.walk.steps, state.walk.residual)


def _close(descent: Descent, data: Data, given: Any, packed: Packed) -> Outcome:
    return descent.close(data, given, packed.unpack())


def _converged(found: Outcome | Solution) -> bool:
    return np.asarray(found.status).item() == Status.CONVERGED


def _to_host(leaf: Array) -> Any:
    """What the stages ask about: the counts and flags."""
    return leaf if leaf.dtype.kind == "f" else np.asarray(leaf)
