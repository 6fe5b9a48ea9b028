"""Which kinks a point lies on, and whether a tiny move across a kink or a jump is cheaper.

Derivatives cannot see across either, so this compares the costs themselves.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.linalg.precision import finite, precision
from gnejax.linalg.projection import Polytope, project
from gnejax.model.flat import Model
from gnejax.model.problem import Problem
from gnejax.model.tracing import Env
from gnejax.optimality.convexity import firm_rows
from gnejax.optimality.stationary import Stationary, first_found

_DIRECTIONS = 4  # Each is tried both ways, and both with and without leaving the constraints.
_MOST_TURNS = 32  # Up to this many players, each is moved alone where rows are shared.
_LENGTHS = (0.3, 0.5, 0.7)  # As powers of the tolerance: smooth terms fade, and a jump does not.


def probes_of(size: Array) -> Array:
    """A few fixed moves of about this size, one to a row."""
    return size * np.random.default_rng(0).uniform(-1, 1, (3, len(size))).astype(size.dtype)


def switches_and_reach(problem: Problem, x: Array, size: Array) -> tuple[Array, Array, Array]:
    """The switches, the natural sides, and about how far each switch moves if x does by `size`."""
    model = problem.model
    return model.cache.function(_switches_and_reach, model)(problem.env, x, size)


def _switches_and_reach(model: Model, env: Env, x: Array, size: Array) -> tuple[Array, ...]:
    both = functools.partial(model.form.switches, env)
    switches, change, sides = jax.linearize(both, x, has_aux=True)
    return switches, sides, jnp.abs(finite(jax.vmap(change)(probes_of(size)))).max(0)


def distance_to_kinks(problem: Problem, x: Array, size: Array) -> Array:
    """For each kink, about the share of `size` by which x must move to reach it."""
    switches, _, reach = switches_and_reach(problem, x, size)
    return jnp.where(reach > 0, jnp.abs(switches) / reach, jnp.inf)


def way_across(at: Stationary) -> Array:
    """A point very near x that is cheaper for some player, or NaN."""
    problem, x, size = at.problem, at.point.x, at.scales.size
    model, layout = problem.model, problem.model.layout
    turns = layout.players if (model.row_owner < 0).any() and layout.players <= _MOST_TURNS else 1
    drawn = np.random.default_rng(0).uniform(-1, 1, (_DIRECTIONS, len(x))).astype(x.dtype)
    random = jnp.concatenate([drawn, -drawn])
    lengths = jnp.array([precision(x.dtype).tol ** power for power in _LENGTHS], x.dtype)[:, None]
    firm = firm_rows(problem, at.normals, at.multipliers, at.scales, at.small)
    room = jnp.where(at.active, 0, at.normals.map(jnp.abs).times(size))

    def probe(number: Array) -> Array:
        number, direction = jnp.divmod(number, len(random))
        player, stays = jnp.divmod(number, 2)
        still = ((stays == 1) & at.held) | ((layout.owner != player) & (turns > 1))
        low, high = (
            jnp.where(still | at.at_lower, 0, -size),
            jnp.where(still | at.at_upper, 0, size),
        )
        cone = Polytope(at.normals, room, (firm & (stays == 1)) | model.equality, low, high)
        none = jnp.zeros_like(room)
        step, _ = project(size * random[direction], size**2, cone, none, size, jnp.array(True))
        return first_found(
            jax.vmap(at.better)(jnp.clip(x + lengths * step, problem.lower, problem.upper))
        )

    return first_found(jax.lax.map(probe, jnp.arange(2 * len(random) * turns)))
