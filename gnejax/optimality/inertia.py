"""Each player's curvature along its constraints, from the signs of a sparse factorisation.

A player's matrix [[H, Nᵀ], [N, -R]] has exactly one negative pivot for each row if and only if
H + Nᵀ R⁻¹ N is positive definite (Sylvester's law of inertia). As R tends to 0, that says that H is
positive definite on the null space of N.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gnejax.linalg import kkt
from gnejax.linalg.sparse import Sparse, collect, take
from gnejax.model.problem import Linearisation
from gnejax.model.structure import Structure


class OwnFactors(NamedTuple):
    solver: kkt.Solver
    convex: Array  # For each player


def own_rows(structure: Structure, local: Linearisation) -> Sparse:
    """N with a copy of each row for every player that it binds."""
    return Sparse(local.normals.values, structure.own.normals)


def factorise_own(
    structure: Structure, local: Linearisation, shift: Array, ridge: Array, metric: Array, on: Array
) -> OwnFactors:
    """The arguments are those of `kkt.Matrix`. `ridge` and `on` have an entry for each copy."""
    own, rows = structure.own, own_rows(structure, local)
    solver = own.system.factorise(kkt.Matrix(local.hessian, rows, rows, shift, ridge, metric, on))
    assert solver.surplus is not None
    surplus = collect(solver.surplus, own.owner, int(own.owner.max()) + 1)
    return OwnFactors(solver, surplus == 0)


def for_copies(structure: Structure, values: Array) -> Array:
    """One value for each row, repeated for its copies."""
    return take(jnp.asarray(values), structure.own.source)
