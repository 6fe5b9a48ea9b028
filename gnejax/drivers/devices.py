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
from jax import Array

from gnejax import memory
from gnejax.drivers.lanes import Job, Lanes, Store, lane_data, take
from gnejax.drivers.programs import LANES, Compiler, Program
from gnejax.drivers.regrouping import regroup, width_for
from gnejax.drivers.settings import Settings
from gnejax.drivers.single import Single
from gnejax.linalg.pivoting import Tableau
from gnejax.model.problem import Data
from gnejax.optimality.solution import Outcome, Solution, arrange
from gnejax.solving.loop import State
from gnejax.solving.plan import Begun
from gnejax.solving.starts import random_start
from gnejax.solving.warm import Start

# The most lanes and variables in one chunk, per device. _HOST is for one stacked LP.
_CPU, _ACCELERATOR, _HOST = (256, 2**14), (2**14, 2**20), (1024, 2**20)
_LATER_SHARE = 4  # Later stages see few lanes, so fewer of them run in step.
_BLOCK_CHUNKS, _BLOCK_BYTES = 16, 2**26  # The most that is held between two stages

_compiling = threading.Lock()


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_accelerator(device: Any) -> bool:
    return device.platform != "cpu"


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
        on_cpu, devices = not is_accelerator(self._devices[0]), len(self._devices)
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
        self._in_turn = most if on_cpu else 0
        rounded = (_power_of_two if on_cpu else _round_up)(_ceil(job.count, devices))
        self._in_step = needed if on_host else min(most, rounded)
        self._regroups = not (on_cpu or on_host or job.plan.history)
        self.chunk = self._in_step * devices
        chunks = min(_BLOCK_CHUNKS * self._threads, _BLOCK_BYTES // (job.lane_bytes * self.chunk))
        self.block = self.chunk * max(chunks, self._threads)

    def solve(self, lanes: Lanes, advance: Callable[[int], None] = lambda _: None) -> Solution:
        """Take the lanes through every stage. `advance` is told how many have just finished."""
        count = len(lanes.number)
        solutions = Store.of(count, self._directly(lanes))
        if solutions.tree is None:
            solutions = self._iterate(lanes, advance)
        else:
            rest = np.flatnonzero(~solutions.tree.converged)
            advance(count - len(rest))
            if len(rest):
                solutions.put(rest, self._iterate(take(lanes, rest), advance).tree)
        return arrange(self._job.plan.judged, solutions.tree)

    def _directly(self, lanes: Lanes) -> Iterator[tuple[np.ndarray, Solution]]:
        """Try the direct solve, if there is one. Lanes with the same matrices share a tableau."""
        plan, shared = self._job.plan, self._job.data
        if (direct := plan.direct) is None:
            return
        tableau = None
        if all(lanes.data[leaf] is None for leaf in direct.reads(shared)):
            with _compiling:
                tableau = jax.device_get(Single(plan, shared, None).tableau())
            if tableau is None:
                return

        def attempt(data: Data, tableau: Tableau | None, x0: Start) -> Solution:
            tableau = direct.tabulate(data) if tableau is None else tableau
            return plan.flat_report(data, plan.attempt(data, tableau, x0))

        everyone = np.arange(len(lanes.number))
        yield from self._map((plan, "direct"), attempt, lanes, lanes.x0, everyone, tableau)

    def _iterate(self, lanes: Lanes, advance: Callable[[int], None]) -> Store:
        job, plan = self._job, self._job.plan
        count = len(lanes.number)
        everyone = np.arange(count)

        x0 = lanes.x0
        if job.key is not None:
            draw = functools.partial(random_start, job.model)
            x0 = Store.of(
                count, self._map("draw", draw, lanes, lanes.number, everyone, job.key)
            ).tree

        outcomes, waiting = Store(count), count
        if self._regroups:
            firsts = self._first_regrouped(lanes, x0)
        else:
            firsts = self._map((plan, "first"), plan.first, lanes, x0, everyone)
        for part, outcome in firsts:
            outcomes.put(part, outcome)
            finished = len(part) - int(np.sum(plan.is_unfinished(outcome)))
            waiting -= finished
            advance(finished)

        while np.any(plan.is_unfinished(outcomes.tree)):
            for name, needed, run in plan.later:
                needy = np.flatnonzero(needed(outcomes.tree))
                few = _ceil(self._in_step, _LATER_SHARE)
                if self._regroups:
                    few = width_for(len(needy), self._in_step, len(self._devices))
                for part, outcome in self._map(
                    (plan, name), run, lanes, outcomes.tree, needy, in_step=few
                ):
                    outcomes.put(part, outcome)

        reports = self._map((plan, "report"), plan.flat_report, lanes, outcomes.tree, everyone)
        solutions = Store.of(count, reports)
        advance(waiting)
        return solutions

    def _first_regrouped(self, lanes: Lanes, x0: Start) -> Iterator[tuple[np.ndarray, Outcome]]:
        """As `Plan.first`. A chunk pauses once it has thinned out, and the rest are pooled."""
        plan, count = self._job.plan, len(lanes.number)
        main, everyone = plan.main, np.arange(count)

        def open_(data: Data, x0: Start) -> tuple[Begun, State]:
            return (begun := plan.begin(data, x0)), main.open(data, begun)

        def advance(data: Data, pause: Array, state: State) -> State:
            def crowded(now: State, _: Array) -> Array:
                return jax.lax.psum(now.running.astype(np.int32), LANES) > pause

            return main.loop.advance(main.loop.problem(data), state, crowded)

        def close(data: Data, opened: tuple[Begun, State]) -> Outcome:
            return main.close(data, *opened)

        opened = Store.of(count, self._map((plan, "open"), open_, lanes, x0, everyone))
        states = Store(count, opened.tree[1])
        while group := regroup(states.tree.running, self._in_step, len(self._devices)):
            for part, state in self._map(
                (plan, "advance"),
                advance,
                lanes,
                states.tree,
                group.lanes,
                group.pause,
                in_step=group.width,
            ):
                states.put(part, state)
        return self._map((plan, "close"), close, lanes, opened.tree, everyone)

    def _map(
        self,
        name: Any,
        function: Callable[..., Any],
        lanes: Lanes,
        inputs: Any,
        chosen: np.ndarray,
        *constants: Any,
        in_step: int | None = None,
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Yield each chunk of the `chosen` lanes with its `function(data, *constants, input)`."""
        if not len(chosen):
            return
        shared, own = (self._job.data, constants), (lanes.data, inputs)
        program = self._program(name, function, shared, own, in_step or self._in_step)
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
        self, name: Any, function: Callable[..., Any], shared: Any, own: Any, in_step: int
    ) -> Program:
        def lane(shared: Any, own: Any) -> Any:
            (data, constants), (leaves, value) = shared, own
            return function(lane_data(data, leaves), *constants, value)

        key = ("batch", name, jax.tree.structure(own), self._devices, self._settings.arithmetic)
        programs = self._job.model.programs
        with _compiling:
            if key not in programs:
                programs[key] = Compiler(lane, shared, own, self._devices)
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


def _round_up(least: int) -> int:
    """To four binary digits, which pads by an eighth at most."""
    unit = max(_power_of_two(least) // 16, 1)
    return _ceil(least, unit) * unit
