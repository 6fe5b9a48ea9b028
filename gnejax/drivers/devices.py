"""Run a batch on this machine, in chunks of one size so that each stage compiles once.

Under `vmap` every lane waits for the slowest and both sides of a branch run. So chunks are small
on a CPU, where they then also fit the cache, and a later stage sees only the lanes that need it.
Several devices each take a share of every chunk; on one CPU device, threads take whole chunks.
"""

import concurrent.futures
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gnejax.drivers import memory
from gnejax.drivers.lanes import Job, Lanes, Store, lane_data, take
from gnejax.drivers.starts import random_start
from gnejax.optimality.solution import Solution

_CPU_LANES, _CPU_VARIABLES = 128, 2**13  # The most in one chunk, per device
_WIDE_LANES, _WIDE_VARIABLES = 2**14, 2**20  # The same on an accelerator
_HOST_LANES = 1024  # In one stacked LP
_LATER_SHARE = 4  # Later stages see few lanes, so their chunks are this much smaller.
_BLOCK_CHUNKS, _BLOCK_BYTES = 32, 2**26  # The most that is held between two stages

_compiling = threading.Lock()


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Runner:
    """Solves a job's lanes, a block of chunks at a time.

    Attributes:
        chunk: The lanes in one call of the main program, over all devices.
        block: The most lanes that `solve` should be given at once.
    """

    def __init__(self, job: Job, threads: int) -> None:
        self._job = job
        on_host = getattr(job.plan.methods[0], "direction", None) == "lp"
        self._devices = tuple(jax.local_devices()[: 1 if on_host else job.count])
        on_cpu = self._devices[0].platform == "cpu"
        self._threads = threads if on_cpu and len(self._devices) == 1 and not on_host else 1
        each = self._lanes_per_device(on_cpu, on_host)
        self.chunk = each * len(self._devices)
        self._later_chunk = max(each // _LATER_SHARE, 1) * len(self._devices)
        chunks = min(_BLOCK_CHUNKS * self._threads, _BLOCK_BYTES // (job.lane_bytes * self.chunk))
        self.block = self.chunk * max(chunks, self._threads)

    def _lanes_per_device(self, on_cpu: bool, on_host: bool) -> int:
        job, devices = self._job, len(self._devices)
        if job.chunk_size is not None:
            return -(-min(job.chunk_size, job.count) // devices)
        lanes, variables = (
            (_CPU_LANES, _CPU_VARIABLES) if on_cpu else (_WIDE_LANES, _WIDE_VARIABLES)
        )
        if on_host:
            lanes, variables = _HOST_LANES, _WIDE_VARIABLES
        most = max(
            min(lanes, variables // job.model.layout.size, _BLOCK_BYTES // job.lane_bytes), 1
        )
        if on_host:  # Padding would cost LPs, so the chunks divide the batch evenly.
            return -(-job.count // -(-job.count // most))
        # Powers of two, so that batches of nearly the same size share their programs.
        share = -(-job.count // devices)
        return min(1 << (most.bit_length() - 1), 1 << (share - 1).bit_length())

    def solve(self, lanes: Lanes, advance: Callable[[int], None] = lambda _: None) -> Solution:
        """Take the lanes through every stage. `advance` is told how many have just finished."""
        job, plan = self._job, self._job.plan
        count = len(lanes.number)
        everyone = np.arange(count)

        x0 = lanes.x0
        if job.key is not None:
            starts = Store(count)
            draw = functools.partial(random_start, job.model)
            for part, drawn in self._map("draw", draw, lanes, lanes.number, everyone, job.key):
                starts.put(part, drawn)
            x0 = starts.tree

        outcomes, waiting = Store(count), count
        for part, outcome in self._map((plan, "first"), plan.first, lanes, x0, everyone):
            outcomes.put(part, outcome)
            unfinished = np.zeros(len(part), bool)
            for stage in plan.later:
                unfinished |= np.asarray(stage.needed(outcome))
            finished = len(part) - int(unfinished.sum())
            waiting -= finished
            advance(finished)

        for index, stage in enumerate(plan.later):
            needy = np.flatnonzero(stage.needed(outcomes.tree))
            for part, outcome in self._map(
                (plan, index), stage.run, lanes, outcomes.tree, needy, size=self._later_chunk
            ):
                outcomes.put(part, outcome)

        solutions = Store(count)
        for part, found in self._map((plan, "report"), plan.report, lanes, outcomes.tree, everyone):
            solutions.put(part, found)
        advance(waiting)
        return solutions.tree

    def _map(
        self,
        name: Any,
        function: Callable[..., Any],
        lanes: Lanes,
        inputs: Any,
        chosen: np.ndarray,
        *constants: Any,
        size: int | None = None,
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Yield each chunk of the `chosen` lanes with its `function(data, *constants, input)`."""
        size = size or self.chunk
        parts = [chosen[first : first + size] for first in range(0, len(chosen), size)]
        if not parts:
            return
        shared, x64 = (self._job.data, constants), jax.config.jax_enable_x64

        def gather(part: np.ndarray) -> Any:
            # A copy of a real lane is padding that adds no iterations.
            return take((lanes.number, lanes.data, inputs), part.take(range(size), mode="clip"))

        program = self._program(name, function, shared, gather(parts[0]))

        def run(part: np.ndarray) -> tuple[np.ndarray, Any]:
            with jax.enable_x64(x64):  # The setting may be local to the caller's thread.
                result = program(shared, gather(part))
                return part, jax.tree.map(lambda leaf: np.asarray(leaf)[: len(part)], result)

        if min(self._threads, len(parts)) == 1:
            yield from map(run, parts)
        else:
            with concurrent.futures.ThreadPoolExecutor(self._threads) as pool:
                yield from pool.map(run, parts)

    def _program(self, name: Any, function: Callable[..., Any], shared: Any, chunk: Any) -> Any:
        size = len(chunk[0])
        key = ("batch", name, size, jax.tree.structure(chunk), self._devices)
        programs = self._job.model.programs
        with _compiling:
            if key not in programs:
                programs[key] = _over_lanes(function, self._devices).lower(shared, chunk).compile()
        if (usage := programs[key].memory_analysis()) is not None:
            copies = self._threads * len(self._devices)
            limit = (self._devices[0].memory_stats() or {}).get("bytes_limit")
            memory.require(
                copies * (usage.temp_size_in_bytes + usage.output_size_in_bytes),
                f"Solving {size:,} lanes at a time",
                "Lower chunk_size, or use a method that needs no matrices, such as EGNE.",
                limit and limit * len(self._devices),
            )
        return programs[key]


def _over_lanes(function: Callable[..., Any], devices: tuple[Any, ...]) -> Any:
    def lane(shared: Any, own: Any) -> Any:
        (data, constants), (_, leaves, value) = shared, own
        return function(lane_data(data, leaves), *constants, value)

    mapped = jax.vmap(lane, in_axes=(None, 0))
    if len(devices) == 1:
        return jax.jit(mapped)
    # With shard_map each device runs its own loop, and waits for no other between iterations.
    mesh, split = Mesh(np.array(devices), ("lanes",)), PartitionSpec("lanes")
    specs = (PartitionSpec(), split)
    return jax.jit(
        jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False),
        in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs),
    )
