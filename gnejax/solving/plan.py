"""A solve as a sequence of stages, each a pure function of one lane.

Every lane runs `first`. The `later` stages serve the few lanes that need them, so a caller who
can see the outcome compiles and runs them only then.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.linalg.pivoting import Tableau
from gnejax.linalg.precision import precision
from gnejax.methods.auto import Auto
from gnejax.methods.base import Method, PrimalDual, number_between
from gnejax.methods.parts.feasibility import default_start, keep_to_bounds, repair
from gnejax.model.arrays import float_type
from gnejax.model.flat import Model
from gnejax.model.game import whole_number
from gnejax.model.problem import Data, Point, Problem
from gnejax.model.sparse import with_matrices
from gnejax.optimality.judge import assess, measure
from gnejax.optimality.solution import History, Outcome, Solution, flat_report, report
from gnejax.optimality.status import Status
from gnejax.solving.checks import Checks
from gnejax.solving.direct import Direct
from gnejax.solving.in_step import once
from gnejax.solving.kinks import with_natural_sides
from gnejax.solving.loop import Descent, Loop, State
from gnejax.solving.recovery import RESTART_STEPS, Recovery, first_retry
from gnejax.solving.warm import Start, Warm, row_multipliers, warm_size

_MOST_STEPS = 2**31 - 2  # Steps and the rows of a history are counted in 32 bits.
_IDLE = np.int32(Status.INFEASIBLE)  # A status that no stage works on


class Stage(NamedTuple):
    """`needed` works on a lane or a batch; `run` takes a lane that needs it."""

    name: str
    needed: Callable[[Outcome], Any]
    run: Callable[[Data, Outcome], Outcome]


class Begun(NamedTuple):
    """A prepared start."""

    point: Point
    size: Array  # The variables' typical magnitudes
    status: Array  # `CONVERGED` if the point can be used
    multipliers: Array | None  # Of a warm start


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of a solve. Equal plans share compiled programs."""

    model: Model
    methods: tuple[Method, ...]
    tol: float
    max_steps: int
    history: bool
    direct: Direct | None  # Is tried first

    @property
    def judged(self) -> Model:
        """The model whose KKT conditions the methods solve."""
        return self.model if self.methods[0].shares_prices else self.model.unshared

    @property
    def repairs(self) -> bool:
        """Whether the main method needs a feasible start."""
        return not isinstance(self.methods[0], PrimalDual)

    @functools.cached_property
    def later(self) -> tuple[Stage, ...]:
        """They run in turn, again and again, until no lane needs any."""
        checks = Checks(self.judged, self.tol)
        stages = [Stage("inspect", _is_suspect, checks.inspect)]
        if self.model.form.sides:
            stages.append(Stage("cross", _is_on_concave_kink, checks.cross))
        if len(self.methods) == 1:
            return tuple(stages)
        again = Recovery(self.judged, self.methods[1], self.tol, self.max_steps, self.repairs)
        retries = [Stage("retry", functools.partial(again.is_due, False), again.retry)]
        if self.model.form.sides:
            retries.append(Stage("lift", functools.partial(again.is_due, True), again.lift))
        return (*retries[::-1], *stages)

    def is_unfinished(self, outcome: Outcome) -> Any:
        return functools.reduce(operator.or_, (stage.needed(outcome) for stage in self.later))

    def attempt(self, data: Data, tableau: Tableau, x0: Start) -> Outcome:
        """The direct solve. Unless it has `CONVERGED`, go on to `first`."""
        assert self.direct is not None
        return self.direct.attempt(self.tol, data, tableau, x0)

    def attempt_and_report(self, data: Data, tableau: Tableau, x0: Start) -> Solution:
        return self.report(data, self.attempt(data, tableau, x0))

    def whole(self, spread: Callable[[Any], Any], data: Data, x0: Start) -> Outcome:
        """Every stage, for a caller who cannot see the outcome.

        `spread` wraps the stage that every lane needs, and may change how `vmap` runs it.
        """
        if self.direct is None:
            return self.finish(data, spread(self.first)(data, x0))
        outcome = spread(self.attempt)(data, self.direct.tabulate(data), x0)
        declined = outcome.status != int(Status.CONVERGED)
        return once(declined, lambda _: self.finish(data, self.first(data, x0, declined)), outcome)

    def first(self, data: Data, x0: Start, live: Array | bool = True) -> Outcome:
        """Repair the start and run the main method. Under `vmap`, only in the `live` lanes."""
        begun = self.begin(data, x0)
        return self.main(data, begun._replace(status=jnp.where(live, begun.status, _IDLE)))

    def begin(self, data: Data, x0: Start) -> Begun:
        """Prepare the start. It is repaired if the main method needs that."""
        pose, prepare = (with_matrices, repair) if self.repairs else (Problem, keep_to_bounds)
        problem = pose(self.judged, data)
        if isinstance(x0, Warm):
            multipliers = row_multipliers(self.judged, x0.prices, data.weights)
            point, size, status = prepare(problem, x0.x)
            return Begun(point, warm_size(problem, size), status, multipliers)
        return Begun(*prepare(problem, default_start(problem) if x0 is None else x0), None)

    @functools.cached_property
    def main(self) -> Descent:
        """The main method, from what `begin` gives."""
        return Descent(self._open, Loop(self.judged, self.methods[0], self.tol), self._close)

    def _open(self, data: Data, begun: Begun) -> State:
        loop, last_step = self.main.loop, jnp.int32(self._main_steps(begun.multipliers is not None))
        before = self._at_start(begun)
        return loop.open(loop.problem(data), begun.point, before, last_step, begun.multipliers)

    def _close(self, data: Data, begun: Begun, state: State) -> Outcome:
        problem = self.main.loop.problem(data)
        outcome = self.main.loop.close(problem, state, self._at_start(begun))
        outcome = with_natural_sides(problem, outcome, self.tol)
        if self.judged is self.model:
            return outcome
        return outcome._replace(normalized=self._is_normalized(data, outcome))

    def _at_start(self, begun: Begun) -> Outcome:
        (x, _, values), size, status, _ = begun
        zero, no, rows, history = jnp.int32(0), jnp.array(False), self.max_steps + 1, None
        if self.history:
            blank = jnp.zeros((rows, x.size), x.dtype)
            history = History(blank, blank[:, 0], jnp.zeros(rows, jnp.int32))
        retry = first_retry(self.model, x)
        return Outcome(x, values, status, x[0], zero, zero, size, no, no, ~no, retry, None, history)

    def finish(self, data: Data, outcome: Outcome) -> Outcome:
        """The later stages, for a caller who cannot see the outcome."""

        def one_pass(outcome: Outcome) -> Outcome:
            for _, needed, run in self.later:
                outcome = once(needed(outcome), functools.partial(run, data), outcome)
            return outcome

        return jax.lax.while_loop(self.is_unfinished, one_pass, outcome)

    def report(self, data: Data, outcome: Outcome) -> Solution:
        return report(Problem(self.judged, data), outcome)

    def flat_report(self, data: Data, outcome: Outcome) -> Solution:
        return flat_report(Problem(self.judged, data), outcome)

    def with_report(self, data: Data, outcome: Outcome) -> tuple[Outcome, Solution]:
        """For a stage after which most lanes are finished. Only the report keeps the history."""
        return outcome._replace(history=None), self.flat_report(data, outcome)

    def _main_steps(self, warm: bool) -> int:
        """The main method leaves a fallback some of the steps."""
        if len(self.methods) == 1:
            return self.max_steps
        if self.repairs:
            return self.max_steps - min(self.max_steps // 4, self.methods[1].default_steps)
        # It cannot come to rest on a kink, and a warm start that takes long has misled it.
        if self.model.form.sides or warm:
            return min(self.max_steps, RESTART_STEPS)
        # The fallback is the same method, and starting again would only waste a small allowance.
        return min(self.max_steps, max(self.max_steps // 2, 2 * self.methods[0].patience))

    def _is_normalized(self, data: Data, outcome: Outcome) -> Array:
        problem = with_matrices(self.model, data)
        point = problem.point(outcome.x)
        guess = jnp.zeros_like(point.values)
        scales, _ = measure(problem, point, guess, outcome.size)
        found = assess(problem, point, scales, scales.metric, guess, jnp.array(True))
        return found.residual <= 100 * self.tol


def _is_suspect(outcome: Outcome) -> Any:
    return outcome.suspect


def _is_on_concave_kink(outcome: Outcome) -> Any:
    assert outcome.kinks is not None
    return outcome.kinks.concave.any(-1)


def make_plan(
    model: Model,
    method: Method | None,
    tol: float | None,
    max_steps: int | None,
    history: bool,
    warm: bool = False,
) -> Plan:
    """Check the settings of a solve, and fill in the defaults."""
    method = Auto() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as Auto() or EGNE(), not {method!r}.")
    methods = method.warm_stages(model) if warm else method.stages(model)
    tol = precision(float_type()).tol if tol is None else number_between(tol, "tol", 0, 1)
    steps = methods[0].default_steps if max_steps is None else max_steps
    steps = min(whole_number(steps, "max_steps", 0), _MOST_STEPS)
    direct = Direct.of(model, steps) if isinstance(method, Auto) and not history else None
    return Plan(model, methods, tol, steps, bool(history), direct)
