"""The three views of a strategy profile: as users write it, flat, and one row per player."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Layout:
    """Where each player's strategy lies in the flat vector."""

    def __init__(
        self, shapes: Sequence[tuple[int, ...]], names: Sequence[str | None], stacked: bool
    ) -> None:
        self.shapes = tuple(shapes)
        self.names = tuple(names)
        self.stacked = stacked
        self.players = len(shapes)
        self.sizes = np.array([math.prod(shape) for shape in shapes])
        self.offsets = np.concatenate([[0], np.cumsum(self.sizes)])
        self.size = int(self.offsets[-1])
        self.width = int(self.sizes.max())
        # JAX caches these as constants, so their type must not depend on the precision in force.
        self.owner = np.repeat(np.arange(self.players, dtype=np.int32), self.sizes)
        self.position = (np.arange(self.size) - self.offsets[self.owner]).astype(np.int32)
        self._even = bool((self.sizes == self.width).all())

    def label(self, player: int) -> str:
        """How messages refer to a player."""
        name = self.names[player]
        return f"player {player}" if name is None else f"player {player} ({name!r})"

    def unflatten(self, flat: Any) -> Any:
        """`(..., size)` as the `x` that the game's functions take."""
        batch = flat.shape[:-1]
        if self.stacked:
            return flat.reshape(*batch, self.players, *self.shapes[0])
        return tuple(
            flat[..., start:stop].reshape((*batch, *shape))
            for start, stop, shape in zip(self.offsets, self.offsets[1:], self.shapes, strict=False)
        )

    def flatten(self, x: Any, argument: str, batched: bool = False) -> Any:
        """The inverse of `unflatten` for a user's `argument`, with every shape checked."""
        if self.stacked:
            parts = [_leading(x, (self.players, *self.shapes[0]), argument, batched)]
        else:
            if not isinstance(x, list | tuple):
                x = as_floats(x, argument)
                if batched and x.shape[1:] == (self.players, *self.shapes[0]):
                    x = x.swapaxes(0, 1) if len(x) != self.players else _ambiguous(argument)
            if getattr(x, "ndim", 1) == 0 or len(x) != self.players:
                given = f"{len(x)} entries" if isinstance(x, list | tuple) else f"shape {x.shape}"
                raise ValueError(
                    f"{argument} needs one strategy for each of the {self.players} players, "
                    f"but has {given}."
                )
            parts = [
                _leading(x[v], shape, f"{argument} of {self.label(v)}", batched)
                for v, shape in enumerate(self.shapes)
            ]
        if batched and len({len(part) for part in parts}) > 1:
            sizes = [len(part) for part in parts]
            raise ValueError(f"The players' arrays in {argument} differ in batch size: {sizes}.")
        return (jnp if is_traced(parts) else np).concatenate(parts, axis=-1)

    def to_blocks(self, flat: Array, fill: Any = 0) -> Array:
        """`(..., size)` as `(..., players, width)`, short strategies padded with `fill`."""
        shape = (*flat.shape[:-1], self.players, self.width)
        if self._even:
            return flat.reshape(shape)
        return jnp.full(shape, fill, flat.dtype).at[..., self.owner, self.position].set(flat)

    def from_blocks(self, blocks: Array) -> Array:
        """The inverse of `to_blocks`."""
        if self._even:
            return blocks.reshape(*blocks.shape[:-2], self.size)
        return blocks[..., self.owner, self.position]


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def float_type() -> np.dtype:
    """The floating-point type in force."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def as_floats(value: Any, argument: str) -> Any:
    """An array of the type in force. Concrete values stay in NumPy, which compiles nothing."""
    try:
        if is_traced(value):
            return jnp.asarray(value).astype(float)
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float_type(), copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} is not an array of real numbers: {error}") from error


def _leading(value: Any, shape: tuple[int, ...], argument: str, batched: bool) -> Any:
    array = as_floats(value, argument)
    if array.shape[batched:] != shape or array.ndim != len(shape) + batched:
        wanted = f"a batch axis and then {shape}" if batched else f"{shape}"
        raise ValueError(f"{argument} has shape {array.shape}, but needs {wanted}.")
    return array.reshape(*array.shape[:batched], math.prod(shape))


def _ambiguous(argument: str) -> Any:
    raise ValueError(
        f"{argument} is one array whose first two axes could each be the batch. "
        "Pass a tuple with one array per player."
    )
