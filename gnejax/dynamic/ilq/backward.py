"""The feedback equilibrium of an expansion, by the coupled Riccati recursion.

With the costs-to-go P_i of the next step, agent i's cost from this one is ½ wᵀQ_i w, where

    Q_i = costs_i + FᵀP_i F,   F = dynamics.

Each agent's rows of Q_i w = 0 together give δu = -G (1, δz). Then P_i = MᵀQ_i M, where M takes
(1, δz) to w. A control that would leave its bounds is held on them instead, with no gain.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.dynamic import riccati
from gnejax.dynamic.ilq.scene import Expansion
from gnejax.linalg.precision import finite

# The search for a shift. At 1 every step's costs are convex, and more only shortens the step.
FIRST_SHIFT, SHIFT_GROWTH, _MOST_SHIFT = 0.25, 4.0, 1e4


class Laws(NamedTuple):
    """δu = -offsets - gains @ δz at each step, and what the recursion found on its way."""

    offsets: Array  # (T, controls)
    gains: Array  # (T, controls, states)
    held: Array  # (T, controls): whether it is on a bound
    curvatures: Array  # (T, controls): of its owner's cost in each control, before any cancelling
    is_convex: Array  # Whether each agent's cost is strictly so in its free controls, at every step


class Frozen(NamedTuple):
    """Gains to use in place of the expansion's own, if `applies`."""

    applies: Array
    gains: Array


def solve_backwards(
    model: Expansion, owner: np.ndarray, shift: Array | float = 0.0, frozen: Frozen | None = None
) -> Laws:
    """The laws. `shift` adds so many times its own curvature to each control's."""
    first = model.terminal.shape[-1]  # Where the controls begin in w
    identity = np.eye(len(owner), dtype=model.costs.dtype)
    owns = (np.arange(len(model.terminal))[:, None] == owner).astype(identity.dtype)[..., None]
    own_costs = (owns * model.costs[:, :, first:]).sum(1)  # Each control's row, from its owner
    own_curvatures = (own_costs[..., first:] * identity).sum(-1)
    is_offset = np.arange(first) == 0

    def step(values: Array, now: Any) -> tuple[Array, Any]:
        dynamics, costs, direct, lower, upper, kept = now
        total = costs + dynamics.T @ values @ dynamics
        right, matrix = jnp.split((owns * total[:, first:]).sum(0), [first], axis=1)
        curvatures = jnp.abs(direct) + jnp.abs((matrix * identity).sum(1) - direct)

        # Each control's own Newton step says whether a bound is in its way.
        alone = -right[:, 0] / ((1 + shift) * curvatures)
        held = (alone < lower) | (alone > upper) | (lower == upper)
        onto_bound = jnp.where(is_offset, -jnp.where(alone > upper, upper, lower)[:, None], 0)
        matrix = jnp.where(held[:, None], identity, matrix + shift * curvatures * identity)
        laws = riccati.solve(matrix, jnp.where(held[:, None], onto_bound, right))

        if frozen is not None:
            with_kept = jnp.hstack([laws[:, :1], jnp.where(held[:, None], 0, kept)])
            laws = jnp.where(frozen.applies, with_kept, laws)
        return costs_to_go(total, laws), (laws, held, curvatures, matrix)

    kept = None if frozen is None else frozen.gains
    each = model.dynamics, model.costs, own_curvatures, model.lower, model.upper, kept
    found: Any = jax.lax.scan(step, model.terminal, each, reverse=True)[1]
    laws, held, curvatures, matrices = found
    together = ((owner[:, None] == owner) & ~held[:, None]) | (identity > 0)
    return Laws(
        offsets=laws[..., 0],
        gains=laws[..., 1:],
        held=held,
        curvatures=curvatures,
        is_convex=jax.vmap(riccati.is_positive_definite)(jnp.where(together, matrices, 0)).all(),
    )


def costs_to_go(costs: Array, laws: Array) -> Array:
    """The quadratic forms in the state that remain once the controls follow these laws."""
    closed = jnp.vstack([np.eye(laws.shape[1], dtype=laws.dtype), -laws])
    return riccati.symmetric(closed.T @ costs @ closed)


class _Search(NamedTuple):
    laws: Laws
    shift: Array  # Of these laws
    next_shift: Array
    going: Array


def convex_laws(
    model: Expansion, owner: np.ndarray, frozen: Frozen, least: Array, last: Array, live: Array
) -> tuple[Laws, Array]:
    """The laws under about the smallest shift that makes each agent's step convex, and that shift.

    The search begins at `least`, and if that is zero, goes on from a little below the `last` shift.
    """
    remedy = _towards_convexity(model)

    @jax.jit
    def shifted(shift: Array) -> Laws:
        share = jnp.minimum(shift, 1)
        costs, terminal = model.costs + share * remedy[0], model.terminal + share * remedy[1]
        return solve_backwards(model._replace(costs=costs, terminal=terminal), owner, shift, frozen)

    def attempt(search: _Search) -> _Search:
        shift = search.next_shift
        laws, resumed = shifted(shift), jnp.maximum(last / SHIFT_GROWTH, FIRST_SHIFT)
        suffices = laws.is_convex & jnp.isfinite(laws.gains).all()
        return _Search(
            laws=laws,
            shift=shift,
            next_shift=jnp.where(shift > 0, SHIFT_GROWTH * shift, resumed),
            going=~suffices & (shift < _MOST_SHIFT),
        )

    blank = jax.tree.map(jnp.zeros_like, shifted.eval_shape(least))
    start = _Search(laws=blank, shift=least, next_shift=least, going=live)
    end = jax.lax.while_loop(lambda search: search.going, attempt, start)
    return end.laws, end.shift


def _towards_convexity(model: Expansion) -> tuple[Array, Array]:
    """The diagonals that make the running and the terminal Hessians diagonally dominant.

    Each variable is measured in the unit in which its largest curvature is 1. A negative curvature
    is at least mirrored, since one of zero would leave its control undetermined.
    """
    running = jnp.abs(jnp.diagonal(model.costs, axis1=-2, axis2=-1)).max((0, 1))[1:]
    terminal = jnp.abs(jnp.diagonal(model.terminal, axis1=-2, axis2=-1)).max(0)[1:]
    largest = jnp.maximum(running, jnp.pad(terminal, (0, len(running) - len(terminal))))
    roots = jnp.sqrt(jnp.where(largest > 0, largest, 1))

    def lacking(costs: Array) -> Array:
        hessians, root = costs[..., 1:, 1:], roots[: costs.shape[-1] - 1]
        diagonal = jnp.diagonal(hessians, axis1=-2, axis2=-1)
        others = root * (jnp.abs(hessians) @ (1 / root)) - jnp.abs(diagonal)
        lack = finite(jnp.maximum(others, jnp.abs(diagonal)) - diagonal)
        return lack[..., None] * np.eye(len(root), dtype=lack.dtype)

    return tuple(  # type: ignore[return-value]
        jnp.pad(lacking(costs), [(0, 0)] * (costs.ndim - 2) + [(1, 0)] * 2)
        for costs in (model.costs, model.terminal)
    )
