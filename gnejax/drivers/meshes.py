"""Trace a solve whose arguments are spread over a mesh of the user's.

On a mesh, JAX's types say how each value is spread, and a loop's carry must keep its type. The
solver's loops start from constants, so they are traced where those types do not apply.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec

from gnejax.graphs.graph import record
from gnejax.graphs.replay import replay, varying_axes


def on_any_mesh(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, also under `shard_map`, or `vmap` over an explicitly sharded axis."""
    leaves = jax.tree.leaves(arguments)
    if varying_axes(leaves):
        structures = []

        def flat(*arguments: Any) -> list[Any]:
            results, structure = jax.tree.flatten(function(*arguments))
            structures.append(structure)
            return results

        specs = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
        graph, tracers = record(flat, *specs)
        return jax.tree.unflatten(structures[0], replay(graph, *tracers, *leaves))
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in leaves]
    for mesh in (jax.sharding.get_abstract_mesh(), *meshes):
        if mesh.explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arguments)
    return function(*arguments)
