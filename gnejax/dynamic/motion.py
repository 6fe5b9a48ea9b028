"""One step of a game's dynamics, for rollouts and simulations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gnejax.dynamic.stages import Params, Plans, Stages, at, shapes_of
from gnejax.model import Game, Player
from gnejax.model.arrays import float_type
from gnejax.model.game import resolve
from gnejax.model.strategy import Strategy


class Motion:
    """The dynamics, on states laid out like `params["start"]`.

    They are kept as the equality of a small game. So they are fixed when the dynamic game is, and
    follow it through a change of precision and through pickling.

    Attributes:
        shared: Whether all agents steer one state.
    """

    def __init__(self, stages: Stages, defaults: Params) -> None:
        agents, start = range(len(stages.agents)), defaults["start"]
        self.shared, self._timed, self._labels = bool(stages.dynamics), stages.timed, stages.labels
        self._stacked = not (self.shared or isinstance(start, tuple))
        self._whole = Strategy(shapes_of(start), "start")
        self._own = [Strategy(shapes_of(stages.start(v, defaults)), "start") for v in agents]
        self._controls = [stages.control(v) for v in agents]

        def moved(x: tuple[dict[str, Any]], p: Params) -> Any:
            state, u = x[0]["state"], x[0]["control"]
            if self.shared:
                return jax.tree.leaves(stages.advance(0, p, 0, state, u))
            return jax.tree.leaves([stages.advance(v, p, 0, state[v], u) for v in agents])

        shape = shapes_of({"state": start, "control": tuple(self._controls)})
        self._game = Game([Player(lambda x, p: 0.0, shape)], equality=moved, params=defaults)

    def later(self, p: Params, steps: Any) -> Params:
        """The same `params`, with the clock moved on."""
        return p | {"time": p["time"] + jnp.asarray(steps, p["time"].dtype)} if self._timed else p

    def advance(self, p: Params, t: Any, state: Any, u: tuple[Any, ...]) -> Any:
        """The state that follows, t steps after the start."""
        model, values, _ = resolve(self._game, self.later(p, t))
        flat = model.layout.flatten([{"state": state, "control": u}], "The state and controls")
        moved = model.constraints(model.env(values), flat)
        return self._whole.unpack(moved.reshape(self._whole.shape))

    def state(self, plans: Plans) -> Any:
        """The whole state, from the plans at one step."""
        own = tuple(plan["state"] for plan in plans)
        return own[0] if self.shared else jnp.stack(own) if self._stacked else own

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

    def checked(self, controls: Any, steps: int) -> tuple[Any, ...]:
        """A user's controls, each broadcast to all steps."""
        if (
            not hasattr(controls, "__len__")
            or isinstance(controls, dict)
            or len(controls) != len(self._controls)
        ):
            raise ValueError(
                f"controls needs one entry for each of the {len(self._controls)} agents."
            )
        found = []
        for given, example, label in zip(controls, self._controls, self._labels, strict=True):
            form = Strategy(shapes_of(example, steps), label)
            found.append(
                form.unpack(form.bound(given, f"controls of {label}", (), 0.0).reshape(form.shape))
            )
        return jax.tree.map(lambda a: a.astype(float_type()), tuple(found))
