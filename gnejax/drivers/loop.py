"""The one loop. It runs in rounds: measure the scales, then judge and step until they are stale.

Convergence is declared only at the start of a round, on scales measured at that very point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.drivers.watch import Round, Watch, Watcher
from gnejax.methods.base import Method, Move, View
from gnejax.model.problem import Point, Problem
from gnejax.optimality.curvature import plainly_convex
from gnejax.optimality.judge import Assessment, Scales, assess, measure
from gnejax.optimality.kkt import DENSE_LIMIT
from gnejax.optimality.solution import History, Outcome
from gnejax.optimality.status import Status

_RUNNING = -1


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
    hessians: Array
    steepest: Array  # The most curvature seen in each variable
    held: Array  # The variables that a bound holds


def iterate(
    problem: Problem, method: Method, point: Point, before: Outcome, tol: float, last_step: Array
) -> Outcome:
    """Run a method from `point`, unless `before` has a failure status, and continue its counts."""
    layout, x = problem.model.layout, point.x
    # Falling back is dear for a large game, so its first method gets longer.
    patience = method.patience * (1 if layout.size <= DENSE_LIMIT or method.general else 5)
    watcher = Watcher(before.size, tol, patience, method.progress)
    measuring = method.scaled * (layout.width + 2)

    def advance(walk: _Walk, scales: Scales, force: Array, live: Array) -> tuple[_Walk, Array]:
        def body(carry: tuple[_Walk, Array, Array]) -> tuple[_Walk, Array, Array]:
            walk, going, taken = carry
            reach = method.reach(walk.memory, scales)
            found = assess(problem, walk.point, scales, reach, walk.multipliers, going)
            found = found._replace(residual=jnp.maximum(found.residual, drift(walk, found)))
            history = _record(walk, found.residual)
            going &= (found.residual > tol) & (walk.steps < last_step)
            going &= taken < method.refresh
            move = jax.lax.cond(
                going,
                lambda: method.step(problem, walk.memory, View(walk.point, scales, found, going)),
                lambda: Move(walk.point, walk.memory, jnp.int32(0)),
            )
            walk = _Walk(
                point=move.point,
                memory=move.memory,
                multipliers=found.multipliers,
                residual=found.residual,
                error=found.error,
                steps=walk.steps + going,
                evaluations=walk.evaluations + move.evaluations,
                history=history,
            )
            return walk, going, taken + going

        def drift(walk: _Walk, found: Assessment) -> Array:
            # Far enough out, a force that never fades is small relative to x. It must also be
            # small against the forces at the start.
            far = jnp.abs(walk.point.x).max() > 1e-1 * tol**-0.5 * before.size.max()
            return jnp.where(far, (found.error / force).max() * tol**0.5, 0)

        walk, _, taken = jax.lax.while_loop(lambda c: c[1], body, (walk, live, jnp.int32(0)))
        return walk, taken

    def one_round(carry: tuple[_Walk, _Standing]) -> tuple[_Walk, _Standing]:
        old, standing = carry
        scales, hessians = measure(problem, old.point, old.multipliers, standing.watch.size)
        force = jnp.where(standing.force > 0, standing.force, scales.force)
        walk, taken = advance(old, scales, force, standing.status == _RUNNING)
        walk = walk._replace(evaluations=walk.evaluations + measuring * (taken > 0))
        error = (walk.error / force).max()
        last = Round(old.point.x, walk.point, scales, walk.residual, error, walk.steps)
        watch, trouble = watcher.observe(standing.watch, last)

        # The Hessians include the curved rows' multipliers, which the first round does not know.
        informed = ~(problem.model.curved & jnp.isinf(old.residual))
        endings = {
            Status.DIVERGED: trouble.diverged,
            Status.NON_FINITE: jnp.isnan(walk.residual),
            Status.CONVERGED: (taken == 0) & (walk.residual <= tol) & informed,
            Status.OUT_OF_STEPS: (taken == 0) & (walk.residual > tol),
            Status.CYCLING: trouble.cycling,
            Status.STALLED: trouble.stalled,
        }
        status = jnp.int32(_RUNNING)
        for ending, reached in reversed(endings.items()):
            status = jnp.where(reached, int(ending), status)

        x, field, _ = walk.point
        reduced = field - problem.normals(x).combine(walk.multipliers)
        pressing = jnp.where(reduced > 0, x >= problem.upper, x <= problem.lower)
        held = pressing & (jnp.abs(reduced) > tol**0.5 * scales.force)
        curvature = layout.from_blocks(jnp.diagonal(hessians, axis1=1, axis2=2))
        steepest = jnp.maximum(standing.steepest, jnp.abs(curvature))
        return walk, _Standing(status, watch, force, hessians, steepest, held)

    zeros = jnp.zeros_like(x)
    walk = _Walk(
        point=point,
        memory=method.init(problem, point),
        multipliers=jnp.zeros_like(point.values),
        residual=jnp.asarray(jnp.inf, x.dtype),
        error=zeros,
        steps=before.steps,
        evaluations=before.evaluations + 1,
        history=before.history,
    )
    standing = _Standing(
        status=jnp.where(before.status == int(Status.CONVERGED), _RUNNING, before.status),
        watch=watcher.start(before.steps),
        force=zeros,
        hessians=jnp.zeros((layout.players, layout.width, layout.width), x.dtype),
        steepest=zeros,
        held=zeros > 0,
    )
    walk, end = jax.lax.while_loop(lambda c: c[1].status == _RUNNING, one_round, (walk, standing))
    converged = end.status == int(Status.CONVERGED)
    return before._replace(
        x=walk.point.x,
        multipliers=walk.multipliers,
        status=end.status,
        residual=walk.residual,
        steps=walk.steps,
        evaluations=walk.evaluations,
        size=jnp.where(converged, end.watch.size, before.size),
        suspect=converged & ~plainly_convex(problem, end.hessians, end.steepest, end.held),
        history=_pad(_record(walk, walk.residual), walk.steps),
    )


def _record(walk: _Walk, residual: Array) -> History | None:
    if walk.history is None:
        return None
    row = History(walk.point.x, residual, walk.evaluations)
    return jax.tree.map(lambda rows, new: rows.at[walk.steps].set(new), walk.history, row)


def _pad(history: History | None, steps: Array) -> History | None:
    return jax.tree.map(lambda rows: rows[jnp.minimum(jnp.arange(len(rows)), steps)], history)
