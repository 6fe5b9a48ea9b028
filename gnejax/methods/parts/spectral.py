"""Cone EGNE in scaled variables, with η adapted to the field: the first stage of `Auto`.

If a step s changes the reduced field by -y, the length sᵀy / yᵀy would have made it smallest. That
is the step of the η rule at η = 1 - sin ψ, where ψ is the angle between s and y: 1 for a field
that does not rotate, and the best η of the rotation game for one that does. Using that length for
the *next* step (Barzilai and Borwein's idea) needs one evaluation a step, and breaks the zigzag of
exact searches. The η rule at a loose bound remains as the safeguard.

Most steps stay on the face where the last one ended. Those reuse its factorisation and skip the
judge, which makes them three times as fast. They reach the same points.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.methods.base import Limits, Method, Move, Stride, View
from gnejax.methods.parts.face import Face
from gnejax.methods.parts.feasibility import arrive
from gnejax.methods.parts.path import Path, choose, slope
from gnejax.model.problem import Point, Problem
from gnejax.optimality.judge import Scales, assess, stationarity_scale

_LOOSEST_ETA = 1.9
_REVERSAL = 0.9  # A turn counts only if the slope has also gone this far below zero.
_SHORTER = 0.01, 0.5  # The range of one cut in the length
_BLIND_CUT = 0.3  # The cut where the game is undefined, so that there is nothing to interpolate
_MOST_CUTS = 40
_GROWTH, _MOST_GROWTH = 4, 100  # Of the length in a step: where the field does not fall, and ever
_LENGTHS = 1e-12, 1e12
_LEAP, _LEAST_SIZE = 0.5, 0.1  # A leap changes a variable by this share of it, or of 0.1 its size.


class _Ray(NamedTuple):
    """A projected step from a point."""

    start: Point
    direction: Array
    held: Array  # The multipliers of the rows that it starts on
    multipliers: Array  # Of the face that it ends on
    tangent: Array  # The field at the start, on that face
    rise: Array  # The slope at the start
    extent: Array  # The direction's squared length


class _Search(NamedTuple):
    ray: _Ray  # Once the search is over, only its start counts: the last point accepted.
    length: Array
    memory: Array
    cuts: Array  # Of this ray
    steps: Array
    evaluations: Array
    going: Array


@dataclasses.dataclass(frozen=True)
class Spectral(Method):
    """Its memory is the step length, in units of each variable's inverse curvature."""

    patience = 60
    progress = 0.5
    scaled = True
    refresh_near = 30

    def init(self, problem: Problem, point: Point) -> Array:
        return jnp.ones((), point.x.dtype)

    def reach(self, memory: Array, scales: Scales) -> Array:
        return memory * scales.metric

    def step(self, problem: Problem, memory: Array, view: View) -> Move:
        return self.stride(problem, memory, view, None).move

    def stride(self, problem: Problem, memory: Array, view: View, limits: Limits | None) -> Stride:
        """Cut the step until the safeguard accepts it, and then go on along its face."""
        metric, (direction, multipliers, _, _) = view.scales.metric, view.found
        path = Path(problem, view, direction, metric, multipliers)
        face, per_unit = path.landing_face(), jax.lax.rsqrt(metric)

        def probe(search: _Search) -> _Search:
            ray, length = search.ray, search.length
            point = problem.point(arrive(problem, ray.start.x, length * ray.direction))
            force, multipliers = face.reduce(point, ray.multipliers)
            tangent, along = face.tangent(force), slope(problem, point, ray.direction, ray.held)
            squared = tangent @ tangent
            fine = _is_acceptable(ray, along, squared)
            cut = jnp.clip(jnp.nan_to_num(ray.rise / (ray.rise - along), nan=_BLIND_CUT), *_SHORTER)
            again = ~fine & (search.cuts < _MOST_CUTS)
            length = jnp.where(fine, length, length * cut)
            moved, fall = length * ray.direction * per_unit, ray.tangent - tangent
            memory = jnp.where(
                again, search.memory, _next_length(search.memory, length, moved, fall)
            )
            search = _Search(
                ray=ray._replace(start=choose(fine, point, ray.start)),
                length=length,
                memory=memory,
                cuts=search.cuts + 1,
                steps=search.steps + ~again,
                evaluations=search.evaluations + 1,
                going=again,
            )
            if limits is None or problem.model.curved:
                return search
            step, plain = _on_face(face, view, limits, point, force, multipliers, memory)
            landed = (length == 1) | (search.steps > 1)
            rise = memory * squared
            onward = _Ray(point, step, multipliers, multipliers, tangent, rise, memory * rise)
            return search._replace(
                ray=choose(fine, onward, ray),
                length=jnp.where(fine, 1, length),
                cuts=jnp.where(fine, 0, search.cuts),
                going=again | (fine & landed & plain & (search.steps < limits.steps)),
            )

        first, spent = self.first_length(path)
        before, extent = path.tangent(face)(view.point), (direction**2 / metric).sum()
        ray = _Ray(view.point, direction, path.held, multipliers, before, path.rise, extent)
        start = _Search(ray, first, memory, jnp.int32(0), jnp.int32(0), spent, view.live)
        end = jax.lax.while_loop(lambda search: search.going, probe, start)
        settled, point, extra = path.settle(end.length, end.ray.start)
        best = jnp.where(
            settled < end.length, jnp.minimum(end.memory, settled * memory), end.memory
        )
        move = Move(point, jnp.clip(best, *_LENGTHS), end.evaluations + extra)
        return Stride(move, end.steps, end.ray.multipliers)

    def first_length(self, path: Path) -> tuple[Array, Array]:
        """The first trial, and the evaluations spent on choosing it."""
        return jnp.minimum(1, path.horizon()), jnp.int32(0)


