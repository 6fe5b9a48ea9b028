"""A dynamic game as feedback strategies see it: one step at a time, on flat vectors.

The *state* z is all that the next step depends on: everyone's states, followed by their last
controls if the game minds their change. The *control* u joins everyone's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.dynamic.motion import Motion
from gnejax.dynamic.recorded import Recorded
from gnejax.dynamic.stages import Params, Plans, Stages, ravelled, shapes_of
from gnejax.execution.tracers import is_traced
from gnejax.model.strategy import Strategy


class Path(NamedTuple):
    """A trajectory over T steps."""

    z: Array  # (T + 1, states)
    u: Array  # (T, controls)


class Guess(NamedTuple):
    """The laws u = ū - K (z - z̄)."""

    reference: Path
    gains: Array  # (T, controls, states)

    def shifted(self) -> "Guess":
        """A step later. The last control is held for one more step, with no feedback."""
        is_planned = np.arange(len(self.gains)) < len(self.gains) - 1
        gains = a_step_later(self.gains) * is_planned[:, None, None]
        return Guess(jax.tree.map(a_step_later, self.reference), gains)


def a_step_later(steps: Any) -> Any:
    """Drop the first, and repeat the last. In NumPy unless it is traced, which compiles nothing."""
    xp = jnp if is_traced(steps) else np
    steps = xp.asarray(steps)
    return xp.concatenate([steps[1:], steps[-1:]])


class ClosedLoop:
    """The functions of one step. `limits` names those that rule feedback out, if there are any.

    Attributes:
        owner: For each entry of u, its agent.
        size: Of z.
    """

    def __init__(self, stages: Stages, motion: Motion, defaults: Params, limits: list[str]) -> None:
        agents = range(len(stages.agents))
        controls = tuple(stages.control(v) for v in agents)
        state = defaults["start"], controls if stages.remembers else None
        self.limits, self._motion = limits, motion
        self._state = Strategy(shapes_of(state), "start")
        self._controls = Strategy(shapes_of(controls), "controls")
        sizes = [len(ravelled(control)) for control in controls]
        self.owner = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self.size = self._state.size
        if limits:
            return

        def seen(x: Any) -> Any:
            return x if stages.dynamics else tuple(x[v] for v in agents)

        def running(now: Any, p: Params) -> list[Array]:
            (x, last), u = now
            changes = [None] * len(u) if last is None else jax.tree.map(jnp.subtract, u, last)
            return [stages.running_cost(v, p, 0, seen(x), u, changes[v]) for v in agents]

        def terminal(x: Any, p: Params) -> list[Any]:
            has_cost = [agent.terminal_cost is not None for agent in stages.agents]
            return [stages.terminal_cost(v, p, 0, seen(x)) if has_cost[v] else 0.0 for v in agents]

        self._running = Recorded(running, (state, controls), defaults)
        self._terminal = Recorded(terminal, defaults["start"], defaults)

    def first(self, p: Params) -> tuple[Any, Any]:
        """z at step 0, before it is ravelled."""
        return p["start"], p["last_control"] if self._motion.remembers else None

    def advance(self, p: Params, t: Any, z: Array, u: Array) -> Array:
        """z at the next step."""
        moved = self._motion.advance(p, t, self._state.unpack(z)[0], self._controls.unpack(u))
        return ravelled((moved, u if self._motion.remembers else None))

    def running_costs(self, p: Params, t: Any, z: Array, u: Array) -> Array:
        """Each agent's cost at step t."""
        now = self._state.unpack(z), self._controls.unpack(u)
        return self._running(now, self._motion.later(p, t))

    def terminal_costs(self, p: Params, t: Any, z: Array) -> Array:
        """Each agent's cost of the last state, which is that at step t."""
        return self._terminal(self._state.unpack(z)[0], self._motion.later(p, t))

    def controls(self, u: Array) -> tuple[Any, ...]:
        """Each agent's, with any leading axes."""
        return self._controls.unpack(u)

    def plans(self, path: Path) -> Plans:
        """The `x` of a path."""
        return self._motion.plans(self._state.unpack(path.z)[0], self._controls.unpack(path.u))
