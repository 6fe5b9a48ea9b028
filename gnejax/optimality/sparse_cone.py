"""The directions of least curvature in the players' critical cones, for a sparse game.

Inverse iteration finds each player's flattest direction in the span of its cone. Whichever of the
weakly active constraints that direction breaks are then held too, and the search is repeated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.linalg.sparse import collect
from gnejax.model.structure import Structure
from gnejax.optimality.convexity import firm_rows, least_curvature
from gnejax.optimality.inertia import OwnFactors, factorise_own, for_copies, own_rows
from gnejax.optimality.stationary import Stationary

# The shift that makes a Hessian convex is found to this factor. Each inverse iteration then gains
# a factor of 4/3 on every direction that is not concave, so 40 gain 1e5.
_SHIFT_GROWTH, _ITERATIONS = 4.0, 40
_MOST_SHIFTS = 30  # Up to 1e12 times a variable's own curvature
_MOST_FACES = 10  # Each holds every constraint that the last one broke, so few are needed.
_BROKEN = 1e-6  # Of a unit direction: more than the solves leave in a row that is held


class _Face(NamedTuple):
    free: Array
    on: Array  # For each player's copy of each row
    direction: Array
    broken: Array  # For each player: whether its direction leaves the cone
    tries: Array


def flattest(at: Stationary) -> tuple[Array, Array]:
    """Steps `(2, variables)` to try, and each player's curvature along its part of the first.

    Lengths and curvatures are in the units of the scales' metric.
    """
    problem, metric, layout = at.problem, at.scales.metric, at.problem.model.layout
    structure = Structure.of(problem.model)
    rows, row_owner = own_rows(structure, at.local), structure.own.owner[layout.size :]
    active, norms = for_copies(structure, at.active), rows.map(jnp.square).times(metric) ** 0.5
    outward = at.at_upper.astype(metric.dtype) - at.at_lower
    noise = np.random.default_rng(0).uniform(0.5, 1, (2, layout.size)).astype(metric.dtype)
    inward = jnp.where(outward == 0, np.sign(noise[0] - 0.75), -outward) * noise[1] * metric**0.5

    def by_player(values: Array) -> Array:
        return layout.to_blocks(values).sum(1)

    def search(face: _Face) -> _Face:
        solver = _convexified(at, structure, face).solver

        def iterate(_: Array, d: Array) -> Array:
            b = jnp.pad(jnp.where(face.free, d / metric, 0), (0, len(row_owner)))
            d = solver.solve(b, precision(d.dtype).tol)[0][: layout.size]
            length = (by_player(d**2 / metric) ** 0.5)[layout.owner]
            return jnp.where(length > 0, d / length, 0)

        d = jax.lax.fori_loop(0, _ITERATIONS, iterate, inward)
        leaving = jnp.concatenate(
            [outward * d / metric**0.5, jnp.where(active & (norms > 0), rows.times(d) / norms, 0)]
        )
        sign = jnp.where(collect(leaving, structure.own.owner, layout.players) > 0, -1, 1)
        leaving *= sign[structure.own.owner]
        # A player with no room to move gets a direction that breaks the rows that are held.
        held = jnp.concatenate([~face.free, face.on])
        breaks = jnp.where(held, jnp.abs(leaving), leaving) > max(_BROKEN, at.small)
        broken = collect(breaks.astype(np.int32), structure.own.owner, layout.players) > 0
        free, on = face.free & ~breaks[: layout.size], face.on | breaks[layout.size :]
        count = jnp.where((breaks & ~held).any(), face.tries + 1, _MOST_FACES)
        return _Face(free, on, d * sign[layout.owner], broken, count)

    firm = firm_rows(problem, at.normals, at.multipliers, at.scales, at.small)
    free = ~at.held & ~(at.at_lower & at.at_upper)
    face = _Face(
        free, for_copies(structure, firm), inward, jnp.ones(layout.players, bool), jnp.int32(0)
    )
    face = jax.lax.while_loop(lambda face: face.tries < _MOST_FACES, search, face)
    d = face.direction
    return jnp.stack([d, -d]), jnp.where(face.broken, 0, by_player(d * at.local.hessian.times(d)))


def _convexified(at: Stationary, structure: Structure, face: _Face) -> OwnFactors:
    """Factorise with about the least shift that makes each player convex on this face."""
    layout, metric = at.problem.model.layout, at.scales.metric

    def factorise(shift: Array) -> OwnFactors:
        ridge, free = jnp.zeros(face.on.shape, metric.dtype), jnp.where(face.free, metric, 0)
        return factorise_own(
            structure, at.local, shift[layout.owner] / metric, ridge, free, face.on
        )

    def grow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, _, count = carry
        convex = factorise(shift).convex
        return jnp.where(convex, shift, _SHIFT_GROWTH * shift), ~convex.all(), count + 1

    def going(carry: tuple[Array, Array, Array]) -> Array:
        _, concave, count = carry
        return concave & (count < _MOST_SHIFTS)

    least = jnp.full(layout.players, least_curvature(metric.dtype), metric.dtype)
    return factorise(jax.lax.while_loop(going, grow, (least, jnp.array(True), jnp.int32(0)))[0])
