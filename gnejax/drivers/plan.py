"""A solve as a sequence of stages, each a pure function of one lane.

Every lane runs `first`. The `later` stages serve the few lanes that need them, so a caller who
can see the outcome compiles and runs them only then.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.drivers.loop import iterate
from gnejax.methods.auto import Auto
from gnejax.methods.base import Method, number_between
from gnejax.methods.feasibility import default_start, repair
from gnejax.model.flat import Model
from gnejax.model.game import whole_number
from gnejax.model.layout import float_type
from gnejax.model.problem import Data, Point, Problem
from gnejax.optimality.curvature import some_player_can_improve
from gnejax.optimality.judge import assess, measure
from gnejax.optimality.plateau import numb_variables, survey
from gnejax.optimality.precision import precision
from gnejax.optimality.solution import History, Outcome, Solution, report
from gnejax.optimality.stationary import Stationary
from gnejax.optimality.status import Status

_MOST_STEPS = 2**31 - 2  # Steps and the rows of a history are counted in 32 bits.


class Stage(NamedTuple):
    """`needed` works on a lane or a batch; `run` takes a lane that needs it."""

    needed: Callable[[Outcome], Any]
    run: Callable[[Data, Outcome], Outcome]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of a solve. Equal plans share compiled programs."""

    model: Model
    methods: tuple[Method, ...]
    tol: float
    max_steps: int
    history: bool

    @property
    def judged(self) -> Model:
        """The model whose KKT conditions the methods solve."""
        return self.model if self.methods[0].shares_prices else self.model.unshared

    @property
    def later(self) -> tuple[Stage, ...]:
        fallback = [Stage(self._unfinished, self._fall_back)] if len(self.methods) > 1 else []
        return (*fallback, Stage(_is_suspect, self._inspect))

    def first(self, data: Data, x0: Array | None) -> Outcome:
        """Repair the start and run the main method."""
        return self.main(data, self.begin(data, x0))

    def begin(self, data: Data, x0: Array | None) -> tuple[Point, Array, Array]:
        """The repaired start, its typical size and a status."""
        problem = Problem(self.judged, data)
        return repair(problem, default_start(problem) if x0 is None else x0)

    def main(self, data: Data, begun: tuple[Point, Array, Array]) -> Outcome:
        problem, (point, size, status) = Problem(self.judged, data), begun
        x, zero, rows = point.x, jnp.int32(0), self.max_steps + 1
        history = None
        if self.history:
            blank = jnp.zeros((rows, x.size), x.dtype)
            history = History(blank, blank[:, 0], jnp.zeros(rows, jnp.int32))
        flags = jnp.array(False), jnp.int32(Status.NOT_A_MINIMUM), jnp.array(True)
        start = Outcome(x, point.values, status, x[0], zero, zero, x, size, *flags, history)
        # The main method leaves a fallback some of the steps.
        kept = min(self.max_steps // 4, self.methods[-1].default_steps) * (len(self.methods) > 1)
        last_step = jnp.int32(self.max_steps - kept)
        outcome = iterate(problem, self.methods[0], point, start, self.tol, last_step)
        if self.judged is self.model:
            return outcome
        return outcome._replace(normalized=self._is_normalized(data, outcome))

    def finish(self, data: Data, outcome: Outcome) -> Outcome:
        """The later stages, for a caller who cannot see the outcome."""
        for needed, run in self.later:
            outcome = _once(needed(outcome), functools.partial(run, data), outcome)
        return outcome

    def report(self, data: Data, outcome: Outcome) -> Solution:
        return report(Problem(self.judged, data), outcome)

    def _unfinished(self, outcome: Outcome) -> Any:
        failed = (outcome.status >= int(Status.OUT_OF_STEPS)) & (
            outcome.status <= int(Status.DIVERGED)
        )
        return failed & (outcome.steps < self.max_steps)

    def _fall_back(self, data: Data, failed: Outcome) -> Outcome:
        problem, method = Problem(self.judged, data), self.methods[1]
        diverged = failed.status == int(Status.DIVERGED)
        close = (failed.residual < 1e-2) & ~diverged
        point = problem.point(jnp.where(close, failed.x, failed.start))
        status = jnp.where(self._unfinished(failed), int(Status.CONVERGED), failed.status)
        last_step = jnp.minimum(failed.steps + method.default_steps, self.max_steps)
        second = iterate(
            problem, method, point, failed._replace(status=status), self.tol, last_step
        )
        # Following the field tells more about why a game has no answer than Newton's steps do.
        telling = diverged | (failed.status == int(Status.CYCLING))
        keep = telling & (second.status != int(Status.CONVERGED))
        return second._replace(
            status=jnp.where(keep, failed.status, second.status),
            if_refuted=jnp.where(diverged, failed.status, failed.if_refuted),
        )

    def _inspect(self, data: Data, outcome: Outcome) -> Outcome:
        problem = Problem(self.judged, data)
        at = Stationary(problem, outcome.x, outcome.multipliers, outcome.size, self.tol)
        no = jnp.array(False)
        beaten, endless = _once(numb_variables(at).any(), lambda _: survey(at), (no, no))
        refuted = jnp.where(endless, int(Status.DIVERGED), outcome.if_refuted)
        bad = outcome.suspect & (beaten | some_player_can_improve(at))
        return outcome._replace(status=jnp.where(bad, refuted, outcome.status), suspect=no)

    def _is_normalized(self, data: Data, outcome: Outcome) -> Array:
        problem = Problem(self.model, data)
        point = problem.point(outcome.x)
        guess = jnp.zeros_like(point.values)
        scales, _ = measure(problem, point, guess, outcome.size)
        found = assess(problem, point, scales, scales.metric, guess, jnp.array(True))
        return found.residual <= 100 * self.tol


def _once(needed: Array, run: Callable[[Any], Any], value: Any) -> Any:
    """`run(value)` if needed. Unlike a `cond`, a loop costs nothing when no lane needs it."""
    carry = (value, needed)
    return jax.lax.while_loop(lambda c: c[1], lambda c: (run(c[0]), jnp.array(False)), carry)[0]


def _is_suspect(outcome: Outcome) -> Any:
    return outcome.suspect


def make_plan(
    model: Model, method: Method | None, tol: float | None, max_steps: int | None, history: bool
) -> Plan:
    """Check the settings of a solve, and fill in the defaults."""
    method = Auto() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as Auto() or EGNE(), not {method!r}.")
    methods = method.stages(model)
    tol = precision(float_type()).tol if tol is None else number_between(tol, "tol", 0, 1)
    steps = methods[0].default_steps if max_steps is None else max_steps
    steps = min(whole_number(steps, "max_steps", 0), _MOST_STEPS)
    return Plan(model, methods, tol, steps, bool(history))
