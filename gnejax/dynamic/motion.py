"""One step of a game's dynamics, for rollouts and simulations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gnejax.dynamic.recorded import Recorded
from gnejax.dynamic.stages import Params, Plans, Stages, as_controls, at, shapes_of
from gnejax.execution.tracers import is_traced
from gnejax.model.arrays import float_type
from gnejax.model.strategy import Strategy


class Motion:
    """The dynamics, on states laid out like `params["start"]`.

    Attributes:
        shared: Whether all agents steer one state.
        remembers: Whether `params` has the controls of the step before.
    """

    def __init__(self, stages: Stages, defaults: Params) -> None:
        agents, start = range(len(stages.agents)), defaults["start"]
        self.shared, self.remembers = bool(stages.dynamics), stages.remembers
        self._timed, self._labels = stages.timed, stages.labels
        self._stacked = not (self.shared or isinstance(start, tuple))
        self._stacks_controls = not isinstance(defaults.get("last_control", ()), tuple)
        self._whole = Strategy(shapes_of(start), "start")
        self._own = [Strategy(shapes_of(stages.start(v, defaults)), "start") for v in agents]
        self._controls = [stages.control(v) for v in agents]

        def moved(now: dict[str, Any], p: Params) -> Any:
            state, u = now["state"], now["control"]
            if self.shared:
                return stages.advance(0, p, 0, state, u)
            if self._stacked and _move_alike(stages):  # As one array, with one agent's operations
                first = jax.vmap(lambda own, control: stages.advance(0, p, 0, own, (control,)))
                return first(state, jax.tree.map(lambda *each: jnp.stack(each), *u))
            return [stages.advance(v, p, 0, state[v], u) for v in agents]

        self._moved = Recorded(moved, {"state": start, "control": tuple(self._controls)}, defaults)

    def later(self, p: Params, steps: Any) -> Params:
        """The same `params`, with the clock moved on."""
        return p | {"time": p["time"] + jnp.asarray(steps, p["time"].dtype)} if self._timed else p

    def after_step(self, p: Params, u: tuple[Any, ...], state: Any) -> Params:
        """The entries of `params` that change when these controls have led to this state."""
        changed = {"start": state}
        if self._timed:
            changed["time"] = p["time"] + 1
        if self.remembers:
            changed["last_control"] = _stack(u) if self._stacks_controls else u
        return changed

    def advance(self, p: Params, t: Any, state: Any, u: tuple[Any, ...]) -> Any:
        """The state that follows, t steps after the start."""
        moved = self._moved({"state": state, "control": u}, self.later(p, t))
        return self._whole.unpack(moved.reshape(self._whole.shape))

    def state(self, plans: Plans) -> Any:
        """The whole state, from the plans at one step."""
        own = tuple(plan["state"] for plan in plans)
        return own[0] if self.shared else _stack(own) if self._stacked else own

    def plans(self, states: Any, controls: tuple[Any, ...]) -> Plans:
        """Each agent's part of whole states, which have the steps along their first axis."""

        def own(v: int) -> Any:
            return (
                states if self.shared else at(states, np.s_[:, v]) if self._stacked else states[v]
            )

        return tuple({"control": u, "state": own(v)} for v, u in enumerate(controls))

    def own_state(self, v: int, rows: Any) -> Any:
        """The first entries on the last axis, laid out like agent v's state."""
        form = self._own[v]
        return form.unpack(rows[..., : form.size].reshape((*rows.shape[:-1], *form.shape)))

    def checked(self, controls: Any, *steps: int) -> tuple[Any, ...]:
        """A user's controls, each broadcast to its shape, and to so many steps."""
        found = as_controls(controls, "controls", self._controls, self._labels, *steps)
        return jax.tree.map(lambda a: a.astype(float_type()), found)


def _move_alike(stages: Stages) -> bool:
    """Whether all agents have the same dynamics, and controls of the same form."""
    forms = [
        (agent.dynamics, shapes_of(stages.control(v))) for v, agent in enumerate(stages.agents)
    ]
    return all(dynamics is forms[0][0] and form == forms[0][1] for dynamics, form in forms)


def _stack(arrays: tuple[Any, ...]) -> Any:
    """In NumPy unless they are traced, as that compiles nothing."""
    return (jnp if is_traced(arrays) else np).stack(arrays)
