"""The user's functions of one step: called with the arguments that they take, and checked."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.dynamic.agent import Agent, Function
from gnejax.dynamic.integration import Integrator
from gnejax.model.arrays import as_floats
from gnejax.model.mistakes import as_real_array, explained
from gnejax.model.strategy import Strategy, join

Params = dict[str, Any]
Plans = tuple[dict[str, Any], ...]  # The `x` of a dynamic game
Names = tuple[str, ...]

_USUAL = ("x", "u")


@dataclasses.dataclass(frozen=True)
class Stages:
    """How a game's functions are called.

    Attributes:
        labels: How messages refer to each agent.
        dynamics: Of the shared state, or None.
        timed: Whether the functions take the step's number first.
        takes_params: Whether they take `params` last.
        integrator: If the dynamics give rates of change.
    """

    agents: Sequence[Agent]
    labels: Sequence[str]
    dynamics: Function | None
    timed: bool
    takes_params: bool
    integrator: Integrator | None

    @property
    def remembers(self) -> bool:
        """Whether any agent minds the change of its control, and so the control before step 0."""
        return any(agent.change_cost is not None or agent._bounds_change for agent in self.agents)

    def call(
        self, function: Any, name: str, p: Params, t: Any, *arguments: Any, usual: Names = _USUAL
    ) -> Any:
        """One of the user's functions, t steps after the start. `usual` names its arguments."""
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
        first = (p["time"] + t,) if self.timed else ()
        written = ["t"] * self.timed + [*usual[: len(arguments)]] + ["params"] * self.takes_params
        with explained(name, f" In this game it takes ({', '.join(written)})."):
            value = function(*first, *arguments, *(p,) * self.takes_params)
            if value is None:
                raise TypeError("it returned None; is a `return` missing?")
            return value

    def rows(self, function: Function, name: str, p: Params, t: Any, *arguments: Any) -> Array:
        """A constraint's values, as a vector."""
        value = self.call(function, name, p, t, *arguments)
        with explained(name):
            return as_real_array(value).ravel()

    def running_cost(self, v: int, p: Params, t: Any, x: Any, u: Any, change: Any) -> Array:
        """Agent v's cost at one step. `change` is that of its own control, or None."""
        agent, label = self.agents[v], self.labels[v]
        cost = self._cost(agent.cost, f"The cost of {label}", p, t, x, u)
        if agent.change_cost is None:
            return cost
        name = f"The change_cost of {label}"
        return cost + self._cost(agent.change_cost, name, p, t, change, usual=("change",))

    def terminal_cost(self, v: int, p: Params, t: Any, x: Any) -> Array:
        """Agent v's cost of the last state. It must have one."""
        name = f"The terminal_cost of {self.labels[v]}"
        return self._cost(self.agents[v].terminal_cost, name, p, t, x)

    def _cost(
        self, function: Any, name: str, p: Params, t: Any, *arguments: Any, usual: Names = _USUAL
    ) -> Array:
        value = self.call(function, name, p, t, *arguments, usual=usual)
        with explained(name):
            value = as_real_array(value)
            if value.shape:
                raise ValueError(f"it must be a scalar, but has shape {value.shape}. Sum it?")
        return value

    def start(self, v: int, p: Params) -> Any:
        """The state that agent v starts from."""
        return p["start"] if self.dynamics else p["start"][v]

    def control(self, v: int) -> Any:
        """An example of agent v's control at one step."""
        form = Strategy(self.agents[v].control, f"the control of {self.labels[v]}")
        return form.unpack(np.zeros(form.shape))

    def advance(self, v: int, p: Params, t: Any, state: Any, u: tuple[Any, ...]) -> Any:
        """The state after agent v's, which may be the shared one."""
        own, name = self.agents[v].dynamics, f"The dynamics of {self.labels[v]}"
        if own is None:
            own, name = self.dynamics, "The shared dynamics"
        result = "the next state" if self.integrator is None else "the rate of change"

        def dynamics(later: Any, state: Any) -> Any:
            value = self.call(own, name, p, t + later, state, u if self.dynamics else u[v])
            with explained(name):
                return shaped_like(state, value, result)

        if self.integrator is None:
            return dynamics(0, state)
        return self.integrator.step(dynamics, state, p)


def shaped_like(model: Any, value: Any, name: str, leading: tuple[int, ...] = ()) -> Any:
    """`value` as a pytree of floats, checked against the model's structure and shapes."""
    leaves = jax.tree.leaves(model)
    structure: Any = jax.tree.structure(model)
    try:
        parts = [as_floats(part, name) for part in structure.flatten_up_to(value)]
    except ValueError as error:
        raise ValueError(f"{name} does not have the structure of the start: {error}") from None
    for part, leaf in zip(parts, leaves, strict=True):
        if part.shape != (wanted := (*leading, *np.shape(leaf))):
            raise ValueError(f"{name} has shape {part.shape}, but needs {wanted}")
    return structure.unflatten(parts)


def as_controls(
    given: Any, name: str, examples: Sequence[Any], labels: Sequence[str], *steps: int
) -> tuple[Any, ...]:
    """A user's control for each agent, broadcast to its example, and to so many steps."""
    if not hasattr(given, "__len__") or isinstance(given, dict) or len(given) != len(examples):
        raise ValueError(f"{name} needs one entry for each of the {len(examples)} agents.")
    found = []
    for own, example, label in zip(given, examples, labels, strict=True):
        form = Strategy(shapes_of(example, *steps), label)
        found.append(
            form.unpack(form.bound(own, f"{name} of {label}", (), 0.0).reshape(form.shape))
        )
    return tuple(found)


def shapes_of(example: Any, *leading: int) -> Any:
    """The `shape` of a strategy like this example, with more axes in front."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((*leading, *a.shape), a.dtype), example)


def controls_of(plans: Plans) -> tuple[Any, ...]:
    return tuple(plan["control"] for plan in plans)


def at(tree: Any, steps: Any) -> Any:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[steps], tree)


def ravelled(tree: Any, *leading: int) -> Any:
    """All leaves along one last axis, after these first ones."""
    return join([leaf.reshape(*leading, -1) for leaf in jax.tree.leaves(tree)], "", batched=False)


def prepend(first: Any, rest: Any) -> Any:
    """Put one step before the others."""
    return jax.tree.map(lambda a, b: jnp.concatenate([jnp.asarray(a)[None], b]), first, rest)


def each_step(function: Callable[..., Any], steps: range, *arguments: Any) -> Any:
    """`function(t, *arguments at t)` for these steps, stacked."""
    return jax.vmap(function)(np.array(steps, np.int32), *arguments)
