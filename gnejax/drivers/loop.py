"""The one loop. It runs in rounds: measure the scales, then judge and step until they are stale.

Convergence is declared only at the start of a round, on scales measured at that very point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.methods.base import Method, Move, View
from gnejax.model.problem import Point, Problem
from gnejax.optimality.curvature import plainly_convex
from gnejax.optimality.judge import Assessment, Scales, assess, measure
from gnejax.optimality.kkt import DENSE_LIMIT
from gnejax.optimality.precision import precision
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


class _Watch(NamedTuple):
    """What is looked at once a round, to tell the ways of failing apart."""

    status: Array
    size: Array
    force: Array  # At the start
    steepest: Array
    best: Array  # The least of each mark of progress
    improved: Array  # The step at which one last fell
    halfway: Array  # `size`, half the method's patience after that
    hessians: Array
    held: Array


def iterate(
    problem: Problem, method: Method, point: Point, before: Outcome, tol: float, last_step: Array
) -> Outcome:
    """Run a method from `point`, unless `before` has a failure status, and continue its counts."""
    layout, x = problem.model.layout, point.x
    limits = precision(x.dtype)
    # Falling back is dear for a large game, so its first method gets longer.
    patience = method.patience * (1 if layout.size <= DENSE_LIMIT or method.general else 5)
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

    def one_round(carry: tuple[_Walk, _Watch]) -> tuple[_Walk, _Watch]:
        old, watch = carry
        scales, hessians = measure(problem, old.point, old.multipliers, watch.size)
        force = jnp.where(watch.force > 0, watch.force, scales.force)
        walk, taken = advance(old, scales, force, watch.status == _RUNNING)
        walk = walk._replace(evaluations=walk.evaluations + measuring * (taken > 0))
        x, field, _ = walk.point

        # On the way to an answer of zero the relative residual stays put, but x itself shrinks.
        least = jnp.where(jnp.abs(x) > limits.eps * scales.size, jnp.abs(x) / scales.size, 1).min()
        marks = jnp.stack([walk.residual, (walk.error / force).max(), least])
        fell = marks < method.progress * watch.best
        improved = jnp.where(fell.any(), walk.steps, watch.improved)
        idle = walk.steps - improved
        size = jnp.maximum(scales.size, jnp.abs(x))
        halfway = jnp.where(2 * idle <= patience, size, watch.halfway)
        fading = (field != 0) & (jnp.abs(field) < jnp.finfo(x.dtype).tiny ** 0.75)
        escaped = (size.max() > limits.far * before.size.max()) | (
            fading & (jnp.abs(x) >= size) & (size > 2 * before.size)
        ).any()
        moving = (jnp.abs(x - old.point.x) > 1e-4 * jnp.abs(x)).any() & (walk.residual > tol**0.5)
        # The Hessians include the curved rows' multipliers, which the first round does not know.
        informed = ~(problem.model.curved & jnp.isinf(old.residual))
        growing = (size > 1.2 * halfway).any()
        spent = (idle > patience) & ~growing
        runaway = (idle > patience) & growing & (size.max() > 1e4 * before.size.max())
        endings = {
            Status.DIVERGED: escaped | runaway,
            Status.NON_FINITE: jnp.isnan(walk.residual),
            Status.CONVERGED: (taken == 0) & (walk.residual <= tol) & informed,
            Status.OUT_OF_STEPS: (taken == 0) & (walk.residual > tol),
            Status.CYCLING: spent & moving,
            Status.STALLED: spent & (walk.residual > tol),
        }
        status = jnp.int32(_RUNNING)
        for ending, reached in reversed(endings.items()):
            status = jnp.where(reached, int(ending), status)

        reduced = field - problem.normals(x).combine(walk.multipliers)
        pressing = jnp.where(reduced > 0, x >= problem.upper, x <= problem.lower)
        held = pressing & (jnp.abs(reduced) > tol**0.5 * scales.force)
        curvature = layout.from_blocks(jnp.diagonal(hessians, axis1=1, axis2=2))
        # Growth that is not yet plain divergence gets another spell of patience.
        improved = jnp.where(idle > patience, walk.steps, improved)
        return walk, _Watch(
            *(status, size, force, jnp.maximum(watch.steepest, jnp.abs(curvature))),
            *(jnp.where(fell, marks, watch.best), improved, halfway, hessians, held),
        )

    zeros, infinite = jnp.zeros_like(x), jnp.asarray(jnp.inf, x.dtype)
    walk = _Walk(
        *(point, method.init(problem, point), jnp.zeros_like(point.values), infinite, zeros),
        *(before.steps, before.evaluations + 1, before.history),
    )
    watch = _Watch(
        jnp.where(before.status == int(Status.CONVERGED), _RUNNING, before.status),
        *(before.size, zeros, zeros, jnp.full(3, infinite), before.steps, before.size),
        jnp.zeros((layout.players, layout.width, layout.width), x.dtype),
        zeros > 0,
    )
    walk, watch = jax.lax.while_loop(lambda c: c[1].status == _RUNNING, one_round, (walk, watch))
    convex = plainly_convex(problem, watch.hessians, watch.steepest, watch.held)
    return before._replace(
        x=walk.point.x,
        multipliers=walk.multipliers,
        status=watch.status,
        residual=walk.residual,
        steps=walk.steps,
        evaluations=walk.evaluations,
        size=jnp.where(watch.status == int(Status.CONVERGED), watch.size, before.size),
        suspect=(watch.status == int(Status.CONVERGED)) & ~convex,
        history=_pad(_record(walk, walk.residual), walk.steps),
    )


def _record(walk: _Walk, residual: Array) -> History | None:
    if walk.history is None:
        return None
    row = History(walk.point.x, residual, walk.evaluations)
    return jax.tree.map(lambda rows, new: rows.at[walk.steps].set(new), walk.history, row)


def _pad(history: History | None, steps: Array) -> History | None:
    return jax.tree.map(lambda rows: rows[jnp.minimum(jnp.arange(len(rows)), steps)], history)
