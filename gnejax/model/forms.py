"""The two ways to write a game, a list of players or one stacked cost, behind one interface."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.model.layout import Layout, as_floats, float_type
from gnejax.model.tracing import Env, Traced


@dataclasses.dataclass(frozen=True)
class Constraint:
    """One constraint function, with what its jaxpr shows."""

    function: Traced
    equality: bool
    affine: bool
    owner: int | None = None  # None if it is shared
    coupled: bool = False  # It binds one player but involves others.

    @property
    def size(self) -> int:
        return math.prod(self.function.shape)


class Form(abc.ABC):
    """A game's traced functions. Strategies come in and go out flat.

    Attributes:
        dense: Constraints on the whole profile.
        local: Constraints that every player has on its own strategy.
        captured: The tracers that the functions close over.
    """

    def __init__(self, layout: Layout, params: Any) -> None:
        self.layout = layout
        self.captured: list[Array] = []
        self.dense: list[Constraint] = []
        self.local: list[Constraint] = []
        self.bounds_vary = False
        self._params = params
        self._bounds: dict[str, list[tuple[Any, tuple[int, ...]]]] = {"lower": [], "upper": []}

    @abc.abstractmethod
    def deviate(self, env: Env, y: Array, x: Array) -> tuple[Array, Array]:
        """Each player's cost and own gradient when it alone moves from `x` to its part of `y`."""

    @abc.abstractmethod
    def respond(self, env: Env, player: Array, x: Array) -> tuple[Array, Array]:
        """One player's cost, and its own gradient padded to the layout's width."""

    def bounds(self, env: Env) -> tuple[Any, Any]:
        """The lower and upper bounds of all variables; NumPy arrays unless `bounds_vary`."""
        xp = jnp if self.bounds_vary else np

        def gather(side: str) -> Any:
            parts = [(b(env) if isinstance(b, Traced) else b, to) for b, to in self._bounds[side]]
            return xp.concatenate([xp.broadcast_to(value, to).ravel() for value, to in parts])

        return gather("lower"), gather("upper")

    def _trace(self, function: Any, label: str, *arguments: Any) -> Traced:
        return Traced(function, label, self._params, self.captured, *arguments)

    def _cost(self, function: Any, label: str, *arguments: Any) -> Traced:
        cost = self._trace(function, label, *arguments)
        if cost.shape != ():
            raise ValueError(f"{label} must be a scalar, but has shape {cost.shape}. Sum it?")
        return cost

    def _constraints(
        self, inequality: Any, equality: Any, label: str, *arguments: Any
    ) -> list[Constraint]:
        found = []
        for function, kind in ((inequality, "inequality"), (equality, "equality")):
            if function is not None:
                traced = self._trace(function, label.replace("%", kind, 1), *arguments)
                affine = traced.is_affine(Env(self._params, tuple(self.captured)))
                found.append(Constraint(traced, kind == "equality", affine))
        return found

    def _add_bounds(self, lower: Any, upper: Any, owner: str, shape: tuple[int, ...]) -> None:
        for side, given, default in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
            label = f"The {side} bound of {owner}"
            if callable(given):
                if self._params is None:
                    raise ValueError(f"{label} is a function, but the game has no params.")
                bound: Any = self._trace(given, label)
            else:
                bound = as_floats(default if given is None else given, label)
                if isinstance(bound, np.ndarray):
                    bound = bound.copy()
                else:
                    bound = self._trace(lambda *_, value=bound: value, label)
            if not _broadcasts(bound.shape, shape):
                raise ValueError(
                    f"{label} has shape {bound.shape}, which does not broadcast to {shape}."
                )
            self.bounds_vary |= isinstance(bound, Traced)
            self._bounds[side].append((bound, shape))


