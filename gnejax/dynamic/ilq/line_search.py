"""Shorten a step until no agent's costs rise much beyond what the expansion foresees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.dynamic.closed_loop import Path
from gnejax.dynamic.ilq.scene import Expansion, Scene
from gnejax.linalg.precision import precision
from gnejax.model.trees import choose

_AGREEMENT = 0.25  # Of the foreseen change: the usual test for a trust region
# At a kink no step is foreseen, so the last try is taken if it is finite. The next is then shifted.
_MOST_TRIES = 8


class Trial(NamedTuple):
    path: Path
    accepted: Array
    tries: Array


def search(
    scene: Scene, model: Expansion, path: Path, costs: Array, gains: Array, move: Path, live: Array
) -> Trial:
    """The rollout that tracks `path` and a share of `move`, or `path` if no share will do."""
    linear, square = _foreseen(model, gains, move)
    noise = precision(costs.dtype).rounding * jnp.abs(costs).sum(0)

    def attempt(last: Trial) -> Trial:
        length, tries = 0.5 ** last.tries.astype(costs.dtype), last.tries + 1
        trial = scene.rollout(jax.tree.map(lambda a, b: a + length * b, path, move), gains)
        excess = scene.costs(trial) - costs - length * linear - length**2 * square
        change = (length * jnp.abs(linear) + length**2 * jnp.abs(square)).sum(0)
        is_foreseen = (jnp.maximum(excess, 0).sum(0) <= _AGREEMENT * change + noise).all()
        accepted = jnp.isfinite(excess).all() & (is_foreseen | (tries == _MOST_TRIES))
        return Trial(trial, accepted, tries)

    first = Trial(path=path, accepted=~live, tries=jnp.int32(0))
    end = jax.lax.while_loop(
        lambda last: ~last.accepted & (last.tries < _MOST_TRIES), attempt, first
    )
    return end._replace(path=choose(end.accepted, end.path, path))


def _foreseen(model: Expansion, gains: Array, move: Path) -> tuple[Array, Array]:
    """The first- and second-order changes in each step's costs, `(T + 1, agents)`."""

    def step(dz: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        dynamics, wanted_z, wanted_u, gain = now
        change = jnp.concatenate([dz, wanted_u - gain @ (dz - wanted_z)])
        return dynamics @ change, change

    def terms(costs: Array, change: Array) -> tuple[Array, Array]:
        return costs[:, 0, 1:] @ change, costs[:, 1:, 1:] @ change @ change / 2

    each = model.dynamics[:, 1:, 1:], move.z[:-1], move.u, gains
    last, changes = jax.lax.scan(step, jnp.zeros_like(move.z[0]), each)
    running, terminal = jax.vmap(terms)(model.costs, changes), terms(model.terminal, last)
    return jnp.vstack([running[0], terminal[0]]), jnp.vstack([running[1], terminal[1]])
