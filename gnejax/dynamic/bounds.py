"""An agent's bounds over the horizon: on its states and controls, and on its controls' changes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.dynamic.stages import Params, Stages, ravelled, shapes_of
from gnejax.model.strategy import Strategy

_SIDES = {"lower": -np.inf, "upper": np.inf}
_BOUNDED = ("state", "control", "change")

ChangeRows = Callable[[Any, Array], Array]  # From some steps and their ravelled changes


class Bounds:
    """Agent v's. Those on changes involve two controls each, so they become rows.

    Attributes:
        on_states: Whether any bound names the state, once they have been traced.
    """

    def __init__(self, stages: Stages, v: int, start: Any, steps: int) -> None:
        self._agent, self._label, self._steps = stages.agents[v], stages.labels[v], steps
        controls = shapes_of(stages.control(v), steps)
        self._free = Strategy({"control": controls, "state": shapes_of(start, steps)}, self._label)
        self._changes = Strategy({"change": controls}, self._label)
        self.on_states = False

    def of_player(self, side: str) -> Any:
        """The "lower" or "upper" bound on the controls and later states, with none on the start."""
        given, name, default = getattr(self._agent, side), self._name(side), _SIDES[side]

        def checked(bound: Any) -> Any:
            if not (bound is None or isinstance(bound, dict)):
                raise TypeError(
                    f"{name} must say what it bounds, as in {{'control': ..., 'state': ...}}, "
                    f"but is a {type(bound).__name__}."
                )
            bound = dict(bound or {})
            for key in bound.keys() - _BOUNDED:
                raise ValueError(f"{name} has an entry {key!r}, but may only have {_BOUNDED}.")
            if bound.pop("change", None) is not None and callable(given):
                raise TypeError(f"{name} must be a dict to bound a change: {{'change': function}}.")
            self.on_states |= bound.get("state") is not None
            return self._free.bound(bound, name, (), default)

        def padded(vector: Any) -> Any:
            bound, xp = self._free.unpack(vector), np if isinstance(vector, np.ndarray) else jnp
            states = jax.tree.map(
                lambda a: xp.concatenate([xp.full_like(a[:1], default), a]), bound["state"]
            )
            return bound | {"state": states}

        def of_params(p: Params) -> Any:
            packed = checked(given(p) if callable(given) else given)
            return padded(packed(p) if callable(packed) else packed)

        return of_params if callable(given) or callable(fixed := checked(given)) else padded(fixed)

    def change_rows(self, p: Params) -> dict[str, ChangeRows]:
        """For each side on which the change is bounded, the rows that must be at most 0."""
        bounded = (side for side in _SIDES if self._agent._change_bound(side) is not None)
        return {side: self._change_rows(side, p) for side in bounded}

    def on_change(self, side: str, p: Params) -> Any:
        """The "lower" or "upper" bound on the change, as `(steps, entries)`. It may be infinite."""
        given = {"change": self._agent._change_bound(side)}
        packed = self._changes.bound(given, self._name(side), (), _SIDES[side])
        packed = packed(p) if callable(packed) else packed
        return ravelled(self._changes.unpack(packed), self._steps)

    def _change_rows(self, side: str, p: Params) -> ChangeRows:
        """An entry with no bound reads -1, and has no row if it is known never to have one."""
        table = self.on_change(side, p)
        xp = np if isinstance(table, np.ndarray) else jnp
        is_bounded, sign = table != _SIDES[side], np.sign(_SIDES[side])
        kept = np.flatnonzero(is_bounded.any(0)) if xp is np else np.arange(table.shape[1])
        slope = jnp.asarray(xp.where(is_bounded, sign, 0.0)[:, kept])
        room = jnp.asarray(xp.where(is_bounded, sign * table, 1.0)[:, kept])
        return lambda t, change: slope[t] * change[..., kept.astype(np.int32)] - room[t]

    def _name(self, side: str) -> str:
        return f"The {side} bound of {self._label}"
