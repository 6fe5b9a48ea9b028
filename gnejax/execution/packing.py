"""Hand a pytree from one program to the next as a few arrays.

A call takes some microseconds for each array that it returns, and a loop's state has dozens.
"""

import dataclasses
import math
from typing import Any

import jax
from jax import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """The leaves of a pytree, joined into one vector for each type."""

    vectors: dict[str, Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    leaves: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        parts: dict[str, list[Array]] = {}
        for leaf in leaves:
            parts.setdefault(leaf.dtype.name, []).append(jax.lax.reshape(leaf, (leaf.size,)))
        vectors = {kind: jax.lax.concatenate(each, 0) for kind, each in parts.items()}
        return cls(vectors, structure, tuple((leaf.dtype.name, leaf.shape) for leaf in leaves))

    def unpack(self) -> Any:
        starts, leaves = dict.fromkeys(self.vectors, 0), []
        for kind, shape in self.leaves:
            start, starts[kind] = starts[kind], starts[kind] + math.prod(shape)
            leaves.append(self.vectors[kind][start : starts[kind]].reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)
