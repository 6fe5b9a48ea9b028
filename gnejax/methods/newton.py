"""A primal-dual interior-point method on the KKT system of the general problem.

Each inequality and bound has a slack w > 0 and a multiplier z > 0, and Newton steps follow the
path w z = τ ω towards τ = 0. The weights ω carry the units. Iterates stay strictly inside the
bounds, where costs are defined, and dependent rows simply share their multiplier. A step is
shortened until the scaled residual falls below a decaying maximum of its past values. When steps
jam, the slacks, multipliers and scales are set up afresh, one step along the field.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.methods.base import Method, Move, View
from gnejax.methods.feasibility import arrive
from gnejax.methods.path import choose
from gnejax.model.problem import Point, Problem
from gnejax.optimality import kkt
from gnejax.optimality.judge import Scales
from gnejax.optimality.precision import precision


class _Iterate(NamedTuple):
    """`slack` and `price` list the rows, then the lower bounds, then the upper ones."""

    x: Array
    slack: Array
    price: Array


class _Memory(NamedTuple):
    at: _Iterate
    omega: Array
    force: Array
    extent: Array  # The size of each row and bound
    reference: Array
    jams: Array


_JAM_LIMIT = 4


@dataclasses.dataclass(frozen=True)
class Newton(Method):
    """A globalised second-order method. It takes every game, and needs no monotonicity."""

    default_steps = 500
    patience = 150
    progress = 0.9
    refresh = 1
    scaled = True
    general = True

    def init(self, problem: Problem, point: Point) -> _Memory:
        ones = jnp.ones(problem.model.rows + 2 * point.x.size, point.x.dtype)
        at = _Iterate(point.x, ones, ones)
        return _Memory(at, ones, point.x, ones, ones[0] * jnp.inf, jnp.int32(_JAM_LIMIT))

    def step(self, problem: Problem, memory: _Memory, view: View) -> Move:
        # A jam marks a local minimum of the merit. A projected step along the field leaves it.
        aside = problem.point(arrive(problem, view.point.x, view.found.direction))
        base = choose(aside.finite & jnp.isfinite(memory.reference), aside, view.point)
        scales = _nearby(view.scales, view.point)
        fresh = _set_up(problem, base, scales)
        memory = jax.tree.map(
            lambda a, b: jnp.where(memory.jams >= _JAM_LIMIT, a, b), fresh, memory
        )
        system, at = _System(problem, memory), memory.at
        change, merit, products = system.newton_step(scales)
        reference = jnp.maximum(merit, 0.7 * memory.reference)
        reference = jnp.where(jnp.isfinite(reference), reference, 10 * merit)

        rounding = 1e3 * precision(at.x.dtype).eps

        def moved(length: Array) -> _Iterate:
            to = jax.tree.map(lambda a, b: a + length * b, at, change)
            return to._replace(x=jnp.clip(to.x, problem.lower, problem.upper))

        def backtrack(carry: tuple) -> tuple:
            length, _, count = carry
            fine = system.merit(moved(length))[0] <= reference * (1 + 1e-9) + rounding
            length = jnp.where(fine, length, jnp.where(count < 30, length / 2, 0))
            return length, ~fine & (count < 30), count + 1

        horizon = 1e4 / (jnp.abs(change.x) / view.scales.size).max()
        longest = jnp.minimum(jnp.minimum(1, horizon), 0.995 * system.to_boundary(change))
        carry = (longest, view.live, jnp.int32(0))
        length, _, count = jax.lax.while_loop(lambda c: c[1], backtrack, carry)
        at = jax.tree.map(lambda a, b: jnp.where(length > 0, a, b), moved(length), at)
        jams = jnp.where(length > 0.02, 0, memory.jams + jnp.where(length > 0, 1, _JAM_LIMIT))
        memory = memory._replace(at=at, reference=reference, jams=jams.astype(jnp.int32))
        x = system.rounded(at)
        # At a standstill, what has all but vanished may belong at zero. The judge will tell.
        still = (jnp.abs(x - view.point.x) <= rounding * jnp.abs(x)).all()
        vanished = still & (jnp.abs(x) < 1e-4 * view.scales.size)
        point = problem.point(jnp.where(vanished, jnp.clip(0, problem.lower, problem.upper), x))
        return Move(choose(point.finite, point, view.point), memory, count + products + 1)


def _nearby(scales: Scales, point: Point) -> Scales:
    """Scales that forget a start far larger than the whole of the current point."""
    shrink = 1e2 * (jnp.abs(point.x) / scales.size).max()
    local = jnp.minimum(scales.force, 1e2 * scales.sensitivity + jnp.abs(point.field))
    far = (shrink > 0) & (shrink < 1) & (local > 0).all()
    size = jnp.where(far, shrink * scales.size, scales.size)
    force = jnp.where(far, local, scales.force)
    return scales._replace(size=size, force=force)


def _paired(problem: Problem) -> Array:
    """Which entries are inequalities, with a slack."""
    movable = problem.lower < problem.upper
    bounds = [jnp.isfinite(bound) & movable for bound in (problem.lower, problem.upper)]
    return jnp.concatenate([~problem.model.equality, *bounds])


def _set_up(problem: Problem, point: Point, scales: Scales) -> _Memory:
    layout, lower, upper, force = problem.model.layout, problem.lower, problem.upper, scales.force
    # A variable that happens to be near zero gets the size at which it matters to its player.
    work = layout.to_blocks(force * scales.size).max(axis=1)[layout.owner]
    size = jnp.minimum(work / force, 1e3 * scales.size)
    size = jnp.where(upper > lower, jnp.minimum(size, upper - lower), size)
    margin = jnp.where(upper > lower, 0.05 * size, 0)
    x = jnp.clip(point.x, lower + margin, upper - margin)
    x = jnp.where(problem.point(x).finite, x, point.x + 1e-6 * (x - point.x))
    extent = problem.jacobian(x).map(jnp.abs).times(size)
    extent = jnp.where(extent > 0, extent, jnp.where(point.values != 0, jnp.abs(point.values), 1))
    grip = problem.normals(x).map(jnp.abs).times(1 / force)
    omega = jnp.where(grip > 0, extent / grip, work.min())
    omega = 0.1 * jnp.concatenate([omega, force * size, force * size])
    slack = jnp.concatenate([jnp.maximum(-point.values, 0.1 * extent), x - lower, upper - x])
    paired = _paired(problem)
    slack = jnp.where(paired, slack, 1)
    at = _Iterate(x, slack, jnp.where(paired, omega / slack, 0))
    extent = jnp.concatenate([extent, size, size])
    return _Memory(at, omega, force, extent, jnp.asarray(jnp.inf, x.dtype), jnp.int32(0))


class _System:
    """The perturbed KKT conditions around one iterate."""

    def __init__(self, problem: Problem, memory: _Memory) -> None:
        self.problem, self.memory = problem, memory
        self.paired, self.movable = _paired(problem), problem.lower < problem.upper

    def parts(self, values: Array) -> list[Array]:
        """The entries of the rows, the lower bounds and the upper bounds."""
        rows = self.problem.model.rows
        return jnp.split(values, [rows, rows + self.problem.model.layout.size])

    def merit(self, at: _Iterate) -> tuple[Array, Array, Array, Array]:
        """The scaled residual, its part without complementarity, and the dual and primal errors."""
        memory, (mu, below, above) = self.memory, self.parts(at.price)
        dual = above - below - self.problem.reduced_field(at.x, mu)
        dual = jnp.where(self.movable, dual, 0)
        primal = self.problem.constraints(at.x) + self.parts(at.slack * self.paired)[0]
        errors = jnp.concatenate([dual / memory.force, primal / self.parts(memory.extent)[0]])
        infeasible = jnp.linalg.norm(errors)
        return jnp.hypot(infeasible, jnp.linalg.norm(self.gaps(at))), infeasible, dual, primal

    def gaps(self, at: _Iterate) -> Array:
        return jnp.where(self.paired, 0.1 * at.slack * at.price / self.memory.omega, 0)

    def to_boundary(self, change: _Iterate) -> Array:
        """The length at which a slack or a multiplier would reach zero."""
        now, rate = jnp.stack(self.memory.at[1:]), jnp.stack(change[1:])
        return jnp.where(self.paired & (rate < 0), -now / rate, jnp.inf).min()

    def newton_step(self, scales: Scales) -> tuple[_Iterate, Array, int]:
        """The step, the current merit, and the Jacobian-vector products spent."""
        problem, at, paired = self.problem, self.memory.at, self.paired
        size, small = at.x.size, precision(at.x.dtype).ridge
        merit, infeasible, dual, primal = self.merit(at)
        mu = self.parts(at.price)[0]
        rows, normals = problem.jacobian(at.x), problem.normals(at.x)
        _, slope = jax.linearize(lambda x: problem.reduced_field(x, mu), at.x)
        _, below, above = self.parts(jnp.where(paired, at.price / at.slack, 0))
        barrier = below + above + small / scales.metric
        metric = jnp.where(self.movable, 1 / (1 / scales.metric + barrier), 0)
        weight = normals.map(jnp.square).times(metric)
        ridge = self.parts(jnp.where(paired, at.slack / at.price, 0))[0]
        ridge += jnp.where(weight > 0, small * weight, 1)

        def operator(z: Array) -> Array:
            dx, dmu = jnp.where(self.movable, z[:size], 0), z[size:]
            top = barrier * dx - slope(dx) + normals.combine(dmu)
            top = jnp.where(self.movable, top, z[:size])
            return jnp.concatenate([top, rows.times(dx) - ridge * dmu])

        solve = kkt.solver(operator, normals, metric, jnp.ones(mu.shape, bool), ridge)

        def towards(tau: Array | float, passes: int) -> _Iterate:
            miss = jnp.where(paired, tau * self.memory.omega - at.slack * at.price, 0)
            _, low, high = self.parts(miss / at.slack)
            bottom = -primal - self.parts(jnp.where(paired, miss / at.price, 0))[0]
            right = jnp.concatenate([low - high - dual, bottom])
            # Refinement makes each equation accurate, however different their scales are.
            z = jax.lax.fori_loop(0, passes, lambda _, z: z + solve(right - operator(z)), 0 * right)
            dx, dmu = jnp.split(z, [size])
            row_slack = (self.parts(miss)[0] - self.parts(at.slack)[0] * dmu) / mu
            slack = jnp.where(paired, jnp.concatenate([row_slack, dx, -dx]), 0)
            return _Iterate(dx, slack, jnp.concatenate([dmu, low - below * dx, high + above * dx]))

        # Mehrotra's rule: the further the pure Newton step can go, the less centring it needs.
        # τ stays in step with the other errors, or slacks would vanish before the point is right.
        centring = jnp.clip((1 - jnp.minimum(self.to_boundary(towards(0.0, 1)), 1)) ** 2, 0.02, 0.5)
        mean = 10 * self.gaps(at).sum() / jnp.maximum(paired.sum(), 1)
        lag = jnp.clip(infeasible - 1e3 * precision(at.x.dtype).eps, 0, 1)
        change = towards(jnp.clip(0.1 * centring * lag, centring * mean, mean), 3)
        return change, merit, size if size + mu.size <= kkt.DENSE_LIMIT else 2 * kkt.KRYLOV_SIZE

    def rounded(self, at: _Iterate) -> Array:
        """The iterate, with each variable that a bound plainly holds put on that bound."""
        gap = at.slack / self.memory.extent
        grip = at.price * self.memory.extent / self.memory.omega
        _, below, above = self.parts(self.paired & (gap < 1e-4 * jnp.minimum(grip, 1e-2)))
        return jnp.where(below, self.problem.lower, jnp.where(above, self.problem.upper, at.x))
