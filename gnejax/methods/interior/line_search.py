"""How far to go along a direction.

A game has no objective, so a step may earn its place in two ways. It may lower the KKT residual,
against a decaying maximum of its past values. Or, as in a filter method, it may lower the rows'
violation, or follow the field: the work that F and the barrier do along the step stands in for the
fall in an objective, and equals it if the game has a potential. Work can be gained round a cycle,
so a watchdog closes the second way when the residual has not fallen for a while.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.methods.interior.barrier import Barrier, Errors, Iterate
from gnejax.methods.interior.correctors import Direction
from gnejax.model.trees import choose

_BOUNDARY_MARGIN = 0.01  # Of the way to the boundary that a step leaves. It shrinks with τ.
_HORIZON = 1e4  # The most that a step multiplies a size, so that an unbounded game cannot overflow
_MOST_HALVINGS = 30
_SUFFICIENT = 1e-4  # The least share of the predicted fall that counts, as in Armijo's rule
_ROUNDINGS = 1e3  # In the residual
_FIRST_ALLOWANCE, _ALLOWANCE_DECAY = 10.0, 0.7  # Of the maximum that the residual must stay under
_PROGRESS, _WATCHDOG = 0.9, 15  # The fall in the residual that counts, and the steps to get it in
# The filter's ceilings: rows that are off by their own size, and a rise in the residual
_MOST_VIOLATION, _MOST_RISE = 1.0, 1e2


class Record(NamedTuple):
    """The residuals since the last centring. Without any, a step need only be finite."""

    allowance: Array
    best: Array
    idle: Array  # Steps since `best` fell

    @classmethod
    def empty(cls, dtype: Any) -> "Record":
        return cls(jnp.asarray(jnp.inf, dtype), jnp.asarray(jnp.inf, dtype), jnp.int32(0))

    def with_residual(self, residual: Array, shifted: Array) -> "Record":
        """A shifted step is not meant to lower the residual, so the watchdog waits for it."""
        allowance = jnp.maximum(residual, _ALLOWANCE_DECAY * self.allowance)
        fell = residual < _PROGRESS * self.best
        return Record(
            allowance=jnp.where(jnp.isfinite(allowance), allowance, _FIRST_ALLOWANCE * residual),
            best=jnp.where(fell, residual, self.best),
            idle=jnp.where(fell | shifted, 0, self.idle + 1),
        )


class Trial(NamedTuple):
    at: Iterate
    errors: Errors
    length: Array  # 0 if none was accepted
    evaluations: Array
    going: Array


def horizon(barrier: Barrier, change: Iterate) -> Array:
    """The longest step, were there no constraints."""
    return jnp.minimum(1, _HORIZON / (jnp.abs(change.x) / barrier.view.scales.size).max())


def whole_step(barrier: Barrier, at: Iterate, change: Iterate) -> Iterate:
    """Slacks and prices may turn negative, but x keeps to its bounds."""
    to, problem = at.moved(change, horizon(barrier, change)), barrier.problem
    return to._replace(x=jnp.clip(to.x, problem.lower, problem.upper))


def search(
    barrier: Barrier,
    at: Iterate,
    errors: Errors,
    direction: Direction,
    record: Record,
    limit: Array,
    live: Array,
) -> Trial:
    """Halve the longest step that stays inside, and within the `limit`, until it is accepted."""
    problem, change, eps = barrier.problem, direction.change, precision(at.x.dtype).eps
    share = 1 - jnp.clip(direction.tau, eps**0.5, _BOUNDARY_MARGIN)
    longest = jnp.minimum(barrier.longest(at, change, share), limit)
    now = barrier.norms(at, errors)

    def penalty(at: Iterate) -> Array:
        """What softened rows add to the objective."""
        return (barrier.softness * barrier.parts(at.price)[0] ** 2).sum() / 2

    def attempt(last: Trial) -> Trial:
        length = last.length
        to = barrier.within_bounds(at.moved(change, length))
        there = barrier.errors(to)
        violation, _, residual = barrier.norms(to, there)
        work = length * (change.x * (errors.field + there.field)).sum() / 2
        work += direction.tau * (barrier.weights * jnp.log(to.slack / at.slack)).sum()
        work += jnp.where(problem.costless, penalty(at) - penalty(to), 0)
        mends = violation < now.violation - _SUFFICIENT * length * now.residual
        filtered = ((work > 0) | mends) & (violation <= jnp.maximum(now.violation, _MOST_VIOLATION))
        filtered &= (residual < _MOST_RISE * now.residual) & (record.idle < _WATCHDOG)
        fine = jnp.isfinite(residual) & (
            filtered | (residual <= record.allowance + _ROUNDINGS * eps)
        )
        going = ~fine & (last.evaluations < _MOST_HALVINGS)
        length = jnp.where(fine, length, jnp.where(going, length / 2, 0))
        return Trial(to, there, length, last.evaluations + 1, going)

    start = Trial(at, errors, longest, jnp.int32(0), live)
    end = jax.lax.while_loop(lambda trial: trial.going, attempt, start)
    at, errors = choose(end.length > 0, (end.at, end.errors), (at, errors))
    return end._replace(at=at, errors=errors)
