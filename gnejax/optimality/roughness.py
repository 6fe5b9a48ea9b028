"""Which kinks a point lies on, and whether a tiny move across a kink or a jump is cheaper.

Derivatives cannot see across either, so this compares the costs themselves.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.linalg.projection import Polytope, project
from gnejax.model.problem import Problem
from gnejax.optimality.convexity import firm_rows
from gnejax.optimality.stationary import Stationary, first_found

_DIRECTIONS = 4  # Each is tried both ways, and both with and without leaving the constraints.
_MOST_TURNS = 32  # Up to this many players, each is moved alone where rows are shared.
_LENGTHS = (0.3, 0.5, 0.7)  # As powers of the tolerance: smooth terms fade, and a jump does not.


def distance_to_kinks(problem: Problem, x: Array, size: Array) -> Array:
    """For each kink, about the share of `size` by which x must move to reach it."""
    probes = size * np.random.default_rng(0).uniform(-1, 1, (3, len(x))).astype(x.dtype)
    switches, change = jax.linearize(lambda x: problem.model.form.switches(problem.env, x)[0], x)
    reach = jnp.abs(jax.vmap(change)(probes)).max(0)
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
