"""The stages that try again after a failure.

The first attempt begins where the main method did, or where it ended if that was close. After a
check has found a better point, the next begins there. The others begin at scattered points. In a
game with kinks, every other attempt solves for their sides too. A failed attempt leaves the earlier
verdict standing, which says more about the start that the user gave.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.methods.base import Method
from gnejax.methods.newton import Newton
from gnejax.methods.parts.feasibility import keep_to_bounds, repair
from gnejax.model.flat import Model
from gnejax.model.lifting import Lifted
from gnejax.model.problem import Data, Point, Problem
from gnejax.model.sparse import has_many_rows, with_matrices
from gnejax.optimality.judge import typical_size
from gnejax.optimality.solution import Kinks, Outcome, Retry
from gnejax.optimality.stationary import is_found
from gnejax.optimality.status import Status
from gnejax.solving.in_step import once
from gnejax.solving.kinks import lifted_outcome, sides_are_exact, with_natural_sides
from gnejax.solving.loop import Descent, Loop, State
from gnejax.solving.starts import restart

_CLOSE = 1e-2  # From a residual below this, an attempt carries on rather than starting again.
_MOST_ATTEMPTS = 20  # Twice what the hardest of some thousands of matrix games needed
RESTART_STEPS = 50  # Newton mostly succeeds in this many steps or not at all.


class _CautiousNewton(Newton):
    """In a lifted game, a point on a concave kink is an unstable one."""

    first_caution = RESTART_STEPS // 2


def first_retry(model: Model, start: Array) -> Retry:
    lifted, refuted = jnp.array(bool(model.form.sides)), jnp.int32(Status.NOT_A_MINIMUM)
    return Retry(start, jnp.int32(_per_start(model)), jnp.int32(0), lifted, refuted)


def carry_on(model: Model, retry: Retry, better: Array) -> Retry:
    """After a stationary point was refuted. Without a `better` one, the solve is over."""
    return retry._replace(
        start=better,
        resumes=jnp.int32(_per_start(model)),
        attempts=jnp.where(
            is_found(better), jnp.maximum(retry.attempts, _per_start(model)), _MOST_ATTEMPTS
        ),
        lifted=jnp.array(False),
    )


def _per_start(model: Model) -> int:
    return 2 if model.form.sides else 1


class Recovery(NamedTuple):
    model: Model
    method: Method
    tol: float
    max_steps: int
    repaired: bool  # Whether the main method had a feasible start

    def is_due(self, lifted: bool, outcome: Outcome) -> Array:
        status, retry = outcome.status, outcome.retry
        failed = (status != int(Status.CONVERGED)) & (status != int(Status.INFEASIBLE))
        # Only a repair can help with a start at which the game is undefined.
        mendable = (retry.attempts < _per_start(self.model)) & (not self.repaired)
        failed &= (status != int(Status.NON_FINITE)) | mendable
        left = (outcome.steps < self.max_steps) & (retry.attempts < _MOST_ATTEMPTS)
        return failed & left & (retry.lifted == lifted)

    @property
    def retry(self) -> Descent:
        """Run the method on the game as written."""
        return Descent(self._open_retry, self._loop, self._close_retry)

    @property
    def lift(self) -> Descent:
        """Run Newton on the smooth game in which the kinks' sides are variables."""
        return Descent(self._open_lift, self._lifted_loop, self._close_lift)

    @property
    def _loop(self) -> Loop:
        return Loop(self.model, self.method, self.tol)

    @property
    def _lifted_loop(self) -> Loop:
        return Loop(Lifted.of(self.model), _CautiousNewton(), self.tol)

    def _open_retry(self, data: Data, failed: Outcome) -> tuple[Outcome, State]:
        problem = self._loop.problem(data)
        x, before = self._start(problem, failed)
        if self.repaired:
            point = problem.point(x)
        else:
            point, size, status = self._repair(data, x, failed.retry)
            status = jnp.where(self.is_due(False, failed), status, failed.status)
            before = before._replace(size=size, status=status)
        state = self._loop.open(problem, point, before, self._last_step(failed))
        return failed._replace(history=None), state

    def _repair(self, data: Data, x: Array, retry: Retry) -> tuple[Point, Array, Array]:
        """With many rows, repairing a scattered point would cost far more than the attempt."""
        problem = with_matrices(self.model, data)
        if not has_many_rows(self.model):
            return repair(problem, x)
        return once(retry.resumes > 0, lambda _: repair(problem, x), keep_to_bounds(problem, x))

    def _close_retry(self, data: Data, failed: Outcome, state: State) -> Outcome:
        problem = self._loop.problem(data)
        new = with_natural_sides(problem, self._loop.close(problem, state, failed), self.tol)
        converged = new.status == int(Status.CONVERGED)
        is_first = failed.retry.attempts + 1 == _per_start(self.model)
        # Following the field tells more about why a game has no answer than Newton's steps do.
        telling = (failed.status == int(Status.DIVERGED)) | (failed.status == int(Status.CYCLING))
        keep = telling & ~converged & state.started
        new = new._replace(status=jnp.where(keep, failed.status, new.status))
        return self._merge(failed, new, converged | is_first)

    def _open_lift(self, data: Data, failed: Outcome) -> tuple[Outcome, State]:
        real, problem = Problem(self.model, data), self._lifted_loop.problem(data)
        x, before = self._start(real, failed)
        before = lifted_outcome(before._replace(x=x), self.model.form.switches(real.env, x)[1])
        point = problem.point(before.x)
        state = self._lifted_loop.open(problem, point, before, self._last_step(failed))
        return failed._replace(history=None), state

    def _close_lift(self, data: Data, failed: Outcome, state: State) -> Outcome:
        real, count = Problem(self.model, data), self.model.layout.size
        new = self._lifted_loop.close(self._lifted_loop.problem(data), state, failed)
        (x, sides), size = jnp.split(new.x, [count]), new.size[:count]
        solved = (new.status == int(Status.CONVERGED)) & sides_are_exact(real, x, size, sides)
        kinks = Kinks(sides, jnp.zeros(sides.shape, bool))
        return self._merge(
            failed, new._replace(x=x, size=size, suspect=solved, kinks=kinks), solved
        )

    def _start(self, problem: Problem, failed: Outcome) -> tuple[Array, Outcome]:
        """Where to begin, and the outcome to continue. Under `vmap`, only if that is due."""
        retry = failed.retry
        close = (failed.residual < _CLOSE) & (failed.status != int(Status.DIVERGED))
        close &= (retry.attempts < _per_start(self.model)) & self.repaired
        x = jnp.where(retry.resumes > 0, retry.start, restart(problem, failed.size, retry.attempts))
        due = self.is_due(False, failed) | self.is_due(True, failed)
        status = jnp.where(due, int(Status.CONVERGED), int(Status.STALLED)).astype(jnp.int32)
        carries_on = (retry.resumes > 0) & (retry.attempts >= _per_start(self.model))
        moved = jnp.abs(x - failed.x) > _CLOSE * failed.size  # Far enough to leave its size behind
        size = jnp.where(carries_on & moved, typical_size(problem, x), failed.size)
        return jnp.where(close, failed.x, x), failed._replace(status=status, size=size)

    def _last_step(self, failed: Outcome) -> Array:
        """The first attempts may take half of the steps left. Carrying on also gets longer."""
        left, retry = self.max_steps - failed.steps, failed.retry
        first = jnp.clip(left // 2, RESTART_STEPS, self.method.default_steps)
        later = jnp.where(retry.resumes > 0, 2 * RESTART_STEPS, RESTART_STEPS)
        allowed = jnp.where(retry.attempts < _per_start(self.model), first, later)
        return failed.steps + jnp.minimum(allowed, left)

    def _merge(self, failed: Outcome, new: Outcome, replace: Array) -> Outcome:
        """The new outcome or the old verdict, with the counts of both."""
        retry, diverged = failed.retry, failed.status == int(Status.DIVERGED)
        retry = retry._replace(
            resumes=jnp.maximum(retry.resumes - 1, 0),
            attempts=retry.attempts + 1,
            lifted=~retry.lifted & bool(self.model.form.sides),
            if_refuted=jnp.where(diverged, failed.status, retry.if_refuted),
        )
        new, failed = (
            outcome._replace(steps=new.steps, evaluations=new.evaluations, retry=retry)
            for outcome in (new, failed._replace(history=new.history))
        )
        return jax.tree.map(lambda a, b: jnp.where(replace, a, b), new, failed)
