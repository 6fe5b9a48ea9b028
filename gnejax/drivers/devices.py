"""Run a batch on this machine, in chunks of one size so that each stage compiles once.

A later stage is compiled only if some lane needs it, and sees only those lanes. Several devices
each take a share of every chunk; on one CPU device, threads take whole chunks.
"""

import concurrent.futures
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from gnejax import memory
from gnejax.drivers.lanes import Job, Lanes, Store, lane_data
from gnejax.drivers.programs import Compiler, Program
from gnejax.drivers.settings import Settings
from gnejax.optimality.solution import Solution
from gnejax.solving.starts import random_start

# The most lanes and variables in one chunk, per device. _HOST is for one stacked LP.
_CPU, _ACCELERATOR, _HOST = (256, 2**14), (2**14, 2**20), (1024, 2**20)
_LATER_SHARE = 4  # Later stages see few lanes, so fewer of them run in step.
_BLOCK_CHUNKS, _BLOCK_BYTES = 16, 2**26  # The most that is held between two stages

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
        self._job, self._settings = job, Settings.current()
        on_host = any(getattr(method, "direction", None) == "lp" for method in job.plan.methods)
        self._devices = self._settings.devices()[: 1 if on_host else None]
        on_cpu, devices = self._devices[0].platform == "cpu", len(self._devices)
        self._threads = threads if on_cpu and devices == 1 else 1

        if job.chunk_size is not None:
            most = _ceil(min(job.chunk_size, _power_of_two(job.count)), devices)
        else:
            lanes, variables = _HOST if on_host else _CPU if on_cpu else _ACCELERATOR
            fitting = min(variables // job.model.layout.size, _BLOCK_BYTES // job.lane_bytes)
            most = max(min(lanes, fitting), 1)
        # In step, padding costs as much as a lane. Host calls are dear enough to divide the batch
        # evenly; otherwise batches of nearly the same size share a program.
        needed = _ceil(job.count, _ceil(job.count, most))
        self._in_turn = most
        self._in_step = needed if on_host else min(most, _power_of_two(_ceil(job.count, devices)))
        self.chunk = self._in_step * devices
        chunks = min(_BLOCK_CHUNKS * self._threads, _BLOCK_BYTES // (job.lane_bytes * self.chunk))
        self.block = self.chunk * max(chunks, self._threads)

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
            finished = len(part) - int(np.sum(plan.is_unfinished(outcome)))
            waiting -= finished
            advance(finished)

        while np.any(plan.is_unfinished(outcomes.tree)):
            for name, needed, run in plan.later:
                needy = np.flatnonzero(needed(outcomes.tree))
                for part, outcome in self._map(
                    (plan, name), run, lanes, outcomes.tree, needy, few=True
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
        few: bool = False,
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Yield each chunk of the `chosen` lanes with its `function(data, *constants, input)`."""
        if not len(chosen):
            return
        shared, own = (self._job.data, constants), (lanes.data, inputs)
        program = self._program(name, function, shared, own, few)
        threads = min(self._threads, len(chosen)) if program.in_turn else 1
        self._require_memory(program, threads)
        size = min(program.size, _ceil(len(chosen), threads))
        parts = [chosen[first : first + size] for first in range(0, len(chosen), size)]

        def run(part: np.ndarray) -> tuple[np.ndarray, Any]:
            with self._settings.applied():
                return part, program(shared, own, part)

        if threads == 1:
            yield from map(run, parts)
        else:
            with concurrent.futures.ThreadPoolExecutor(threads) as pool:
                yield from pool.map(run, parts)

    def _program(
        self, name: Any, function: Callable[..., Any], shared: Any, own: Any, few: bool
    ) -> Program:
        def lane(shared: Any, own: Any) -> Any:
            (data, constants), (leaves, value) = shared, own
            return function(lane_data(data, leaves), *constants, value)

        key = ("batch", name, jax.tree.structure(own), self._devices, self._settings.arithmetic)
        programs = self._job.model.programs
        with _compiling:
            if key not in programs:
                programs[key] = Compiler(lane, shared, own, self._devices)
            in_step = _ceil(self._in_step, _LATER_SHARE) if few else self._in_step
            return programs[key].program(self._in_turn, in_step)

    def _require_memory(self, program: Program, threads: int) -> None:
        limit = (program.devices[0].memory_stats() or {}).get("bytes_limit")
        memory.require(
            program.working_bytes * (1 if limit else threads * len(program.devices)),
            f"Solving {program.size:,} lanes at a time",
            "Lower chunk_size, or use a method that needs no matrices, such as EGNE.",
            limit,
        )


def _ceil(top: int, bottom: int) -> int:
    return -(-top // bottom)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