def leaps(x: Array, step: Array, scales: Scales) -> Array:
    """Which variables the step changes by a large share of their size."""
    return jnp.abs(step) > _LEAP * jnp.maximum(jnp.abs(x), _LEAST_SIZE * scales.size)


def _is_acceptable(ray: _Ray, along: Array, squared: Array) -> Array:
    """The η rule, given the slope and the squared norm of the face's field at the step's end."""
    turned = along < (1 - _LOOSEST_ETA) * jnp.sqrt(ray.extent * squared)
    return jnp.isfinite(along) & ~(turned & (along < -_REVERSAL * ray.rise))


def _next_length(memory: Array, length: Array, s: Array, y: Array) -> Array:
    best = jnp.where(s @ y > 0, (s @ y) / (y @ y), _GROWTH * length * memory)
    return jnp.clip(jnp.minimum(best, _MOST_GROWTH * memory), *_LENGTHS)


def _on_face(
    face: Face,
    view: View,
    limits: Limits,
    point: Point,
    force: Array,
    multipliers: Array,
    length: Array,
) -> tuple[Array, Array]:
    """The next step on the face, and whether the judge and a full step would only repeat it."""
    step, variables, rows = face.project(point, force, multipliers, length)
    scale = stationarity_scale(view.scales, point.field, 2 * jnp.abs(point.field))
    unfinished = (step != 0) & (jnp.abs(force) > limits.tol * scale)
    changes = (variables | leaps(point.x, step, view.scales)).any() | rows.any()
    return step, unfinished.any() & ~changes


def descend(
    problem: Problem, x: Array, memory: tuple[Array, Array], view: View, accuracy: Array
) -> tuple[Array, tuple[Array, Array], Array]:
    """Solve an inner problem from a feasible x, until its residual is below `accuracy`.

    `memory` is the step length and the multipliers, carried from one inner solve to the next.
    Returns the answer, the memory and the evaluations.
    """
    method, scales = Spectral(), view.scales

    def iterate(carry: tuple) -> tuple:
        point, (length, guess), spent, going, count = carry
        found = assess(problem, point, scales, method.reach(length, scales), guess, going)
        going &= (found.residual > accuracy) & (count < 200)
        move = method.step(problem, length, View(point, scales, found, going))
        memory = (jnp.where(going, move.memory, length), found.multipliers)
        point = choose(going, move.point, point)
        return point, memory, spent + move.evaluations, going, count + 1

    carry = (problem.point(x), memory, jnp.int32(1), view.live, jnp.int32(0))
    point, (length, guess), spent, _, _ = jax.lax.while_loop(lambda c: c[3], iterate, carry)
    return point.x, (jnp.clip(length, 1e-2, 1e2), guess), spent


def inner_accuracy(view: View) -> Array:
    """Inner solves are a hundred times more accurate than the outer iterate, and no more."""
    floor = 30 * jnp.finfo(view.point.x.dtype).eps
    return jnp.maximum(1e-2 * jnp.minimum(view.found.residual, 1e-1), floor)
