"""The one loop. It runs in rounds: measure the scales, then judge and step until they are stale.

Convergence is declared only at the start of a round, on scales measured at that very point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.methods.base import Method, Move, PrimalDual, View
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
from gnejax.optimality.judge import Assessment, Scales, assess, certify, measure
from gnejax.optimality.solution import History, Outcome
from gnejax.optimality.status import Status
from gnejax.solving.watch import Round, Watch, Watcher

_RUNNING = -1
# Falling back is dear for a game of more variables than this, so its first method gets longer.
_LARGE, _LARGE_PATIENCE = 600, 5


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
    taken: Array


def problem_for(method: Method, model: Model, data: Data) -> Problem:
    """With its derivatives in the form that this method works on."""
    return (SparseProblem if isinstance(method, PrimalDual) else with_matrices)(model, data)


def once(needed: Array, run: Callable[[Any], Any], value: Any) -> Any:
    """`run(value)` if needed. Unlike a `cond`, a loop costs nothing when no lane needs it."""
    carry = (value, needed)
    return jax.lax.while_loop(lambda c: c[1], lambda c: (run(c[0]), jnp.array(False)), carry)[0]


def iterate(
    problem: Problem, method: Method, point: Point, before: Outcome, tol: float, last_step: Array
) -> Outcome:
    """Run a method from `point`, unless `before` has a failure status, and continue its counts."""
    loop, x = _Loop(problem, method, before.size, tol, last_step), point.x
    walk = _Walk(
        point=point,
        memory=method.init(problem, point),
        multipliers=jnp.zeros_like(point.values),
        residual=jnp.asarray(jnp.inf, x.dtype),
        error=jnp.zeros_like(x),
        steps=before.steps,
        evaluations=before.evaluations + 1,
        history=before.history,
    )
    standing = _Standing(
        status=jnp.where(before.status == int(Status.CONVERGED), _RUNNING, before.status),
        watch=loop.watcher.start(x, before.steps),
        force=jnp.zeros_like(x),
        evidence=no_evidence(problem, x),
    )
    one_round = loop.primal_dual_round if isinstance(method, PrimalDual) else loop.projected_round
    walk, end = jax.lax.while_loop(
        lambda carry: carry[1].status == _RUNNING, lambda carry: one_round(*carry), (walk, standing)
    )
    converged = end.status == int(Status.CONVERGED)
    return before._replace(
        x=walk.point.x,
        multipliers=walk.multipliers,
        status=end.status,
        residual=walk.residual,
        steps=walk.steps,
        evaluations=walk.evaluations,
        size=jnp.where(converged, end.watch.size, before.size),
        suspect=converged & ~plainly_convex(problem, end.evidence),
        convex=convex_everywhere(problem, end.evidence),
        history=_pad(_record(walk, walk.residual), walk.steps),
    )


class _Loop:
    """The rounds of one method on one problem."""

    def __init__(
        self, problem: Problem, method: Method, size: Array, tol: float, last_step: Array
    ) -> None:
        self.problem, self.method, self.tol, self.last_step = problem, method, tol, last_step
        large = problem.model.layout.size > _LARGE and not method.general
        patience = method.patience * (_LARGE_PATIENCE if large else 1)
        self.watcher = Watcher(size, tol, patience, method.progress)

    def projected_round(self, old: _Walk, standing: _Standing) -> tuple[_Walk, _Standing]:
        """Up to `refresh` steps on one measurement. The judge projects to find multipliers."""
        problem, method = self.problem, self.method
        scales, local, standing = self._measure(old, standing)

        def advance(carry: _Steps) -> _Steps:
            walk, going, taken = carry
            reach = method.reach(walk.memory, scales)
            found = assess(problem, walk.point, scales, reach, walk.multipliers, going)
            walk, found = self._judged(walk, found, standing.force)
            going &= (found.residual > self.tol) & (walk.steps < self.last_step)
            going &= taken < method.refresh
            return _Steps(
                self._step(walk, View(walk.point, scales, found, going)), going, taken + going
            )

        start = _Steps(old, standing.status == _RUNNING, jnp.int32(0))
        walk, _, taken = jax.lax.while_loop(lambda carry: carry.going, advance, start)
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
        walk, found = self._judged(walk, found, standing.force)
        stopped = (found.residual <= self.tol) | (walk.steps >= self.last_step)
        standing = self._conclude(walk, standing, (scales, local), stopped)
        going = standing.status == _RUNNING
        walk = self._step(walk, View(walk.point, scales, found, going, local))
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
        far = jnp.abs(walk.point.x).max() > 1e-1 * self.tol**-0.5 * self.watcher.size.max()
        drift = jnp.where(far, (found.error / force).max() * self.tol**0.5, 0)
        found = found._replace(residual=jnp.maximum(found.residual, drift))
        walk = walk._replace(
            multipliers=found.multipliers, residual=found.residual, error=found.error
        )
        return walk._replace(history=_record(walk, found.residual)), found

    def _step(self, walk: _Walk, view: View) -> _Walk:
        move = jax.lax.cond(
            view.live,
            lambda: self.method.step(self.problem, walk.memory, view),
            lambda: Move(walk.point, walk.memory, jnp.int32(0)),
        )
        return walk._replace(
            point=move.point,
            memory=move.memory,
            steps=walk.steps + view.live,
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


def _pad(history: History | None, steps: Array) -> History | None:
    return jax.tree.map(lambda rows: rows[jnp.minimum(jnp.arange(len(rows)), steps)], history)
