"""The one loop. It runs in rounds: measure the scales, then judge and step until they are stale.

Convergence is declared only at the start of a round, on scales measured at that very point.
A driver may pause the loop between rounds, to look for an interrupt or to regroup lanes.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.methods.base import Limits, Method, Move, PrimalDual, Stride, View
from gnejax.model.flat import Model
from gnejax.model.problem import Data, Linearisation, Point, Problem
from gnejax.model.sparse import SparseProblem, with_matrices
from gnejax.optimality.convexity import (
    Evidence,
    convex_everywhere,
    gather_evidence,
    no_evidence,
    plainly_convex,
)
from gnejax.optimality.judge import Assessment, Scales, assess, certify, infeasibility, measure
from gnejax.optimality.solution import History, Outcome
from gnejax.optimality.status import Status
from gnejax.solving.in_step import is_in_step
from gnejax.solving.watch import Round, Watch, Watcher

_RUNNING = -1
_ALL_ROUNDS = np.int32(2**31 - 1)
# Falling back is dear for a game of more variables than this, so its first method gets longer.
_LARGE, _LARGE_PATIENCE = 600, 5
_FAR = 1e6  # Against the start: a method that is stuck out here may be following a ray.
_NEAR = 0.1  # From this residual on, x has little way to go, and the scales change little.


class Aim(enum.IntEnum):
    """What a `PrimalDual` method is run for. It is a number, so one program serves them all."""

    SOLVE = 0
    SOLVE_IF_FEASIBLE = 1  # Stop as `STALLED` as soon as the rows are in the way.
    RESTORE = 2  # Without the costs, stop at a feasible point, or as `INFEASIBLE`.


class _Walk(NamedTuple):
    """What changes at every step."""

    point: Point
    memory: Any
    multipliers: Array
    residual: Array
    error: Array
    steps: Array
    evaluations: Array
    history: History | None


class _Standing(NamedTuple):
    """What changes once a round."""

    status: Array
    watch: Watch
    force: Array  # At the start
    evidence: Evidence


class _Steps(NamedTuple):
    walk: _Walk
    going: Array


class Lifting(NamedTuple):
    """What one attempt at a lifted game has of its own."""

    lower: Array
    upper: Array
    smoothing: Array  # See `Problem`.
    heeded: Array | None = None  # The rows that count, in a game where some attempts drop any


class State(NamedTuple):
    """A loop between two rounds."""

    walk: _Walk
    standing: _Standing
    size: Array  # Of the start
    last_step: Array
    aim: Array
    lifting: Lifting | None = None

    @property
    def running(self) -> Any:
        return self.is_running(self.standing.status)

    @staticmethod
    def is_running(status: Any) -> Any:
        return status == _RUNNING

    @property
    def error(self) -> Array:
        """The largest stationarity error, against the forces at the start."""
        return (self.walk.error / self.standing.force).max()

    @property
    def started(self) -> Array:
        """Whether a round has been run."""
        return self.standing.force.any()


@dataclasses.dataclass(frozen=True)
class Loop:
    """A method on a model. Equal loops share a compiled program, whichever stage runs them."""

    model: Model
    method: Method
    tol: float

    def problem(self, data: Data) -> Problem:
        """With its derivatives in the form that the method works on."""
        pose = SparseProblem if isinstance(self.method, PrimalDual) else with_matrices
        return pose(self.model, data)

    def open(
        self,
        problem: Problem,
        point: Point,
        before: Outcome,
        last_step: Array,
        multipliers: Array | None = None,
        aim: Aim = Aim.SOLVE,
    ) -> State:
        """Start from `point`, unless `before` has a failure status, and continue its counts."""
        x, memory = point.x, self.method.init(problem, point)
        if multipliers is not None:
            memory = self.method.resume(problem, memory, multipliers)
        walk = _Walk(
            point=point,
            memory=memory,
            multipliers=jnp.zeros_like(point.values) if multipliers is None else multipliers,
            residual=jnp.full((), jnp.inf, x.dtype),
            error=jnp.zeros_like(x),
            steps=before.steps,
            evaluations=before.evaluations + 1,
            history=before.history,
        )
        standing = _Standing(
            status=jnp.where(before.status == int(Status.CONVERGED), _RUNNING, before.status),
            watch=Watch.first(x, before.size, before.steps),
            force=jnp.zeros_like(x),
            evidence=no_evidence(problem, x),
        )
        # With no weak types, the states of all stages are alike, and share one trace of the loop.
        state = State(walk, standing, before.size, last_step, jnp.int32(aim))
        return jax.tree.map(lambda a: jax.lax.convert_element_type(a, a.dtype), state)

    def run(self, data: Data, state: State, rounds: Any = _ALL_ROUNDS) -> State:
        """At most this many rounds. It is traced once, whichever stages and drivers call it."""
        return self.model.cache.function(Loop._run, self)(data, state, rounds)

    def _run(self, data: Data, state: State, rounds: Array) -> State:
        return self.advance(self.problem(data), state, lambda _, done: done < rounds)

    def advance(
        self, problem: Problem, state: State, allowed: Callable[[State, Array], Array] | None = None
    ) -> State:
        """Run rounds to the end, or for as long as `allowed(state, rounds so far)`."""
        if state.lifting is not None:
            problem = problem.restricted(None, state.lifting.lower, state.lifting.upper)
            problem.smoothing = state.lifting.smoothing
            if state.lifting.heeded is not None:
                problem.heeded = state.lifting.heeded
        primal_dual = isinstance(self.method, PrimalDual)
        if primal_dual:
            problem = problem.without_costs(state.aim == int(Aim.RESTORE))
        rounds = _Rounds(problem, self.method, self.tol, state)
        one_round = rounds.primal_dual_round if primal_dual else rounds.projected_round

        def going(carry: tuple[_Walk, _Standing, Array]) -> Array:
            walk, standing, count = carry
            now = state._replace(walk=walk, standing=standing)
            return now.running if allowed is None else now.running & allowed(now, count)

        def step(carry: tuple[_Walk, _Standing, Array]) -> tuple[_Walk, _Standing, Array]:
            walk, standing, count = carry
            return *one_round(walk, standing), count + 1

        start = state.walk, state.standing, jnp.int32(0)
        walk, standing, _ = jax.lax.while_loop(going, step, start)
        return state._replace(walk=walk, standing=standing)

    def close(self, data: Data, before: Outcome, state: State) -> Outcome:
        """`before`, brought up to the loop's end."""
        problem, walk, end = self.problem(data), state.walk, state.standing
        converged = end.status == int(Status.CONVERGED)
        claims = (end.status == int(Status.INFEASIBLE)) | (end.status == int(Status.DIVERGED))
        convex = convex_everywhere(problem, end.evidence)
        minimum = jax.lax.cond(
            convex | ~converged, lambda: converged, lambda: plainly_convex(problem, end.evidence)
        )
        return before._replace(
            x=walk.point.x,
            multipliers=jnp.where(state.started, walk.multipliers, before.multipliers),
            status=end.status,
            residual=walk.residual,
            steps=walk.steps,
            evaluations=walk.evaluations,
            size=jnp.where(converged, end.watch.size, state.size),
            suspect=claims | (converged & (~minimum | end.evidence.numb)),
            witness=jax.tree.map(jnp.zeros_like, before.witness),
            convex=convex,
            history=padded(_record(walk, walk.residual), walk.steps),
        )


