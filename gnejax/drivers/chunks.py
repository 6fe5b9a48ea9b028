"""Run a function of one lane over many, in chunks of one size so that it compiles once.

Several devices each take a share of every chunk; on one CPU device, threads take whole chunks. If
NumPy would finish the lanes before XLA finished compiling, it runs them instead.
"""

import concurrent.futures
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from gnejax import memory
from gnejax.drivers.lanes import Job, Lanes, lane_data
from gnejax.execution.choice import choice_on
from gnejax.execution.lanewise import Chunk, Lanewise, Widths
from gnejax.execution.settings import Settings

# The most lanes and variables in one chunk, per device. _HOST is for one stacked LP.
_CPU, _ACCELERATOR, _HOST = (1024, 2**15), (2**14, 2**20), (1024, 2**20)
_CPU_WIDTH = 256  # Lanes in step. More would leave the cache.
_LATER_SHARE = 4  # Later stages see few lanes, so fewer of them run in step.

THIN = 0.5  # A chunk pauses when this share of its lanes still run. Pausing sooner gains little.
NARROWING = 4  # From one width to the next: what is left of a chunk then fills two.
NARROWEST = 4  # Lanes on a device

MOST_BYTES = 2**26
"""Of the solutions of the lanes that are held between two stages."""

compiling = threading.Lock()


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


class Chunks:
    """How a job is cut up, and where the pieces run.

    Attributes:
        width: The lanes that run in step on one device.
        regroups: Whether it pays to pause the lanes and pool those that still run.
    """

    def __init__(self, job: Job, threads: int) -> None:
        self._job, self._settings = job, Settings.current()
        on_host = any(getattr(method, "direction", None) == "lp" for method in job.plan.methods)
        self.devices = self._settings.devices()[: 1 if on_host else None]
        on_cpu, devices = not is_accelerator(self.devices[0]), len(self.devices)
        self.threads = threads if on_cpu and devices == 1 else 1

        if job.chunk_size is not None:
            most = ceil_divide(min(job.chunk_size, _power_of_two(job.count)), devices)
        else:
            lanes, variables = _HOST if on_host else _CPU if on_cpu else _ACCELERATOR
            fitting = min(variables // job.model.layout.size, MOST_BYTES // job.lane_bytes)
            most = max(min(lanes, fitting), 1)
        # In step, padding costs as much as a lane. Host calls are dear enough to divide the batch
        # evenly; otherwise batches of nearly the same size share a program.
        needed = ceil_divide(job.count, ceil_divide(job.count, most))
        self._in_turn = most if on_cpu and not on_host else 0
        rounded = (_power_of_two if on_cpu else _round_up)(ceil_divide(job.count, devices))
        widest = min(most, _CPU_WIDTH) if on_cpu and job.chunk_size is None else most
        self.width = needed if on_host else min(widest, rounded)
        self._compiles = choice_on(on_cpu)
        self.regroups = bool(self._compiles) and not (on_cpu or on_host or job.plan.history)

    def later_width(self, count: int) -> int:
        """For the lanes that are left. With regrouping, the widest that they do not leave thin."""
        if not self.regroups:
            return ceil_divide(self.width, _LATER_SHARE)
        width = self.width
        while count <= THIN * width * len(self.devices) and width >= NARROWING * NARROWEST:
            width //= NARROWING
        return width

    def map(
        self,
        name: Hashable,
        function: Callable[..., Any],
        lanes: Lanes,
        inputs: Any,
        chosen: np.ndarray,
        *constants: Any,
        width: int | None = None,
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Yield each chunk of the `chosen` lanes with its `function(data, *constants, input)`."""
        shared, own = (self._job.data, constants), (lanes.data, inputs)
        lanewise = self._lanewise(name, function, shared, own)
        widths = Widths(self._in_turn, width or self.width)
        if not self._compiles:
            blocks = self._job.count / len(lanes.number)
            for part, results in lanewise.on_numpy(widths, shared, own, chosen, blocks):
                yield part, results
                chosen = chosen[len(part) :]
        if len(chosen):
            with compiling:
                program = lanewise.compiled(widths)
            yield from self._run(program, shared, own, chosen)

    def _run(
        self, program: Chunk, shared: Any, own: Any, chosen: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Any]]:
        threads = min(self.threads, len(chosen)) if program.in_turn else 1
        self._require_memory(program, threads)
        size = program.size
        if program.in_turn:  # Equal parts, and as many for each thread
            size = ceil_divide(len(chosen), threads * ceil_divide(len(chosen), threads * size))
        parts = [chosen[first : first + size] for first in range(0, len(chosen), size)]

        def run(part: np.ndarray) -> tuple[np.ndarray, Any]:
            with self._settings.applied():
                return part, program(shared, own, part)

        if threads == 1:
            yield from map(run, parts)
        else:
            with concurrent.futures.ThreadPoolExecutor(threads) as pool:
                yield from pool.map(run, parts)

    def _lanewise(
        self, name: Hashable, function: Callable[..., Any], shared: Any, own: Any
    ) -> Lanewise:
        def lane(shared: Any, own: Any) -> Any:
            (data, constants), (leaves, value) = shared, own
            return function(lane_data(data, leaves), *constants, value)

        cache, structure = self._job.plan.judged.cache, jax.tree.structure((shared, own))
        return cache.get(
            (Lanewise, name, structure, self.devices, self._settings.arithmetic),
            lambda: Lanewise(lane, shared, own, self.devices, cache.interpreter),
        )

    def _require_memory(self, program: Chunk, threads: int) -> None:
        limit = (program.devices[0].memory_stats() or {}).get("bytes_limit")
        memory.require(
            program.working_bytes * (1 if limit else threads * len(program.devices)),
            f"Solving {program.size:,} lanes at a time",
            "Lower chunk_size, or use a method that needs no matrices, such as EGNE.",
            limit,
        )


def ceil_divide(top: int, bottom: int) -> int:
    return -(-top // bottom)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _round_up(least: int) -> int:
    """To four binary digits, which pads by an eighth at most."""
    unit = max(_power_of_two(least) // 16, 1)
    return ceil_divide(least, unit) * unit
