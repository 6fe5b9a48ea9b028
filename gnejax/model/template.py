"""Separate the numbers in a game's `params` from the rest.

The solvers see only numbers. A leaf that is not one, such as a module's activation function, is
*fixed*: it shapes the trace, and is None from then on. A random key travels as its raw data.
"""

import contextlib
import dataclasses
import numbers
import pickle
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from gnejax.model.trees import Skeleton


class Template(Skeleton):
    """What the default `params` hold besides numbers."""

    def __init__(self, params: Any, also_fixed: Collection[int] = ()) -> None:
        """`also_fixed` numbers further leaves to fix."""
        leaves, structure = jax.tree.flatten(params)
        super().__init__(structure)
        if leaves and leaves[0] is params and not _is_numeric(params):
            raise ValueError(
                f"params is not an array of real numbers, nor a pytree of them: it is a "
                f"{type(params).__name__}. Use a dict, or register the class with JAX."
            )
        self._fixed = {
            i: leaf for i, leaf in enumerate(leaves) if i in also_fixed or not _is_numeric(leaf)
        }
        self._keys = {i: jax.random.key_impl(k) for i, k in enumerate(leaves) if is_key(k)}

    def strip(self, index: int, leaf: Any, name: str) -> Any:
        """The numbers of the leaf with this index, or None."""
        if index in self._fixed:
            if leaf is not None and not _same(self._fixed[index], leaf):
                raise ValueError(
                    f"{name} was fixed at {self._fixed[index]!r} when the game was built, since "
                    "the functions use it as a Python value. To change it, build a new Game."
                )
            return None
        if not is_key(leaf):
            return leaf
        if (kind := jax.random.key_impl(leaf)) != self._keys.get(index, kind):
            raise ValueError(f"{name} is a {kind} key, but the game's is {self._keys[index]}.")
        return jax.random.key_data(leaf)

    def restore(self, values: Any) -> Any:
        """`params` as the user wrote them, with these numbers."""
        if not (self._fixed or self._keys):
            return values
        leaves = self.structure.flatten_up_to(values)
        for i, kind in self._keys.items():
            leaves[i] = jax.random.wrap_key_data(leaves[i], impl=kind)
        return self.structure.unflatten(self._fixed.get(i, leaf) for i, leaf in enumerate(leaves))

    def portable(self, params: Any) -> Any:
        """The same `params`, with a stand-in for each fixed leaf that cannot be pickled."""
        if not self._fixed:
            return params
        leaves = enumerate(self.structure.flatten_up_to(params))
        return self.structure.unflatten(_portable(a) if i in self._fixed else a for i, a in leaves)

    def __getstate__(self) -> dict[str, Any]:
        fixed = {i: _portable(leaf) for i, leaf in self._fixed.items()}
        return {**super().__getstate__(), "_fixed": fixed, "_keys": self._keys}


def is_key(leaf: Any) -> bool:
    """Whether this is an array of typed random keys."""
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, str | bytes):
        return False
    return isinstance(leaf, numbers.Number | range | jax.Array) or hasattr(type(leaf), "__array__")


@dataclasses.dataclass(frozen=True)
class _LeftBehind:
    """A fixed leaf that did not survive pickling. The traced functions no longer need it."""

    name: str

    @classmethod
    def of(cls, leaf: Any) -> "_LeftBehind":
        return cls(getattr(leaf, "__qualname__", type(leaf).__qualname__))


def _portable(leaf: Any) -> Any:
    with contextlib.suppress(Exception):  # Pickle raises whatever the object's own code does.
        if _same(leaf, pickle.loads(pickle.dumps(leaf))):
            return leaf
    return _LeftBehind.of(leaf)


def _same(fixed: Any, given: Any) -> bool:
    if isinstance(fixed, _LeftBehind):
        return fixed in (given, _LeftBehind.of(given))
    if isinstance(given, jax.core.Tracer):
        return False
    return fixed is given or (not np.ndim(equal := fixed == given) and bool(equal))
