"""What JAX lacks for pytrees: a selection between two, and a structure that survives pickling."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def choose(condition: Array, yes: Any, no: Any) -> Any:
    """`where` on two pytrees. A leaf that they share costs nothing to trace or to compile."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


class Skeleton:
    """A `PyTreeDef` may hold sentinels, as equinox's do, which are others once it is unpickled.

    Attributes:
        places: The pytree, with each leaf's number in its place.
    """

    def __init__(self, structure: Any) -> None:
        self.places = structure.unflatten(range(structure.num_leaves))

    @functools.cached_property
    def structure(self) -> Any:
        return jax.tree.structure(self.places)

    def __getstate__(self) -> dict[str, Any]:
        return {"places": self.places}
