"""The η rule: the longest step over which the field turns by no more than η allows.

With R the reduced field, the rule is  d̂ᵀR̂(α) >= (1 - η) d̂ᵀR̂(0).  Away from constraints
d̂ᵀR̂(0) = 1, and this is the paper's rule.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.methods.parts.path import Path
from gnejax.model.problem import Point
from gnejax.model.trees import choose

_TIGHT = 1e-6  # A loose search costs more in extra iterations than it saves.


def turn_margin(path: Path, eta: float) -> Callable[[Point, Array], Array]:
    """The slack in the rule at a point: 1 at the start, and 0 where the step must end."""
    if eta == 1:
        return lambda point, _: path.along(point) / path.rise
    x, problem = path.view.point.x, path.problem
    free = (path.direction != 0) | ((x > problem.lower) & (x < problem.upper))
    tangent = path.tangent(path.face(free, path.on))
    initial = jnp.linalg.norm(tangent(path.view.point))

    def margin(point: Point, _: Array) -> Array:
        growth = jnp.linalg.norm(tangent(point)) / initial
        return (path.along(point) / path.rise - (1 - eta) * growth) / eta

    return margin


class _Bracket(NamedTuple):
    trial: Array
    low: Array
    low_margin: Array
    high: Array
    high_margin: Array
    point: Point  # At `low`
    advanced: Array  # Whether the last trial moved `low`
    going: Array
    trials: Array


def first_crossing(
    path: Path, margin: Callable[[Point, Array], Array], guess: Array, limit: Array
) -> tuple[Array, Point, Array]:
    """The length up to `limit` where `margin` first reaches 0, the point there, and the trials.

    Extrapolates until it has a bracket, then interpolates by the Anderson-Björck rule.
    A non-finite margin counts as too far.
    """

    def probe(b: _Bracket) -> _Bracket:
        point = path.at(b.trial)
        value = margin(point, b.trial)
        fine = value >= -_TIGHT
        shrink = 1 - value / jnp.where(fine, b.low_margin, b.high_margin)
        shrink = jnp.where(
            (fine == b.advanced) & (b.trials > 0), jnp.where(shrink > 0, shrink, 0.5), 1
        )
        low, high = jnp.where(fine, b.trial, b.low), jnp.where(fine, b.high, b.trial)
        at_low = jnp.where(fine, value, b.low_margin * shrink)
        at_high = jnp.where(fine, b.high_margin * shrink, value)

        onward = b.trial + (b.trial - b.low) * value / (b.low_margin - value)
        onward = jnp.where(value < b.low_margin, jnp.minimum(onward, 10 * b.trial), 4 * b.trial)
        secant = low + (high - low) * at_low / (at_low - at_high)
        trusted = (secant > low) & (secant < high) & ((b.trials < 6) | (b.trials % 2 == 0))
        between = jnp.where(trusted, secant, jnp.where(low > 0, jnp.sqrt(low * high), high / 4))
        trial = jnp.where(high < jnp.inf, between, jnp.minimum(onward, limit))

        done = fine & ((value <= _TIGHT) | (b.trial >= limit))
        going = ~done & (low < (1 - 100 * _TIGHT) * high) & (b.trials < 50)
        point = choose(fine, point, b.point)
        return _Bracket(trial, low, at_low, high, at_high, point, fine, going, b.trials + 1)

    one = jnp.ones_like(limit)
    going = path.view.live & (path.rise > 0)
    start = _Bracket(
        jnp.minimum(guess, limit),
        *(0 * one, one, jnp.inf * one, -one),
        *(path.view.point, jnp.array(True), going, jnp.int32(0)),
    )
    end = jax.lax.while_loop(lambda b: b.going, probe, start)
    return end.low, end.point, end.trials
