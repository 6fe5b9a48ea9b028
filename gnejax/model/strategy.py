"""The form of one player's strategy: an array, or any pytree of arrays.

Inside gnejax a strategy is always one array. A pytree is packed into a vector, leaf after leaf in
JAX's order, and is unpacked only for the user's functions and in results.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gnejax.execution.tracers import is_traced
from gnejax.model.arrays import as_floats, as_precise_floats, broadcasts, whole_number
from gnejax.model.trees import Skeleton

_TREE = "a pytree of shapes, such as {'q': (3,), 'p': ()}"


class Strategy:
    """The leaves of a strategy, and their places in its one array.

    Attributes:
        is_tree: False for a plain array.
        shape: Of the one array.
        leaves: The shape of each leaf.
        paths: How messages refer to each leaf.
    """

    def __init__(self, shape: Any, owner: str) -> None:
        found, structure = jax.tree.flatten_with_path(shape, is_leaf=_is_axes)
        self._tree = Skeleton(structure)
        if not found:
            raise TypeError(f"The shape of {owner} must be a shape or {_TREE}, not {shape!r}.")
        self.paths = tuple(jax.tree_util.keystr(path) for path, _ in found)
        self.leaves = tuple(
            _axes(leaf, f"the shape{path} of {owner}")
            for path, (_, leaf) in zip(self.paths, found, strict=True)
        )
        self.is_tree = bool(found[0][0])
        self._ends = np.cumsum([math.prod(leaf) for leaf in self.leaves])
        self.size = int(self._ends[-1])
        self.shape = (self.size,) if self.is_tree else self.leaves[0]

    def unpack(self, array: Any) -> Any:
        """`(..., *shape)` as the user's pytree. Each leaf keeps the leading axes."""
        if not self.is_tree:
            return array
        parts = (np if isinstance(array, np.ndarray) else jnp).split(array, self._ends[:-1], -1)
        return self._tree.structure.unflatten(
            part.reshape((*array.shape[:-1], *leaf))
            for part, leaf in zip(parts, self.leaves, strict=True)
        )

    def pack(self, value: Any, name: str, leading: tuple[int, ...], batched: bool) -> Any:
        """A user's value as `(batch, *leading, size)`, or without the batch. Shapes are checked."""
        try:
            given = self._tree.structure.flatten_up_to(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} needs the structure {self}: {error}") from None
        parts = []
        for path, shape, leaf in zip(self.paths, self.leaves, given, strict=True):
            array, wanted = as_floats(leaf, _at(name, path)), (*leading, *shape)
            if array.shape[batched:] != wanted or array.ndim != len(wanted) + batched:
                needs = f"a batch axis and then {wanted}" if batched else f"{wanted}"
                raise ValueError(f"{_at(name, path)} has shape {array.shape}, but needs {needs}.")
            parts.append(array.reshape(*array.shape[:batched], *leading, math.prod(shape)))
        return join(parts, f"The arrays in {name}", batched)

    def bound(self, given: Any, name: str, leading: tuple[int, ...], default: float) -> Any:
        """A bound on a pytree as one on its vector: an array, or a function of `params`.

        A value that stands for a branch applies to all of its leaves. A dict may leave entries out.
        """
        places = self._tree.places

        def packed(*params: Any) -> Any:
            parts = []
            found = _spread(given, places, name, params)
            for path, shape, leaf in zip(self.paths, self.leaves, found, strict=True):
                array, to = (
                    as_precise_floats(default if leaf is None else leaf, _at(name, path)),
                    (*leading, *shape),
                )
                if not broadcasts(array.shape, to):
                    raise ValueError(
                        f"{_at(name, path)} has shape {array.shape}, which does not broadcast "
                        f"to {to}."
                    )
                xp = jnp if is_traced(array) else np
                parts.append(xp.broadcast_to(array, to).reshape(*leading, -1))
            return join(parts, name, batched=False)

        varies = any(callable(leaf) for leaf in _spread(given, places, name, ()))
        return packed if varies else packed()

    def entry(self, position: int) -> str:
        """How messages refer to one variable."""
        leaf = int(np.searchsorted(self._ends, position, side="right"))
        if not self.is_tree:
            return f"entry {position}"
        within = position - self._ends[leaf] + math.prod(self.leaves[leaf])
        index = ", ".join(map(str, np.unravel_index(within, self.leaves[leaf])))
        return self.paths[leaf] + (f"[{index}]" if index else "")

    def __str__(self) -> str:
        return str(self._tree.structure.unflatten(self.leaves))


def join(parts: Sequence[Any], name: str, batched: bool) -> Any:
    """Concatenate along the last axis."""
    if batched and len(set(sizes := [len(part) for part in parts])) > 1:
        raise ValueError(f"{name} differ in batch size: {sizes}.")
    return (jnp if is_traced(parts) else np).concatenate(parts, axis=-1)


def _spread(given: Any, places: Any, name: str, params: tuple[Any, ...]) -> Iterator[Any]:
    """The bound of each leaf under `places`. Functions are called if there are `params`."""
    is_function = callable(given) and type(given) is not type(places)  # A module is callable too.
    if is_function and params:
        given, is_function = given(*params), False
    if isinstance(places, int):
        yield given
        return
    children, structure = _one_level(places)
    if given is None or is_function or jax.tree_util.all_leaves([given]):
        parts = [given] * len(children)
    elif isinstance(given, dict) and isinstance(places, dict):
        for key in given.keys() - places.keys():
            raise ValueError(f"{name} has an entry {key!r}, but those there are {list(places)}.")
        parts = [given.get(path[0].key) for path, _ in children]
    else:
        parts, other = _one_level(given)
        parts = [part for _, part in parts]
        alike = {type(given), type(places)} <= {list, tuple} and len(parts) == len(children)
        if other != structure and not alike:
            raise ValueError(f"{name} must be one array, or follow the structure {structure}.")
    for part, (_, child) in zip(parts, children, strict=True):
        if child is not None:
            yield from _spread(part, child, name, params)


def _one_level(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)


def _at(name: str, path: str) -> str:
    return f"{name}, at {path}," if path else name


def _is_axes(node: Any) -> bool:
    """Whether this is the shape of one array. A named tuple is a pytree, even of whole numbers."""
    if not isinstance(node, Sequence) or hasattr(node, "_fields"):
        return False
    return all(axis is None or np.isscalar(axis) or _is_number(axis) for axis in node)


def _is_number(value: Any) -> bool:
    return isinstance(value, np.ndarray | jax.Array) and not value.ndim


def _axes(leaf: Any, name: str) -> tuple[int, ...]:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        leaf = leaf.shape
    axes = leaf if isinstance(leaf, Sequence) else (leaf,)
    return tuple(whole_number(axis, f"Each axis of {name}", 1) for axis in axes)