@dataclasses.dataclass(frozen=True)
class Descent:
    """A stage that runs a loop, in three parts. Calling it runs them all.

    `open(data, given)` returns the outcome so far, without its history, and the loop's first state.
    `finish(data, that outcome, last state, the loop's own outcome)` returns the stage's.
    """

    open: Callable[[Data, Any], tuple[Outcome, State]]
    loop: Loop
    finish: Callable[[Data, Outcome, State, Outcome], Outcome]

    def close(self, data: Data, before: Outcome, state: State) -> Outcome:
        """The stage's outcome, from the loop's last state."""
        return self.finish(data, before, state, self.loop.close(data, before, state))

    def __call__(self, data: Data, given: Any) -> Outcome:
        before, state = self.open(data, given)
        return self.close(data, before, self.loop.run(data, state))


class _Rounds:
    """The rounds of one method on one problem."""

    def __init__(self, problem: Problem, method: Method, tol: float, state: State) -> None:
        self.problem, self.method, self.tol, self.last_step = problem, method, tol, state.last_step
        self.aim = state.aim
        large = problem.model.layout.size > _LARGE and not method.general
        patience = method.patience * (_LARGE_PATIENCE if large else 1)
        self.watcher = Watcher(state.size, tol, patience, method.progress)

    def projected_round(self, old: _Walk, standing: _Standing) -> tuple[_Walk, _Standing]:
        """Up to `refresh` steps on one measurement. The judge projects to find multipliers."""
        problem, method = self.problem, self.method
        scales, local, standing = self._measure(old, standing)
        # Lanes in step would all wait for the longest round, and for the longest stride.
        alone = ~is_in_step(old.residual)
        near = alone & (old.residual < _NEAR)
        length = jnp.where(near, method.refresh_near or method.refresh, method.refresh)
        last_step = old.steps + jnp.minimum(length, self.last_step - old.steps).astype(jnp.int32)

        def advance(carry: _Steps) -> _Steps:
            walk, going = carry
            reach = method.reach(walk.memory, scales)
            found = assess(problem, walk.point, scales, reach, walk.multipliers, going)
            walk, found = self._judged(walk, found, standing.force)
            going &= (found.residual > self.tol) & (walk.steps < last_step)
            limits = Limits(jnp.where(alone, last_step - walk.steps, 1), self.tol)
            view = View(walk.point, scales, found, going)
            # A history needs every iterate judged.
            return _Steps(self._step(walk, view, limits if walk.history is None else None), going)

        start = _Steps(old, standing.status == _RUNNING)
        walk = jax.lax.while_loop(lambda carry: carry.going, advance, start).walk
        taken = walk.steps - old.steps
        measuring = method.scaled * problem.measuring_cost
        walk = walk._replace(evaluations=walk.evaluations + measuring * (taken > 0))
        # The Hessians include the curved rows' multipliers, which the first round does not know.
        informed = ~(problem.model.curved & jnp.isinf(old.residual))
        return walk, self._conclude(walk, standing, (scales, local), taken == 0, informed)

    def primal_dual_round(self, walk: _Walk, standing: _Standing) -> tuple[_Walk, _Standing]:
        """One step, on matrices that the judge and the method share."""
        problem, method = self.problem, self.method
        assert isinstance(method, PrimalDual)
        multipliers = method.multipliers(walk.memory)
        scales, local, standing = self._measure(walk._replace(multipliers=multipliers), standing)
        found = certify(problem, walk.point, scales, multipliers, local.jacobian, local.normals)
        violation = infeasibility(problem, walk.point, scales.size, local.jacobian)
        found = found._replace(residual=jnp.where(problem.costless, violation, found.residual))
        walk, found = self._judged(walk, found, standing.force)
        stopped = (found.residual <= self.tol) | (walk.steps >= self.last_step)
        standing = self._conclude(walk, standing, (scales, local), stopped)
        far = jnp.abs(walk.point.x).max() > _FAR * self.watcher.size.max()
        stuck = (
            method.is_stuck(walk.memory)
            & (far | (violation > self.tol))
            & (self.aim != int(Aim.SOLVE))
        )
        ending = jnp.where(far, int(Status.DIVERGED), int(Status.STALLED))
        ending = jnp.where(problem.costless, int(Status.INFEASIBLE), ending)
        standing = standing._replace(
            status=jnp.where(stuck & (standing.status == _RUNNING), ending, standing.status)
        )
        going = standing.status == _RUNNING
        walk = self._step(walk, View(walk.point, scales, found, going, local), None)
        return walk._replace(
            evaluations=walk.evaluations + problem.measuring_cost * going
        ), standing

    def _measure(self, walk: _Walk, standing: _Standing) -> tuple[Scales, Linearisation, _Standing]:
        scales, local = measure(self.problem, walk.point, walk.multipliers, standing.watch.size)
        force = jnp.where(standing.force > 0, standing.force, scales.force)
        return scales, local, standing._replace(force=force)

    def _judged(self, walk: _Walk, found: Assessment, force: Array) -> tuple[_Walk, Assessment]:
        # Far enough out, a force that never fades is small relative to x. It must also be small
        # against the forces at the start.
        far = (jnp.abs(walk.point.x) > 1e-1 * self.tol**-0.5 * self.watcher.size.max()).any()
        drift = jnp.where(far, (found.error / force).max() * self.tol**0.5, 0)
        found = found._replace(residual=jnp.maximum(found.residual, drift))
        walk = walk._replace(
            multipliers=found.multipliers, residual=found.residual, error=found.error
        )
        return walk._replace(history=_record(walk, found.residual)), found

    def _step(self, walk: _Walk, view: View, limits: Limits | None) -> _Walk:
        stay = Stride(Move(walk.point, walk.memory, jnp.int32(0)), jnp.int32(0), walk.multipliers)
        move, steps, multipliers = jax.lax.cond(
            view.live,
            lambda: self.method.stride(self.problem, walk.memory, view, limits),
            lambda: stay,
        )
        return walk._replace(
            point=move.point,
            memory=move.memory,
            multipliers=multipliers,
            steps=walk.steps + steps,
            evaluations=walk.evaluations + move.evaluations,
        )

    def _conclude(
        self,
        walk: _Walk,
        standing: _Standing,
        measured: tuple[Scales, Linearisation],
        stopped: Array,
        informed: Array | bool = True,
    ) -> _Standing:
        """The status after a round. `stopped` says that the scales are those of this very point."""
        error = (walk.error / standing.force).max()
        last = Round(walk.point, measured[0], walk.residual, error, walk.steps)
        watch, trouble = self.watcher.observe(standing.watch, last)
        endings = {
            Status.DIVERGED: trouble.diverged,
            Status.NON_FINITE: jnp.isnan(walk.residual),
            Status.CONVERGED: stopped & (walk.residual <= self.tol) & informed,
            Status.OUT_OF_STEPS: stopped & (walk.residual > self.tol),
            Status.CYCLING: trouble.cycling,
            Status.STALLED: trouble.stalled,
        }
        status = jnp.int32(_RUNNING)
        for ending, reached in reversed(endings.items()):
            status = jnp.where(reached, int(ending), status)
        evidence = gather_evidence(
            self.problem, standing.evidence, walk.point, walk.multipliers, measured, self.tol
        )
        return _Standing(status, watch, standing.force, evidence)


def _record(walk: _Walk, residual: Array) -> History | None:
    if walk.history is None:
        return None
    x = walk.point.x[: walk.history.flat.shape[1]]  # Without the sides of a lifted game
    row = History(x, residual, walk.evaluations)
    return jax.tree.map(lambda rows, new: rows.at[walk.steps].set(new), walk.history, row)


def padded(history: History | None, steps: Array) -> History | None:
    """With the row of the last step in place of all later ones."""
    return jax.tree.map(lambda rows: rows[jnp.minimum(jnp.arange(len(rows)), steps)], history)