class ListedForm(Form):
    """Each player has functions of its own."""

    def __init__(
        self, layout: Layout, params: Any, players: Sequence[Any], inequality: Any, equality: Any
    ) -> None:
        super().__init__(layout, params)
        x = tuple(_floats(shape) for shape in layout.shapes)
        self._costs = []
        self.dense += self._constraints(inequality, equality, "The shared %", x)
        for v, player in enumerate(players):
            owner = layout.label(v)
            self._costs.append(self._cost(player.cost, f"The cost of {owner}", x))
            self._add_bounds(player.lower, player.upper, owner, layout.shapes[v])
            others = [u for u in range(layout.players) if u != v]
            self.dense += [
                dataclasses.replace(found, owner=v, coupled=found.function.reads(others))
                for found in self._constraints(
                    player.inequality, player.equality, f"The % of {owner}", x
                )
            ]

    def _own(self, env: Env, v: int, own: Array, x: tuple[Array, ...]) -> tuple[Array, Array]:
        def cost(own: Array) -> Array:
            return self._costs[v](env, (*x[:v], own, *x[v + 1 :]))

        value, gradient = jax.value_and_grad(cost)(own)
        return value, gradient.ravel()

    def deviate(self, env: Env, y: Array, x: Array) -> tuple[Array, Array]:
        rest = self.layout.unflatten(x)
        moved = rest if y is x else self.layout.unflatten(y)
        pairs = [self._own(env, v, own, rest) for v, own in enumerate(moved)]
        return jnp.stack([pair[0] for pair in pairs]), jnp.concatenate([pair[1] for pair in pairs])

    def respond(self, env: Env, player: Array, x: Array) -> tuple[Array, Array]:
        def branch(v: int, x: tuple[Array, ...]) -> tuple[Array, Array]:
            value, gradient = self._own(env, v, x[v], x)
            return value, jnp.pad(gradient, (0, self.layout.width - gradient.size))

        branches = [lambda x, v=v: branch(v, x) for v in range(self.layout.players)]
        return jax.lax.switch(player, branches, self.layout.unflatten(x))


class StackedForm(Form):
    """All players share one cost, indexed by the player."""

    def __init__(
        self,
        layout: Layout,
        params: Any,
        cost: Any,
        aggregative: bool,
        lower: Any,
        upper: Any,
        own_inequality: Any,
        own_equality: Any,
        inequality: Any,
        equality: Any,
    ) -> None:
        super().__init__(layout, params)
        v = jax.ShapeDtypeStruct((), np.int32)
        own, x = _floats(layout.shapes[0]), _floats((layout.players, *layout.shapes[0]))
        self._aggregative = aggregative
        seen = (own, own) if aggregative else (x,)
        self._each = self._cost(cost, "The cost of each player", v, *seen)
        self._add_bounds(lower, upper, "the players", x.shape)
        self.local += self._constraints(own_inequality, own_equality, "own_%", v, own)
        self.dense += self._constraints(inequality, equality, "The shared %", x)

    def _own(self, env: Env, v: Array, own: Array, was: Array, x: Array) -> tuple[Array, Array]:
        def cost(own: Array) -> Array:
            if self._aggregative:
                return self._each(env, v, own, x.sum(axis=0) + (own - was))
            mine = (jnp.arange(len(x)) == v).reshape(-1, *[1] * own.ndim)
            return self._each(env, v, jnp.where(mine, own, x))

        value, gradient = jax.value_and_grad(cost)(own)
        return value, gradient.ravel()

    def deviate(self, env: Env, y: Array, x: Array) -> tuple[Array, Array]:
        y, x = self.layout.unflatten(y), self.layout.unflatten(x)
        players = np.arange(self.layout.players, dtype=np.int32)
        costs, gradients = jax.vmap(lambda v, own, was: self._own(env, v, own, was, x))(
            players, y, x
        )
        return costs, gradients.ravel()

    def respond(self, env: Env, player: Array, x: Array) -> tuple[Array, Array]:
        x = self.layout.unflatten(x)
        return self._own(env, player.astype(np.int32), x[player], x[player], x)


def _floats(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float_type())


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(given in (1, wanted) for given, wanted in pairs)
