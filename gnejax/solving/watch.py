"""What the loop looks at once a round, to tell slow progress from each way of failing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.model.problem import Point
from gnejax.optimality.judge import Scales


class Round(NamedTuple):
    """Where a round of steps ended."""

    point: Point
    scales: Scales
    residual: Array
    error: Array  # The largest stationarity error, against the forces at the start of the solve
    steps: Array


class Watch(NamedTuple):
    """The record of progress so far."""

    x: Array  # Where the last round ended
    size: Array  # The largest |x|
    best: Array  # The least of each mark of progress
    improved: Array  # The step at which one last fell
    halfway: Array  # `size`, half the method's patience after that

    @classmethod
    def first(cls, x: Array, size: Array, steps: Array) -> "Watch":
        return cls(x, size, jnp.full(3, jnp.inf, size.dtype), steps, size)


class Trouble(NamedTuple):
    diverged: Array
    cycling: Array
    stalled: Array


class Watcher(NamedTuple):
    """The limits of one solve."""

    size: Array  # Of the start
    tol: float
    patience: int  # Steps without progress before giving up
    progress: float  # The fall in a mark that counts as progress

    def observe(self, watch: Watch, last: Round) -> tuple[Watch, Trouble]:
        (x, field, _), typical = last.point, last.scales.size
        limits = precision(x.dtype)
        # On the way to an answer of zero the relative residual stays put, but x itself shrinks.
        least = jnp.where(jnp.abs(x) > limits.eps * typical, jnp.abs(x) / typical, 1).min()
        marks = jnp.stack([last.residual, last.error, least])
        fell = marks < self.progress * watch.best
        improved = jnp.where(fell.any(), last.steps, watch.improved)
        idle = last.steps - improved
        size = jnp.maximum(typical, jnp.abs(x))
        halfway = jnp.where(2 * idle <= self.patience, size, watch.halfway)

        fading = (field != 0) & (jnp.abs(field) < limits.faint)
        # A start that is all but zero says nothing about how large the answer is.
        escaped = size.max() > limits.far * jnp.maximum(self.size.max(), 1)
        escaped |= (fading & (jnp.abs(x) >= size) & (size > 2 * self.size)).any()
        moving = (jnp.abs(x - watch.x) > 1e-4 * jnp.abs(x)).any()
        waited, growing = idle > self.patience, (size > 1.2 * halfway).any()
        trouble = Trouble(
            diverged=escaped | (waited & growing & (size.max() > 1e4 * self.size.max())),
            cycling=waited & ~growing & moving & (last.residual > self.tol**0.5),
            stalled=waited & ~growing & (last.residual > self.tol),
        )
        # Growth that is not yet plain divergence gets another spell of patience.
        improved = jnp.where(waited, last.steps, improved)
        return Watch(x, size, jnp.where(fell, marks, watch.best), improved, halfway), trouble
