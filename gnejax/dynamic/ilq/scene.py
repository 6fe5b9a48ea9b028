"""A game's steps bound to one set of `params`: rollouts, costs and their expansion on a path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.dynamic.closed_loop import Path
from gnejax.dynamic.game import DynamicGame
from gnejax.dynamic.stages import Params, Plans, at, controls_of, prepend, ravelled
from gnejax.model.game import resolve


class Expansion(NamedTuple):
    """The linear-quadratic game in the deviations from a path.

    With w = (1, δz, δu), the next (1, δz) is `dynamics @ w`, and an agent's cost rises by
    ½ wᵀ `costs` w. So row 0 of such a matrix holds the gradient.
    """

    dynamics: Array  # (T, 1 + states, 1 + states + controls)
    costs: Array  # (T, agents, 1 + states + controls, the same)
    terminal: Array  # (agents, 1 + states, the same)
    lower: Array  # (T, controls): bounds on δu
    upper: Array


class Scene:
    """One feedback problem.

    Attributes:
        owner: For each control, its agent.
        lower: `(T, controls)`, and likewise `upper`.
        first: The start, and the last controls or None.
        inputs: All numbers that the answer depends on.
        is_rough: Whether any function is not known to be smooth.
    """

    def __init__(self, game: DynamicGame, p: Params) -> None:
        self._loop, self._p, self._horizon = game._closed_loop, p, game.horizon
        self._steps, self.owner = np.arange(game.horizon, dtype=np.int32), self._loop.owner
        self.first = self._loop.first(p)
        model, _, _ = resolve(game, p)
        self.inputs, self.is_rough = model.env(p), bool(model.form.rough)
        self.lower, self.upper = (
            jnp.asarray(ravelled(controls_of(game.unflatten(side)), game.horizon))
            for side in model.form.bounds(self.inputs)
        )

    def plans(self, path: Path) -> Plans:
        """The `x` of a path."""
        return self._loop.plans(path)

    def rollout(
        self, reference: Path, gains: Array, clips: bool = True, steps: int | None = None
    ) -> Path:
        """Where u = ū - K (z - z̄) leads from the start, within the bounds if it `clips`."""

        def step(z: Array, now: tuple[Array, ...]) -> tuple[Array, Path]:
            t, wanted_z, wanted_u, gain, lower, upper = now
            u = wanted_u - gain @ (z - wanted_z)
            u = jnp.clip(u, lower, upper) if clips else u
            moved = self._loop.advance(self._p, t, z, u)
            return moved, Path(moved, u)

        start = ravelled(self.first)
        each = self._steps, reference.z[:-1], reference.u, gains, self.lower, self.upper
        _, later = jax.lax.scan(step, start, at(each, slice(steps)))
        return Path(prepend(start, later.z), later.u)

    def costs(self, path: Path) -> Array:
        """`(T + 1, agents)`, with the terminal costs last."""
        running = jax.vmap(self._running)(self._steps, _points(path))
        return jnp.vstack([running, self._terminal(path.z[-1])])

    def expansion(self, path: Path) -> Expansion:
        """First order in the dynamics, and second order in the costs."""
        points = _points(path)
        slopes = jax.vmap(jax.jacfwd(self._advance, 1))(self._steps, points)
        costs = jax.vmap(lambda t, point: _quadratic(lambda w: self._running(t, w), point))
        return Expansion(
            dynamics=jnp.pad(slopes, [(0, 0), (1, 0), (1, 0)]).at[:, 0, 0].set(1),
            costs=costs(self._steps, points),
            terminal=_quadratic(self._terminal, path.z[-1]),
            lower=self.lower - path.u,
            upper=self.upper - path.u,
        )

    def curvature_of_dynamics(self, path: Path, costates: Array) -> Array:
        """What the expansion's `costs` leave out: the Hessians of each agent's λᵀf."""

        def at_step(t: Any, point: Any, costates: Array) -> Array:
            return jax.hessian(lambda w: costates @ self._advance(t, w))(point)

        hessians = jax.vmap(at_step)(self._steps, _points(path), costates)
        return jnp.pad(hessians, [(0, 0), (0, 0), (1, 0), (1, 0)])

    def _advance(self, t: Any, point: Any) -> Array:
        return self._loop.advance(self._p, t, *jnp.split(point, [len(point) - len(self.owner)]))

    def _running(self, t: Any, point: Any) -> Array:
        z, u = jnp.split(point, [len(point) - len(self.owner)])
        return self._loop.running_costs(self._p, t, z, u)

    def _terminal(self, z: Array) -> Array:
        return self._loop.terminal_costs(self._p, self._horizon, z)


def _points(path: Path) -> Array:
    """(z, u) at each step."""
    return jnp.hstack([path.z[:-1], path.u])


def _quadratic(costs: Callable[[Array], Array], point: Any) -> Array:
    """For each agent, its Hessian bordered by its gradient."""
    hessians, gradients = jax.jacfwd(lambda w: (jax.jacrev(costs)(w),) * 2, has_aux=True)(point)
    top = jnp.pad(gradients, [(0, 0), (1, 0)])[:, None]
    return jnp.concatenate([top, jnp.concatenate([gradients[..., None], hessians], 2)], 1)
