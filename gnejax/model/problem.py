"""A model bound to numbers: the field, the bounds and the constraints that methods work on."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.model.flat import Model
from gnejax.model.game import Game, model_of, require_game
from gnejax.model.params import as_weights, override
from gnejax.model.rows import Rows
from gnejax.model.tracing import Env


class Data(NamedTuple):
    """Everything that an equilibrium depends on, and can be differentiated with respect to."""

    env: Env
    weights: Array


class Point(NamedTuple):
    """A flat profile with the field F and the constraint values g there."""

    x: Array
    field: Array
    values: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(jnp.concatenate(self)).all()


class Problem:
    """Find x with F(x) - Nᵀμ normal to the bounds, where N is `normals(x)`."""

    def __init__(self, model: Model, data: Data) -> None:
        self.model = model
        self.data = data
        self.env = data.env
        self.lower, self.upper = map(jnp.asarray, model.form.bounds(data.env))
        layout = model.layout
        positive = jnp.where(data.weights > 0, data.weights, jnp.nan)
        self.weights = layout.from_blocks(jnp.repeat(positive[:, None], layout.width, axis=1))
        self._gradient: Callable[[Array], Array] = lambda x: self.deviation(x, x)
        self.heeded: Array | bool = True  # The other rows read as 0.
        self._constant = None if model.curved else self._jacobian(jnp.zeros_like(self.lower))

    def restricted(
        self,
        gradient: Callable[[Array], Array],
        lower: Array,
        upper: Array,
        player: Array | None = None,
    ) -> "Problem":
        """An inner problem with gradients and bounds of its own, and perhaps one player's rows."""
        inner = copy.copy(self)
        inner._gradient, inner.lower, inner.upper = gradient, lower, upper
        if player is not None:
            local = np.repeat(np.arange(self.model.layout.players), self.model.own_rows) == player
            inner.heeded = jnp.concatenate([local, jnp.asarray(self.model.binds)[:, player]])
        return inner

    def costs(self, x: Array) -> Array:
        """Each player's cost."""
        return self.model.form.deviate(self.env, x, x)[0]

    def deviation(self, y: Array, x: Array) -> Array:
        """Each player's own gradient at (y_v, x_-v).

        NaN where the cost is: the gradient of log x alone would hide that x < 0.
        """
        costs, gradient = self.model.form.deviate(self.env, y, x)
        return jnp.where(jnp.isfinite(costs).all(), gradient, jnp.nan)

    def field(self, x: Array) -> Array:
        """F(x). An infinite slope into an active bound, as of √x at 0, is made finite."""
        field = -self.weights * self._gradient(x)
        pinned = jnp.isinf(field) & jnp.where(field < 0, x <= self.lower, x >= self.upper)
        return jnp.where(pinned, jnp.sign(field) * np.finfo(x.dtype).max ** 0.25, field)

    def point(self, x: Array) -> Point:
        return Point(x, self.field(x), self.constraints(x))

    def constraints(self, x: Array) -> Array:
        """The value of every row."""
        values = jnp.concatenate([self.local_values(x).ravel(), self.dense_values(x)])
        return values if self.heeded is True else jnp.where(self.heeded, values, 0)

    def local_values(self, x: Array) -> Array:
        """`(players, own rows)`."""
        layout = self.model.layout
        if not self.model.own_rows:
            return jnp.zeros((layout.players, 0), x.dtype)
        return jax.vmap(self._own)(jnp.arange(layout.players, dtype=np.int32), layout.unflatten(x))

    def _own(self, v: Array, own: Array) -> Array:
        return jnp.concatenate(
            [c.function(self.env, v, own).ravel() for c in self.model.form.local]
        )

    def dense_values(self, x: Array) -> Array:
        """`(dense rows,)`."""
        profile = self.model.layout.unflatten(x)
        values = [c.function(self.env, profile).ravel() for c in self.model.form.dense]
        if not values:
            return jnp.zeros(0, x.dtype)
        joined = jnp.concatenate(values)
        return joined if len(joined) == len(self.model.source) else joined[self.model.source]

    def jacobian(self, x: Array) -> Rows:
        """G(x), the derivative of `constraints`."""
        rows = self._jacobian(x) if self._constant is None else self._constant
        if isinstance(self.heeded, bool):
            return rows
        local, dense = rows.split(self.heeded)
        return Rows(rows.local * local[..., None], rows.dense * dense[:, None])

    def _jacobian(self, x: Array) -> Rows:
        layout, own = self.model.layout, self.model.own_rows
        local = jnp.zeros((layout.players, 0, layout.width), x.dtype)
        if own:
            players = np.arange(layout.players, dtype=np.int32)
            local = jax.vmap(jax.jacrev(self._own, argnums=1))(players, layout.unflatten(x))
        dense = jnp.zeros((0, layout.size), x.dtype)
        if len(self.model.source):
            dense = jax.jacrev(self.dense_values)(x)
        return Rows(local.reshape(layout.players, own, layout.width), dense)

    def normals(self, x: Array) -> Rows:
        """G(x) with each row kept only on the players that it binds."""
        rows = self.jacobian(x)
        if not self.model.coupled:
            return rows
        mask = self.model.binds[:, self.model.layout.owner]
        return rows._replace(dense=jnp.where(mask, rows.dense, 0))

    def reduced_field(self, x: Array, multipliers: Array) -> Array:
        """F(x) - N(x)ᵀμ."""
        return self.field(x) - self.normals(x).combine(multipliers)

    def own_hessians(self, x: Array, multipliers: Array) -> Array:
        """The Hessian of each player's weighted Lagrangian in its own strategy, padded."""
        layout = self.model.layout

        def slope(y: Array) -> Array:
            gradient = self.weights * self.model.form.deviate(self.env, y, x)[1]
            if not self.model.curved:
                return gradient
            local, dense = self.jacobian(x).split(multipliers)
            gradient += jax.grad(lambda y: (self.local_values(y) * local).sum())(y)
            if not dense.size:
                return gradient

            def own(v: Array) -> Array:
                prices = dense * jnp.asarray(self.model.binds)[:, v]
                moved = jnp.where(layout.owner == v, y, x)
                return layout.to_blocks(jax.grad(lambda z: self.dense_values(z) @ prices)(moved))[v]

            blocks = jax.lax.map(own, jnp.arange(layout.players), batch_size=16)
            return gradient + layout.from_blocks(blocks)

        axes = (jnp.arange(layout.width)[:, None] == layout.position).astype(x.dtype)
        columns = jax.vmap(lambda axis: jax.jvp(slope, (x,), (axis,))[1])(axes)
        return jnp.moveaxis(layout.to_blocks(columns), 0, -1)


def bind(game: Game, params: Any = None, weights: Any = None) -> tuple[Model, Data]:
    """Check the arguments of one solve."""
    require_game(game)
    values, _ = override(game.params, params)
    model = model_of(game, values)
    if params is not None:
        model.check_bounds(values)
    return model, Data(model.env(values), as_weights(weights, model.layout))


def pose(game: Game, params: Any = None, weights: Any = None) -> Problem:
    """The problem that these arguments describe."""
    return Problem(*bind(game, params, weights))
