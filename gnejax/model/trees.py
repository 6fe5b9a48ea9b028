"""The structure of a pytree, in a form that survives pickling."""

import functools
from typing import Any

import jax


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
