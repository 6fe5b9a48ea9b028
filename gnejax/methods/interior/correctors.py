"""Several solves with one factorisation: a predictor, and the corrections that lengthen its step.

The first correction is Mehrotra's (1992). If the step is still short, Gondzio's (1996) follow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.linalg import kkt
from gnejax.linalg.precision import precision
from gnejax.methods.interior.barrier import Iterate
from gnejax.methods.interior.system import NewtonSystem
from gnejax.model.trees import choose

_MOST_CENTRING = 0.5  # Of the gap that a step keeps: it always aims to make some progress.
_SHIFTED_CENTRING = 0.9  # What a shifted step keeps of a gap below the error's root
# τ stays above this share of the squared error, or slacks would vanish at a wrong point.
_LAG, _ROUNDINGS = 1e-3, 1e3
_LEAST_VIOLATION = 1e-3  # Against τ: the multipliers then stay within its inverse of their size.
_PREDICTOR, _MEHROTRA, _MOST_PASSES = 0, 1, 4
_LONG_ENOUGH, _GAIN = 0.5, 1.01  # Steps that need no more correction, and the least that one gains
_AHEAD, _SPREAD = 0.3, 10.0  # Gondzio's: how much further to aim, and the products allowed there
# In the last steps, which are nearly whole, a pair whose slack and price both vanish is halved by
# the predictor, so its second-order term is 1/4 of its product. A larger one shrinks it tenfold.
_LAST_GAP, _NEARLY_WHOLE, _HALVED, _DEGENERATE = 1e-4, 0.9, 0.01, 0.8


class Direction(NamedTuple):
    change: Iterate
    tau: Array  # The point of the path that it aims at
    predictor: Iterate  # The pure Newton step
    products: Array  # With the field's Jacobian, beyond those of the stored matrix

    @classmethod
    def still(cls, at: Iterate) -> "Direction":
        none = jax.tree.map(jnp.zeros_like, at)
        return cls(none, jnp.zeros((), at.x.dtype), none, jnp.int32(0))


class _Passes(NamedTuple):
    best: Direction
    length: Array  # Of its longest step
    wanted: Array  # The products s z that it aims at, to first order
    done: Array
    going: Array


def predict_and_correct(system: NewtonSystem, solver: kkt.Solver, shifted: Array) -> Direction:
    """One loop makes all the passes, so that the solve is compiled once."""
    barrier, at = system.barrier, system.at

    def one_pass(last: _Passes) -> _Passes:
        predicting, first_two = last.done == _PREDICTOR, last.done <= _MEHROTRA
        tau, second_order = _mehrotra(system, last.best.change, last.length, shifted)
        tau = jnp.where(last.done == _MEHROTRA, tau, last.best.tau)
        further = last.wanted + _gondzio(at, last.best.change, last.length, tau * barrier.weights)
        wanted = jnp.where(first_two, tau * barrier.weights - second_order, further)
        change, products = system.towards(solver, wanted, _kept(system, tau))

        length = barrier.longest(at, change, 1)
        better = first_two | (length > _GAIN * last.length)
        new = Direction(change, tau, choose(predicting, change, last.best.predictor), products)
        best = choose(better, new, last.best)._replace(products=last.best.products + products)
        worth_more = better & (length < _LONG_ENOUGH) & (last.done + 1 < _MOST_PASSES)
        going = (predicting & barrier.paired.any()) | (worth_more & ~system.whole)
        return _Passes(best, length, wanted, last.done + 1, going)

    still = Direction.still(at)
    start = _Passes(still, still.tau, still.change.slack, jnp.int32(_PREDICTOR), jnp.array(True))
    return jax.lax.while_loop(lambda passes: passes.going, one_pass, start).best


def _mehrotra(
    system: NewtonSystem, predictor: Iterate, length: Array, shifted: Array
) -> tuple[Array, Array]:
    """τ, which is the smaller the further the predictor goes, and the term that it left out."""
    barrier, at, limits = system.barrier, system.at, precision(length.dtype)
    gap = barrier.mean_gap(at)
    reached = barrier.mean_gap(at.moved(predictor, length))
    centring = jnp.minimum((reached / gap) ** 3, _MOST_CENTRING)
    error = jnp.clip(system.norms.error - _ROUNDINGS * limits.eps, 0, 1)
    # Whole steps close the gap far sooner than the error if rows are curved, or if the field is and
    # Mehrotra's start has left a small gap. There a gap below the squared error only falls slowly.
    model = barrier.problem.model
    error_lingers = (not model.polyhedral) | (barrier.enlarged & (not model.linear))
    held = jnp.where(error_lingers, jnp.minimum(error**2, _MOST_CENTRING * gap), 0)
    # A shift shortens the predictor, so that it goes whole however far the answer is.
    held = jnp.where(shifted, jnp.minimum(error**0.5, _SHIFTED_CENTRING * gap), held)
    least = jnp.maximum(jnp.maximum(_LAG * error**2, held), limits.faint**0.5)
    tau = jnp.where(gap > 0, jnp.maximum(centring * gap, least), 0)

    # Beyond its own length, the predictor is a guide only to interior steps of an affine game.
    trusted = jnp.where(model.linear & ~system.whole, 1, length)
    second_order, product = trusted**2 * predictor.slack * predictor.price, at.slack * at.price
    halved = jnp.abs(second_order - product / 4) < _HALVED * product
    degenerate = halved & (length > _NEARLY_WHOLE) & (gap < _LAST_GAP)
    return tau, jnp.where(degenerate, _DEGENERATE * product, second_order)


def _kept(system: NewtonSystem, tau: Array) -> Array:
    """The share of the rows' errors that a step to τ should leave.

    Where there is no interior, the slacks are no more than those errors. If these fell much faster
    than τ, the multipliers would grow without limit (Haeser, Hinder and Ye, 2021).
    """
    share = jnp.minimum(tau / system.barrier.mean_gap(system.at), _MOST_CENTRING)
    share = jnp.minimum(share, _LEAST_VIOLATION * tau / system.norms.violation)
    return jnp.where((tau > 0) & ~system.whole, share, 0)


def _gondzio(at: Iterate, change: Iterate, length: Array, target: Array) -> Array:
    """What would bring the products near their target, somewhat beyond the longest step."""
    there = at.moved(change, jnp.minimum(length + _AHEAD, 1))
    products = there.slack * there.price
    missing = jnp.clip(products, target / _SPREAD, _SPREAD * target) - products
    return jnp.maximum(missing, -_SPREAD * target)
