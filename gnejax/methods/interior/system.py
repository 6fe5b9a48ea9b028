"""The Newton system at an iterate, with the slacks and the bounds' prices eliminated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.linalg import kkt
from gnejax.linalg.precision import precision
from gnejax.methods.interior.barrier import Barrier, Errors, Iterate
from gnejax.optimality.inertia import factorise_own, for_copies

_MOST_CENTRING = 0.5  # Of the gap that a step keeps: it always aims to make some progress.
# τ stays above this share of the squared error, or slacks would vanish at a wrong point.
_LAG, _ROUNDINGS = 1e-3, 1e3
_ACCURACY = 0.6  # Of a solve, as a power of the tolerance: the next step mends the rest.


class Direction(NamedTuple):
    change: Iterate
    tau: Array  # The point of the path that it aims at
    products: Array  # With the field's Jacobian, beyond those of the stored matrix

    @classmethod
    def still(cls, at: Iterate) -> "Direction":
        return cls(jax.tree.map(jnp.zeros_like, at), jnp.zeros((), at.x.dtype), jnp.int32(0))


class NewtonSystem:
    """A `shift` adds that many times 1 / metric to every own curvature."""

    def __init__(self, barrier: Barrier, at: Iterate, errors: Errors) -> None:
        self.barrier, self.at, self._errors = barrier, at, errors
        self.norms = barrier.norms(at, errors)
        stiffness = jnp.where(barrier.paired, at.price / at.slack, 0)
        _, self._below, self._above = barrier.parts(stiffness)
        self._ridge = barrier.parts(jnp.where(barrier.paired, at.slack / at.price, 0))[0]

    def diagonal(self, shift: Array | float) -> tuple[Array, Array]:
        """What the bounds and the shift add to the Hessian, and the metric of the sum."""
        metric = self.barrier.view.scales.metric
        diagonal = self._below + self._above + shift / metric
        return diagonal, jnp.where(self.barrier.movable, 1 / (1 / metric + diagonal), 0)

    def factorise(self, shift: Array) -> kkt.Solver:
        barrier, small = self.barrier, precision(shift.dtype).ridge
        diagonal, metric = self.diagonal(shift + small)
        # Without the bounds' stiffness. A row whose variables all reach their bounds would lose its
        # ridge, and rounding in its value would then swing its multiplier at every step.
        free = jnp.where(barrier.movable, barrier.view.scales.metric, 0)
        weight = barrier.local.normals.map(jnp.square).times(free)
        return barrier.problem.kkt_solver(
            barrier.local,
            self.at.x,
            barrier.parts(self.at.price)[0],
            shift=diagonal,
            ridge=self._ridge + jnp.where(weight > 0, small * weight, 1),
            metric=metric,
            on=jnp.ones(weight.shape, bool),
        )

    def players_are_convex(self, shift: Array) -> Array:
        """Whether each player's barrier problem is convex on its linearised equalities."""
        structure = self.barrier.problem.structure
        (diagonal, metric), ridge = self.diagonal(shift), for_copies(structure, self._ridge)
        on = jnp.ones(ridge.shape, bool)
        return factorise_own(
            structure, self.barrier.local, diagonal, ridge, metric, on
        ).convex.all()

    def predict_and_correct(self, solver: kkt.Solver) -> Direction:
        """Mehrotra's method: the further the pure Newton step goes, the less centring it needs."""
        barrier, at = self.barrier, self.at
        count = jnp.maximum(barrier.paired.sum(dtype=at.x.dtype), 1)
        gap, limits = barrier.gaps(at).sum() / count, precision(at.x.dtype)
        error = jnp.clip(self.norms.error - _ROUNDINGS * limits.eps, 0, 1)
        least = jnp.maximum(_LAG * error**2, limits.faint**0.5)

        def improve(corrects: Array, last: Direction) -> Direction:
            primal, dual = barrier.longest(at, last.change, 1)
            slack, price = primal * last.change.slack, dual * last.change.price
            reached = barrier.gaps(Iterate(at.x, at.slack + slack, at.price + price))
            centring = jnp.minimum((reached.sum() / count / gap) ** 3, _MOST_CENTRING)
            tau = jnp.where(corrects & (gap > 0), jnp.maximum(centring * gap, least), 0)
            change, products = self._towards(solver, tau * barrier.weights - slack * price)
            return Direction(change, tau, last.products + products)

        # One loop for both passes compiles the solve once.
        return jax.lax.fori_loop(0, 2, lambda i, last: improve(i > 0, last), Direction.still(at))

    def _towards(self, solver: kkt.Solver, products: Array) -> tuple[Iterate, Array]:
        """The step that makes s z equal to `products` and the errors zero, to first order."""
        barrier, at, errors = self.barrier, self.at, self._errors
        miss = jnp.where(barrier.paired, products - at.slack * at.price, 0)
        _, low, high = barrier.parts(miss / at.slack)
        top = jnp.where(barrier.movable, low - high - errors.dual, 0)
        bottom = -errors.primal - barrier.parts(jnp.where(barrier.paired, miss / at.price, 0))[0]
        accuracy = precision(at.x.dtype).tol ** _ACCURACY
        z, spent = solver.solve(jnp.concatenate([top, bottom]), accuracy)
        dx, dmu = jnp.split(z, [len(at.x)])
        row_miss, row_slack, multipliers = (barrier.parts(a)[0] for a in (miss, at.slack, at.price))
        slack = jnp.concatenate([(row_miss - row_slack * dmu) / multipliers, dx, -dx])
        price = jnp.concatenate([dmu, low - self._below * dx, high + self._above * dx])
        return Iterate(dx, jnp.where(barrier.paired, slack, 0), price), spent
