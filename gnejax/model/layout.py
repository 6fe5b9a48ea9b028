"""The three views of a strategy profile: as users write it, flat, and one row per player."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.model.arrays import as_floats
from gnejax.model.strategy import Strategy, join


class Span(NamedTuple):
    """Rows or variables that messages call by one name: `groups` of `width` each."""

    label: str
    start: int
    width: int
    unit: str = ""  # What the groups stand for, such as "step"
    groups: int = 1
    stride: int = 0  # From one group to the next
    first: int = 0  # The first group's number


class Layout:
    """Where each player's strategy lies in the flat vector.

    Attributes:
        conditions: The places of the players that are `Condition`s.
        stepwise: Whether each array of a strategy has the steps of a plan on its first axis.
        row_spans: The parts of the constraints that have any, by their kind and their owner.
    """

    conditions: frozenset[int] = frozenset()
    stepwise = False
    row_spans: Mapping[tuple[str, int | None], list[Span]] = MappingProxyType({})

    def __init__(
        self, strategies: Sequence[Strategy], names: Sequence[str | None], stacked: bool
    ) -> None:
        self.strategies = tuple(strategies)
        self.shapes = tuple(strategy.shape for strategy in strategies)
        self.names = tuple(names)
        self.stacked = stacked
        self.players = len(strategies)
        self.sizes = np.array([strategy.size for strategy in strategies])
        self.offsets = np.concatenate([[0], np.cumsum(self.sizes)])
        self.size = int(self.offsets[-1])
        self.width = int(self.sizes.max())
        # JAX caches these as constants, so their type must not depend on the precision in force.
        self.owner = np.repeat(np.arange(self.players, dtype=np.int32), self.sizes)
        self.position = (np.arange(self.size) - self.offsets[self.owner]).astype(np.int32)
        self._even = bool((self.sizes == self.width).all())

    def label(self, player: int) -> str:
        """How messages refer to a player."""
        return label_of(player, self.names[player], self.role(player))

    def role(self, player: int) -> str:
        return "condition" if player in self.conditions else "player"

    def entry(self, index: int) -> str:
        """How messages refer to a variable within its player's strategy."""
        return self.strategies[self.owner[index]].entry(self.position[index])

    def unflatten(self, flat: Any) -> Any:
        """`(..., size)` as the `x` that the user's functions take."""
        return self.unpack(self.split(flat))

    def unpack(self, arrays: Any) -> Any:
        """What `split` returns, with the strategies that are pytrees unpacked."""
        if self.stacked:
            return self.strategies[0].unpack(arrays)
        return tuple(map(Strategy.unpack, self.strategies, arrays))

    def split(self, flat: Any) -> Any:
        """`(..., size)` with one array per player, or one for all if they are stacked."""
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
            rows = self.strategies[0].pack(x, argument, (self.players,), batched)
            return rows.reshape(*rows.shape[:batched], self.size)
        if not isinstance(x, list | tuple | dict):
            if hasattr(x, "converged"):
                raise ValueError(f"{argument} cannot be a {type(x).__name__} here. Pass its x.")
            x = as_floats(x, argument)
            if batched and x.shape[1:] == (self.players, *self.shapes[0]):
                x = x.swapaxes(0, 1) if len(x) != self.players else _ambiguous(argument)
        if isinstance(x, dict) or getattr(x, "ndim", 1) == 0 or len(x) != self.players:
            given = f"has shape {x.shape}" if hasattr(x, "shape") else f"has {len(x)} entries"
            raise ValueError(
                f"{argument} needs one strategy for each of the {self.players} players, "
                f"but {'is a dict: put it in a tuple' if isinstance(x, dict) else given}."
            )
        parts = [
            strategy.pack(x[v], f"{argument} of {self.label(v)}", (), batched)
            for v, strategy in enumerate(self.strategies)
        ]
        return join(parts, f"The players' arrays in {argument}", batched)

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


def label_of(player: int, name: str | None, role: str = "player") -> str:
    return f"{role} {player}" if name is None else f"{role} {player} ({name!r})"


def _ambiguous(argument: str) -> Any:
    raise ValueError(
        f"{argument} is one array whose first two axes could each be the batch. "
        "Pass a tuple with one array per player."
    )
