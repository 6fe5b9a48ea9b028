"""The iteration: expand the game on a path, solve that backwards, and roll its laws out.

It seeks a path that the laws of its own expansion leave where it is. There may be none: gains jump
where a Hessian does, or where a control meets its bound. So when progress stops, the best gains so
far are *frozen*, and only the path goes on to settle. If that stalls too, they are freed again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.dynamic.closed_loop import Path
from gnejax.dynamic.ilq import judge, line_search
from gnejax.dynamic.ilq.backward import FIRST_SHIFT, SHIFT_GROWTH, Frozen, Laws, convex_laws
from gnejax.dynamic.ilq.mixing import Earlier
from gnejax.dynamic.ilq.scene import Scene
from gnejax.dynamic.riccati import first_failure
from gnejax.model.trees import choose
from gnejax.optimality.status import Status

RUNNING = -1
_PATIENCE, _PROGRESS = 25, 0.9  # Steps for which to wait until the offsets fall by this factor
_SHIFTED = 10  # A shift shortens the offsets by about this, which is no progress.
_SETBACK = 2  # If the offsets grow by this, the earlier paths are no guide to the next.
_MANY_TRIES = 4  # A step that needed more than these was a poor direction, so the next is shifted.


class _Best(NamedTuple):
    """The path with the least offsets since the gains were last frozen or freed."""

    mark: Array
    step: Array
    path: Path
    gains: Array


class Iterate(NamedTuple):
    """The iteration between two steps. Once it has stopped, the laws are those of the path."""

    path: Path
    laws: Laws
    began: Array  # The largest of each control on the first path
    is_frozen: Array
    shift: Array  # Of the laws
    least_shift: Array  # Of the next
    distance: Array  # The largest offset, against its control's size
    earlier: Earlier
    best: _Best
    residual: Array
    steps: Array
    status: Array

    @property
    def is_consistent(self) -> Array:
        """Whether the gains are those of the expansion on the path."""
        return ~self.is_frozen & (self.shift == 0)


def first_iterate(scene: Scene, reference: Path, gains: Array) -> Iterate:
    """Where these laws lead from the start."""
    path = scene.rollout(reference, gains)
    zero, infinity = (jnp.full((), value, path.u.dtype) for value in (0, jnp.inf))
    blank = jnp.zeros_like(path.u)
    return Iterate(
        path=path,
        laws=Laws(
            offsets=blank, gains=gains, held=blank != 0, is_convex=zero != 0, curvatures=blank
        ),
        began=jnp.abs(path.u).max(0),
        is_frozen=jnp.array(False),
        shift=zero,
        least_shift=zero,
        distance=infinity,
        earlier=Earlier.none(path),
        best=_Best(mark=infinity, step=jnp.int32(0), path=path, gains=gains),
        residual=infinity,
        steps=jnp.int32(0),
        status=jnp.int32(RUNNING),
    )


def step(scene: Scene, tol: float, last_step: Array, now: Iterate) -> Iterate:
    """Judge the path, and unless that ends the iteration, move on from it."""
    # Solve the game's expansion on the path.
    path, owner, live = now.path, scene.owner, now.status == RUNNING
    costs, model = scene.costs(path), scene.expansion(path)
    is_defined = jnp.stack([jnp.isfinite(a).all() for a in (path.z, costs, *model[:3])]).all()
    frozen = Frozen(now.is_frozen, now.laws.gains)
    laws, shift = convex_laws(model, owner, frozen, now.least_shift, now.shift, live & is_defined)

    # See whether the agents are content with it.
    slopes = judge.slopes_of(model, laws.gains, owner)
    residual = judge.residual_of(model, path, laws, slopes, owner, now.began, tol)
    status = first_failure(
        (~(scene.lower > scene.upper).any(), Status.INFEASIBLE),
        (is_defined, Status.NON_FINITE),
        (jnp.isfinite(laws.offsets).all() & jnp.isfinite(residual), Status.STALLED),
        ((residual > tol) | _may_drop_shift(now, last_step), Status.CONVERGED),
        (now.steps < last_step, Status.OUT_OF_STEPS),
        (jnp.array(False), jnp.int32(RUNNING)),
    )
    judged = now._replace(laws=laws, shift=shift, residual=residual, status=status)

    # Mix it with earlier paths, as far as those were solved in the same way, and roll that out.
    pushes = jnp.where(laws.held, 0, slopes.forces / laws.curvatures)
    sizes = judge.in_cost_units(laws, (jnp.abs(path.u) + pushes).max(0), owner)
    weights = jnp.where(sizes > 0, 1 / sizes, 0)
    distance = jnp.abs(weights * laws.offsets).max()
    earlier = now.earlier.forgotten((shift != now.shift) | (distance > _SETBACK * now.distance))
    going = live & (status == RUNNING)
    move = earlier.move(path, laws, weights)
    trial = line_search.search(scene, model, path, costs, laws.gains, move, going)
    stronger = jnp.maximum(SHIFT_GROWTH * shift, FIRST_SHIFT)
    moved = judged._replace(
        path=trial.path,
        least_shift=jnp.where(trial.tries > _MANY_TRIES, stronger, 0),
        distance=distance,
        earlier=earlier.with_newest(path, laws.offsets),
        steps=now.steps + 1,
    )

    mark = distance * jnp.where(shift > 0, _SHIFTED, 1)
    here = _Best(mark=mark, step=now.steps, path=path, gains=laws.gains)
    moved = moved._replace(best=choose(mark < _PROGRESS * now.best.mark, here, now.best))
    moved = choose(now.steps - moved.best.step > _PATIENCE, _frozen_or_freed(moved), moved)
    return choose(going, moved, judged)


def _may_drop_shift(now: Iterate, last_step: Array) -> Array:
    """Whether the laws were shifted only out of caution, so that one more step may do without."""
    return (now.least_shift > 0) & (now.steps < last_step)


def _frozen_or_freed(now: Iterate) -> Iterate:
    """Go back to the best path and freeze its gains. If they were frozen, free them and go on."""
    path, gains = choose(now.is_frozen, (now.path, now.laws.gains), (now.best.path, now.best.gains))
    return now._replace(
        path=path,
        laws=now.laws._replace(gains=gains),
        is_frozen=~now.is_frozen,
        earlier=now.earlier.forgotten(jnp.array(True)),
        best=now.best._replace(mark=jnp.full_like(now.best.mark, jnp.inf), step=now.steps),
    )


def run(scene: Scene, tol: float, last_step: Array, first: Iterate) -> Iterate:
    """All steps, as one loop."""
    return jax.lax.while_loop(
        lambda now: now.status == RUNNING, lambda now: step(scene, tol, last_step, now), first
    )


def final_status(scene: Scene, tol: float, end: Iterate) -> Array:
    """A stationary path must also be a minimum for each agent."""
    is_minimum = judge.is_minimum(scene, end.path, end.laws, scene.expansion(end.path), tol)
    refuted = (end.status == int(Status.CONVERGED)) & ~is_minimum
    return jnp.where(refuted, jnp.int32(Status.NOT_A_MINIMUM), end.status)
