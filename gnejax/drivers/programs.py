"""Compile a function of one lane into a program for a chunk of lanes, in one of two ways.

*In turn.* On a CPU the loop over lanes is compiled as one kernel. A lane then takes only its own
branches and iterations, and gives the same bits in any chunk.

*In step.* `vmap` serves accelerators, and whatever a kernel cannot hold, such as LAPACK and host
calls. Every lane then waits for the slowest.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gnejax.drivers.lanes import as_index
from gnejax.execution.kernels import as_kernel, fits_kernel, try_compile
from gnejax.execution.promotion import with_usual_promotion
from gnejax.execution.rewriting.program import for_kernel

# A game's own functions may make batched LAPACK calls, which can hang when several run at once
# (see `linalg/factorisations.py`). So programs that are not kernels run one at a time.
_library_call = threading.Lock()

LANES = "in step"
"""The name of the axis along which the lanes of one device run in step."""


class Program(NamedTuple):
    """A compiled `(shared, (live, own))`, where `live` and `own` have `size` lanes."""

    compiled: Any
    size: int
    devices: tuple[Any, ...]
    in_turn: bool  # If so, lanes that are not live cost nothing, and threads may share the program.
    working_bytes: int  # On each device

    def __call__(self, shared: Any, own: Any, part: np.ndarray) -> Any:
        """The results, in NumPy, for the lanes `part` of `own`."""
        exclusive = not self.in_turn and self.devices[0].platform == "cpu"
        # Lanes are dealt out like cards, so that a short chunk still keeps every device busy.
        dealt = np.arange(self.size).reshape(-1, len(self.devices)).T.ravel()
        places = as_index(np.argsort(dealt)[: len(part)])
        # A copy of the last lane is padding that adds no iterations.
        padded = as_index(part.take(dealt, mode="clip"))
        chunk = jax.tree.map(lambda leaf: leaf[padded], own)
        with _library_call if exclusive else contextlib.nullcontext():
            results = self.compiled(shared, (dealt < len(part), chunk))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[places], results)


class Compiler:
    """The programs of one `lane(shared, own)`, each made when first asked for."""

    def __init__(
        self, lane: Callable[[Any, Any], Any], shared: Any, own: Any, devices: tuple[Any, ...]
    ) -> None:
        self._lane, self._devices = jax.jit(with_usual_promotion(lane)), devices
        self._shared = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), shared)
        self._own = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), own)
        self._programs: dict[tuple[bool, int], Program] = {}
        self._fits_kernel = devices[0].platform == "cpu"

    def program(self, in_turn: int, in_step: int) -> Program:
        """A kernel for `in_turn` lanes per device if there can be one, or else `in_step` lanes."""
        self._fits_kernel &= in_turn > 0
        if self._fits_kernel and (True, in_turn) not in self._programs:
            kernel = as_kernel(for_kernel(self._in_turn))
            lowered = self._lower(kernel, in_turn, self._devices)
            compiled = try_compile(lowered) if fits_kernel(lowered) else None
            self._fits_kernel = compiled is not None
            if self._fits_kernel:
                self._programs[True, in_turn] = _program(compiled, in_turn, self._devices, True)
        if self._fits_kernel:
            return self._programs[True, in_turn]
        if (False, in_step) not in self._programs:
            # CPU devices share one pool, so they too could not all call LAPACK at once.
            devices = self._devices[:1] if self._devices[0].platform == "cpu" else self._devices
            compiled = self._lower(self._in_step, in_step, devices).compile()
            self._programs[False, in_step] = _program(compiled, in_step, devices, False)
        return self._programs[False, in_step]

    def _in_step(self, shared: Any, chunk: Any) -> Any:
        return jax.vmap(lambda _, own: self._lane(shared, own), axis_name=LANES)(*chunk)

    def _in_turn(self, shared: Any, chunk: Any) -> Any:
        def blank(*_: Any) -> Any:
            return jax.tree.map(jnp.zeros_like, self._lane.eval_shape(self._shared, self._own))

        return jax.lax.map(lambda c: jax.lax.cond(c[0], self._lane, blank, shared, c[1]), chunk)

    def _lower(self, mapped: Callable[..., Any], each: int, devices: tuple[Any, ...]) -> Any:
        chunk = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((each * len(devices), *a.shape), a.dtype),
            (jax.ShapeDtypeStruct((), bool), self._own),
        )
        if len(devices) == 1:
            return jax.jit(mapped).lower(self._shared, chunk)
        # With shard_map each device runs its own loop, and waits for no other between iterations.
        mesh, split = Mesh(np.array(devices), ("lanes",)), PartitionSpec("lanes")
        specs = (PartitionSpec(), split)
        sharded = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        shardings = tuple(map(functools.partial(NamedSharding, mesh), specs))
        return jax.jit(sharded, in_shardings=shardings).lower(self._shared, chunk)


def _program(compiled: Any, each: int, devices: tuple[Any, ...], in_turn: bool) -> Program:
    usage = compiled.memory_analysis()
    working = 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes
    return Program(compiled, each * len(devices), devices, in_turn, working)
