"""The stages that try again after a failure.

The first attempt begins where the main method did, or where it ended if that was close. After a
check has found a better point, the next begins there. If variables were vanishing, the second
begins with them at zero. The others begin at scattered points. Until a feasible point is known,
each is preceded by a search for one, which is what reports `INFEASIBLE`. In a game with kinks,
every other attempt solves for their sides too. A failed attempt leaves the earlier verdict
standing, which says more about the start that the user gave.

One more attempt comes between these, if Newton's first long one fails where a player is not convex.
It carries on from that point with damped steps.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.graphs.switches import Kind
from gnejax.methods.base import Method, PrimalDual
from gnejax.methods.newton import Newton
from gnejax.model.flat import Model
from gnejax.model.lifting import Lifted
from gnejax.model.problem import Data, Point, Problem
from gnejax.model.trees import choose
from gnejax.optimality.judge import typical_size
from gnejax.optimality.solution import Kinks, Outcome, Retry
from gnejax.optimality.stationary import is_found
from gnejax.optimality.status import Status
from gnejax.solving.doubts import with_distant_move, with_natural_sides
from gnejax.solving.jumps import has_force, held_sides, onto_exact_sides
from gnejax.solving.kinks import lifted_start, touched
from gnejax.solving.loop import Aim, Descent, Lifting, Loop, State
from gnejax.solving.starts import inside, restart

_CLOSE = 1e-2  # From a residual below this, an attempt carries on rather than starting again.
_VANISHED = 1e-6  # Of its size: a variable below this, in a failed attempt, may belong at zero.
_MOST_ATTEMPTS = 20  # Twice what the hardest of some thousands of matrix games needed
_UNDEFINED_ATTEMPTS = 4  # From the start, from either side of zero, and from a scattered point
_RESTORING_STEPS = 100  # Three times what a degenerate linear programme takes
# The barrier on a kink's side rounds the kink. Attempts start with these strengths in turn. A step
# that must turn many sharp kinks is cut short at each, but blunt ones may make it another game.
_SMOOTHINGS = (50.0, 0.1)
RESTART_STEPS = 50  # Newton mostly succeeds in this many steps or not at all.
_DAMPED_STEPS = 100  # More gain little, and the attempts after it need steps too.
_GAVE_UP = np.array([Status.OUT_OF_STEPS, Status.STALLED, Status.CYCLING], np.int32)


class _CautiousNewton(Newton):
    """In a lifted game, a point on a concave kink is an unstable one."""

    first_caution = RESTART_STEPS // 2


def lifted_loop(model: Model, tol: float) -> Loop:
    return Loop(Lifted.of(model), _CautiousNewton(), tol)


def first_retry(model: Model, start: Array, restores: Array | bool = False) -> Retry:
    can_hold = model.form.side_table.has(Kind.FORCE)
    return Retry(
        start=start,
        resumes=jnp.int32(_per_start(model)),
        attempts=jnp.int32(0),
        lifted=jnp.array(bool(model.form.sides)),
        restores=jnp.asarray(restores),
        damps=jnp.array(False),
        has_damped=jnp.array(False),
        if_refuted=jnp.int32(Status.NOT_A_MINIMUM),
        held=jnp.full(model.form.sides, jnp.nan, start.dtype) if can_hold else None,
    )


def carry_on(model: Model, retry: Retry, better: Array, held: Array | None) -> Retry:
    """After a stationary point was refuted. Without a `better` one, the solve is over.

    If a jump holds a player there, as `held` says, the game as written would only lead back.
    """
    each = _per_start(model)
    return retry._replace(
        start=better,
        resumes=jnp.int32(each),
        attempts=jnp.where(is_found(better), jnp.maximum(retry.attempts, each), _MOST_ATTEMPTS),
        lifted=jnp.array(False) if held is None else has_force(model, held),
        held=held,
        restores=jnp.array(False),
        damps=jnp.array(False),
    )


def needs_damping(loop: Loop, before: Outcome, end: State) -> Array:
    """Whether an attempt was long and gave up where a player is not convex, with none damped yet.

    Shifted steps can creep towards a point that one player would leave, were another not to follow
    at once. An equilibrium may be near, which undamped steps overshoot and a new start loses.
    """
    method, memory = loop.method, end.walk.memory
    if not isinstance(method, PrimalDual) or loop.model.form.sides:
        return jnp.array(False)
    # Where the rows are in the way, a feasible point is needed first.
    gave_up = (end.standing.status == _GAVE_UP).any() & ~method.is_stuck(memory)
    was_long = end.walk.steps - before.steps > RESTART_STEPS
    return gave_up & was_long & method.met_nonconvexity(memory) & ~before.retry.has_damped


def _restores_next(retry: Retry) -> Array:
    return retry.restores & ~retry.damps


def _per_start(model: Model) -> int:
    return 2 if model.form.sides else 1


class Recovery(NamedTuple):
    model: Model
    method: Method
    tol: float
    max_steps: int
    repaired: bool  # Whether the main method had a feasible start

    def is_lift_due(self, outcome: Outcome) -> Array:
        return self._is_due(outcome) & outcome.retry.lifted

    def is_restore_due(self, outcome: Outcome) -> Array:
        return self._is_due(outcome) & ~outcome.retry.lifted & _restores_next(outcome.retry)

    def is_retry_due(self, outcome: Outcome) -> Array:
        return self._is_due(outcome) & ~outcome.retry.lifted & ~_restores_next(outcome.retry)

    def _is_due(self, outcome: Outcome) -> Array:
        status, each = outcome.status, _per_start(self.model)
        # A repair has already looked for a start at which the game is defined.
        undefined = 0 if self.repaired else _UNDEFINED_ATTEMPTS * each
        limits: dict[int, Any] = {
            int(Status.CONVERGED): 0,
            int(Status.INFEASIBLE): jnp.where(outcome.retry.restores, _MOST_ATTEMPTS, 0),
            int(Status.NON_FINITE): jnp.where(
                outcome.steps > 0, _UNDEFINED_ATTEMPTS * each, undefined
            ),
        }
        most = jnp.select([status == code for code in limits], [*limits.values()], _MOST_ATTEMPTS)
        left = (outcome.retry.attempts < most) & (outcome.steps < self.max_steps)
        return left & ~outcome.witness.proved

    @property
    def restore(self) -> Descent:
        """Run Newton on the rows alone, for a feasible point or the least violation."""
        return Descent(self._open_restore, self._restoring_loop, self._finish_restore)

    @property
    def retry(self) -> Descent:
        """Run the method on the game as written."""
        return Descent(self._open_retry, self._loop, self._finish_retry)

    @property
    def lift(self) -> Descent:
        """Run Newton on the smooth game in which the kinks' sides are variables."""
        return Descent(self._open_lift, self._lifted_loop, self._finish_lift)

    @property
    def _loop(self) -> Loop:
        return Loop(self.model, self.method, self.tol)

    @property
    def _restoring_loop(self) -> Loop:
        return Loop(self.model.joint, Newton(), self.tol)

    @property
    def _lifted_loop(self) -> Loop:
        return lifted_loop(self.model, self.tol)

    def _open_restore(self, data: Data, failed: Outcome) -> tuple[Outcome, State]:
        """It carries on from where the rows stopped Newton, and otherwise begins at the start."""
        loop, retry = self._restoring_loop, failed.retry
        problem = loop.problem(data).without_costs(jnp.array(True))
        x, before = self._start(problem, failed)
        stopped = (failed.status == int(Status.STALLED)) & (not self.repaired)
        x = jnp.where(stopped, failed.x, x)
        moved = inside(problem, x, failed.size, retry.attempts // _per_start(self.model))
        x = jnp.where(failed.status == int(Status.NON_FINITE), moved, x)
        if self.repaired:  # Where a repair failed says nothing about sizes.
            before = before._replace(size=typical_size(problem, x))
        last_step = failed.steps + jnp.minimum(_RESTORING_STEPS, self.max_steps - failed.steps)
        state = loop.open(problem, problem.point(x), before, last_step, aim=Aim.RESTORE)
        return failed._replace(history=None), state

    def _finish_restore(self, data: Data, failed: Outcome, state: State, new: Outcome) -> Outcome:
        """Unless the rows conflict, the next attempt starts where this ended.

        If this settled nothing, and Newton has yet to try the start, that comes first.
        """
        feasible, conflict = (new.status == int(s) for s in (Status.CONVERGED, Status.INFEASIBLE))
        start = jnp.where(~feasible & ~conflict & self.repaired, failed.retry.start, new.x)
        retry = failed.retry._replace(
            start=start, resumes=jnp.maximum(failed.retry.resumes, 1), restores=jnp.array(False)
        )
        old = failed._replace(
            steps=new.steps, evaluations=new.evaluations, retry=retry, history=new.history
        )
        moved = old._replace(
            x=new.x,
            multipliers=new.multipliers,
            status=jnp.where(conflict, new.status, int(Status.STALLED)),
            residual=jnp.full_like(new.residual, jnp.inf),
            size=state.size,
            suspect=conflict,
            witness=new.witness,
        )
        return choose(conflict | (failed.status == int(Status.INFEASIBLE)), moved, old)

    def _open_retry(self, data: Data, failed: Outcome) -> tuple[Outcome, State]:
        problem = self._loop.problem(data)
        x, before = self._start(problem, failed)
        point = problem.point(jnp.where(failed.retry.damps, failed.x, x))
        state = self._loop.open(problem, point, before, self._last_step(failed))
        state = choose(failed.retry.damps, self._damped(problem, point, before), state)
        return failed._replace(history=None), state

    def _damped(self, problem: Problem, point: Point, before: Outcome) -> State:
        """The first state of the damped attempt, which is a warm start."""
        last_step = before.steps + jnp.minimum(_DAMPED_STEPS, self.max_steps - before.steps)
        state = self._loop.open(problem, point, before, last_step, before.multipliers)
        memory = self.method.damped(state.walk.memory)
        return state._replace(walk=state.walk._replace(memory=memory))

    def _finish_retry(self, data: Data, failed: Outcome, state: State, new: Outcome) -> Outcome:
        problem = self._loop.problem(data)
        new = with_natural_sides(problem, new, self.tol)
        converged = new.status == int(Status.CONVERGED)
        damped = failed.retry.damps
        is_first = (failed.retry.attempts + 1 == _per_start(self.model)) & ~damped

        def was(status: Status) -> Array:
            return failed.status == int(status)

        # Following the field tells more about why a game has no answer than Newton's steps do,
        # unless these have a claim of their own to be examined.
        telling = was(Status.DIVERGED) | (was(Status.CYCLING) & ~new.suspect)
        old_verdict = new._replace(
            status=failed.status, witness=failed.witness, suspect=failed.suspect
        )
        new = choose(telling & ~converged & state.started, old_verdict, new)
        merged = self._merge(failed, new, converged | is_first | was(Status.NON_FINITE))
        restores = (merged.status == int(Status.NON_FINITE)) & (not self.repaired)
        # The damped attempt takes no other's turn.
        after_damped = failed.retry._replace(damps=jnp.array(False), has_damped=jnp.array(True))
        damps = is_first & needs_damping(self._loop, failed, state)
        retry = choose(damped, after_damped, merged.retry._replace(restores=restores, damps=damps))
        return with_distant_move(problem, merged._replace(retry=retry))

    def _open_lift(self, data: Data, failed: Outcome) -> tuple[Outcome, State]:
        real, problem = Problem(self.model, data), self._lifted_loop.problem(data)
        x, before = self._start(real, failed)
        # A first-order method ends up hopping across the very kinks that the answer lies on.
        hopped = (failed.status == int(Status.STALLED)) | (failed.status == int(Status.CYCLING))
        x = jnp.where(hopped & (failed.retry.attempts == 0) & self.repaired, failed.x, x)
        turn = failed.retry.attempts // _per_start(self.model) + self.repaired
        smoothing = jnp.asarray(_SMOOTHINGS, x.dtype)[turn % len(_SMOOTHINGS)]
        before, bounds = lifted_start(real, before._replace(x=x))
        opening = problem, problem.point(before.x), before, self._last_step(failed)
        state = self._lifted_loop.open(*opening)
        if failed.retry.held is not None:  # The point that a jump holds is not far.
            warm = has_force(self.model, failed.retry.held) & (failed.retry.resumes > 0)
            state = choose(warm, self._lifted_loop.open(*opening, failed.multipliers), state)
        # It shares its loop with the search beyond jumps in rows, so its state must be alike.
        has_far_sides = self.model.form.side_table.row_forces.size
        heeded = jnp.ones(self.model.rows, bool) if has_far_sides else None
        lifting = Lifting(*bounds, smoothing, heeded)
        return failed._replace(history=None), state._replace(lifting=lifting)

    def _finish_lift(self, data: Data, failed: Outcome, state: State, new: Outcome) -> Outcome:
        real, count = Problem(self.model, data), self.model.layout.size
        (x, sides), size = jnp.split(new.x, [count]), new.size[:count]
        x, exact = onto_exact_sides(real, x, size, sides, self.tol)
        converged = new.status == int(Status.CONVERGED)
        new = new._replace(x=x, size=size, suspect=converged, kinks=Kinks.of(sides))
        if failed.retry.held is None:
            return with_distant_move(real, self._merge(failed, new, converged & exact))

        # A jump that has held a player must still be one that rises, now that all have moved.
        table, held = self.model.form.side_table, held_sides(real, new, self.tol)
        pressed = table.marks(Kind.FORCE) & (sides != 0) & touched(real, new, self.tol)
        solved = converged & exact & ~(pressed & jnp.isnan(held)).any()
        merged = with_distant_move(real, self._merge(failed, new, solved))

        # It may have come to rest halfway up a jump. The next attempt then keeps to the foot.
        assert state.lifting is not None
        was_free = state.lifting.lower[count:] < state.lifting.upper[count:]
        is_new = (table.marks(Kind.JUMP) & was_free & ~jnp.isnan(held)).any()
        halfway = new._replace(
            status=jnp.int32(Status.STALLED),
            residual=jnp.full_like(new.residual, jnp.inf),
            suspect=jnp.array(False),
            retry=carry_on(self.model, merged.retry, x, held),
        )
        return choose(converged & ~exact & halfway.retry.lifted & is_new, halfway, merged)

    def _start(self, problem: Problem, failed: Outcome) -> tuple[Array, Outcome]:
        """Where to begin, and the outcome to continue. Under `vmap`, only if that is due."""
        retry = failed.retry
        close = (failed.residual < _CLOSE) & (failed.status != int(Status.DIVERGED))
        close &= (retry.attempts < _per_start(self.model)) & self.repaired
        x = jnp.where(retry.resumes > 0, retry.start, restart(problem, failed.size, retry.attempts))
        # Where rows lose their slope at zero, Newton nears zero by halves and never arrives.
        vanished = (failed.x != 0) & (jnp.abs(failed.x) < _VANISHED * failed.size)
        zeroed = jnp.clip(jnp.where(vanished, 0, failed.x), problem.lower, problem.upper)
        is_second = (retry.resumes == 0) & (retry.attempts // _per_start(self.model) == 1)
        x = jnp.where(is_second & vanished.any() & self.model.curved, zeroed, x)
        due = self._is_due(failed)
        status = jnp.where(due, int(Status.CONVERGED), int(Status.STALLED)).astype(jnp.int32)
        carries_on = (retry.resumes > 0) & (retry.attempts >= _per_start(self.model))
        moved = jnp.abs(x - failed.x) > _CLOSE * failed.size  # Far enough to leave its size behind
        size = jnp.where(carries_on & moved, typical_size(problem, x), failed.size)
        return jnp.where(close, failed.x, x), failed._replace(status=status, size=size)

    def _last_step(self, failed: Outcome) -> Array:
        """The first attempts leave the others a quarter of the steps. Carrying on gets more."""
        left, retry = self.max_steps - failed.steps, failed.retry
        first = jnp.clip(
            left - jnp.minimum(self.max_steps // 4, left // 2),
            RESTART_STEPS,
            self.method.default_steps,
        )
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
        return choose(replace, new, failed)
