"""A primal-dual interior-point method on all players' KKT conditions.

Iterates stay strictly inside the bounds, where costs are defined, but need not meet the rows.
Dependent rows simply share their multiplier. The stages of a step are in `interior/`.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.methods.base import Method, Move, PrimalDual, View
from gnejax.methods.interior.barrier import Barrier, Errors, Iterate
from gnejax.methods.interior.centring import centre
from gnejax.methods.interior.line_search import Record, Trial, horizon, search
from gnejax.methods.interior.regularisation import Regularisation, regularised_direction
from gnejax.methods.interior.system import Direction, NewtonSystem
from gnejax.methods.interior.warm import Warmth, place
from gnejax.methods.parts.path import choose
from gnejax.model.flat import Model
from gnejax.model.problem import Point, Problem
from gnejax.model.sparse import SparseProblem

# The iterate is centred afresh after this many short steps in a row, or one that is hopeless.
_MOST_SHORT, _SHORT, _HOPELESS = 4, 0.02, 1e-3
_STANDSTILL = 1e3  # Roundings: a step that moves nothing by more has nothing left to gain.
_VANISHED = 1e-4  # Of its size: at a standstill, a variable below this may belong at zero.


class _Memory(NamedTuple):
    at: Iterate
    errors: Errors
    regularisation: Regularisation
    record: Record
    short: Array  # Short steps in a row
    warmth: Warmth
    target: Array  # Where to centre, if it comes to that
    multipliers: Array  # For the judge


@dataclasses.dataclass(frozen=True)
class Newton(PrimalDual):
    """A globalised second-order method. It takes every game, and needs no monotonicity."""

    default_steps = 500
    patience = 100
    progress = 0.9
    general = True
    first_caution: ClassVar[int] = 0  # Steps for which it shuns unstable points from the start

    def stages(self, model: Model) -> tuple[Method, ...]:
        """It is its own fallback, from other starts."""
        return (self, self)

    def init(self, problem: Problem, point: Point) -> _Memory:
        x, rows = point.x, jnp.zeros_like(point.values)
        ones = jnp.ones(len(rows) + 2 * len(x), x.dtype)
        return _Memory(
            at=Iterate(x, ones, ones),
            errors=Errors(x, x, rows),
            regularisation=Regularisation(jnp.zeros((), x.dtype), jnp.int32(self.first_caution)),
            record=Record.empty(x.dtype),
            short=jnp.int32(_MOST_SHORT),
            warmth=Warmth.of(False, x.dtype),
            target=x,
            multipliers=rows,
        )

    def resume(self, problem: Problem, memory: _Memory, multipliers: Array) -> _Memory:
        """Equalities that all have no price were never solved for, so that start is a cold one."""
        warm = (multipliers != 0).any() | (not problem.model.equality.any())
        return memory._replace(warmth=Warmth.of(warm, multipliers.dtype), multipliers=multipliers)

    def multipliers(self, memory: _Memory) -> Array:
        return memory.multipliers

    def step(self, problem: Problem, memory: _Memory, view: View) -> Move:
        assert isinstance(problem, SparseProblem)
        barrier, placing = Barrier(problem, view), memory.warmth.left > 0
        memory = jax.lax.cond(placing, lambda: _place(barrier, memory), lambda: memory)
        centring, whole = memory.short >= _MOST_SHORT, memory.warmth.left > 0
        memory, direction = jax.lax.cond(
            centring, lambda: _centre(barrier, memory), lambda: _aim(barrier, memory, ~centring)
        )
        searching = view.live & ~whole
        trial = search(barrier, memory.at, memory.errors, direction, memory.record, searching)
        at = choose(whole, _whole_step(barrier, memory.at, direction), trial.at)
        point, multipliers = _propose(barrier, at, centring)
        short, target = _look_for_a_jam(barrier, memory, direction, trial, centring)
        target = jnp.where(centring, point.x, target)
        memory = memory._replace(
            at=at, errors=trial.errors, short=short, target=target, multipliers=multipliers
        )
        return Move(point, memory, trial.evaluations + direction.products + 1 + placing)


def _place(barrier: Barrier, memory: _Memory) -> _Memory:
    """Near a warm start, with no memory of residuals that belong to another τ."""
    at, warmth = place(barrier, memory.at, memory.warmth)
    errors, record = barrier.errors(at), Record.empty(at.x.dtype)
    return memory._replace(at=at, errors=errors, record=record, short=jnp.int32(0), warmth=warmth)


def _whole_step(barrier: Barrier, at: Iterate, direction: Direction) -> Iterate:
    """Slacks and prices may turn negative, but x keeps to its bounds."""
    length, problem = horizon(barrier, direction), barrier.problem
    to = jax.tree.map(lambda now, change: now + length * change, at, direction.change)
    return to._replace(x=jnp.clip(to.x, problem.lower, problem.upper))


def _centre(barrier: Barrier, memory: _Memory) -> tuple[_Memory, Direction]:
    """The way to a centred iterate. It starts at the last point, where the game is defined."""
    at, x = centre(barrier, memory.target), barrier.view.point.x
    still = Direction.still(at)
    fresh = memory._replace(at=at._replace(x=x), record=Record.empty(x.dtype))
    return fresh, still._replace(change=still.change._replace(x=at.x - x))


def _aim(barrier: Barrier, memory: _Memory, live: Array) -> tuple[_Memory, Direction]:
    """The Newton direction."""
    system = NewtonSystem(barrier, memory.at, memory.errors)
    direction, found = regularised_direction(
        system, memory.regularisation, live & barrier.view.live
    )
    record = memory.record.with_residual(system.norms.residual, found.shift > 0)
    return memory._replace(regularisation=found, record=record), direction


def _propose(barrier: Barrier, at: Iterate, centring: Array) -> tuple[Point, Array]:
    """The point and multipliers for the judge."""
    problem, view, (x, multipliers) = barrier.problem, barrier.view, barrier.rounded(at)
    still = jnp.abs(x - view.point.x) <= _STANDSTILL * precision(x.dtype).eps * jnp.abs(x)
    vanished = still.all() & ~centring & (jnp.abs(x) < _VANISHED * view.scales.size)
    point = problem.point(jnp.where(vanished, jnp.clip(0, problem.lower, problem.upper), x))
    return choose(point.finite, point, view.point), multipliers


def _look_for_a_jam(
    barrier: Barrier, memory: _Memory, direction: Direction, trial: Trial, centring: Array
) -> tuple[Array, Array]:
    """The count of short steps, and where to centre if that reaches its limit.

    A step that the boundary cut short is taken whole if the rows are affine, since it then meets
    them. One that the line search cut short marks a local minimum of the residual, which a step
    along the field leaves.
    """
    view, blocked = barrier.view, trial.evaluations == 1
    whole = memory.at.x + horizon(barrier, direction) * direction.change.x
    reduced = view.point.field - barrier.local.normals.combine(view.found.multipliers)
    beyond = trial.at.x if barrier.problem.model.curved else whole
    target = jnp.where(blocked, beyond, trial.at.x + view.scales.metric * reduced)
    short = jnp.where(trial.length > _SHORT, 0, memory.short + 1)
    hopeless = trial.length < jnp.where(blocked, _HOPELESS, jnp.finfo(target.dtype).tiny)
    # After a move, the scales that the centring used are stale, so it is done once more.
    again = jnp.where(centring, (memory.target != memory.at.x).any(), hopeless)
    short = jnp.where(again, _MOST_SHORT, jnp.where(centring, 0, short))
    return short, target
