"""Run the stages of a batch on this machine. Each sees only the lanes that are due for it."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from gnejax.drivers.chunks import MOST_BYTES, Chunks, compiling
from gnejax.drivers.lanes import Job, Lanes, Store
from gnejax.drivers.regrouping import regrouped
from gnejax.drivers.sequencer import run_stages
from gnejax.drivers.single import Single
from gnejax.linalg.pivoting import Tableau
from gnejax.model.problem import Data
from gnejax.model.sparse import is_sparse
from gnejax.optimality.solution import Solution, arrange
from gnejax.solving.loop import Descent
from gnejax.solving.plan import Conclusion, Plan
from gnejax.solving.starts import random_start
from gnejax.solving.traced import main_loop_stages
from gnejax.solving.warm import Start

_BLOCK_CHUNKS = 16  # For each thread: enough to even out their loads

Parts = Iterator[tuple[np.ndarray, Conclusion]]


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Machine:
    """Solves a job's lanes, a block of chunks at a time.

    Attributes:
        chunk: The lanes in one call of the main program, over all devices.
        block: The most lanes that `solve` should be given at once.
    """

    def __init__(self, job: Job, threads: int) -> None:
        self._job, self._chunks = job, Chunks(job, threads)
        self.chunk, threads = self._chunks.width * len(self._chunks.devices), self._chunks.threads
        fitting = MOST_BYTES // (job.lane_bytes * self.chunk)
        self.block = self.chunk * max(min(_BLOCK_CHUNKS * threads, fitting), threads)

    def solve(self, lanes: Lanes, advance: Callable[[int], None] = lambda _: None) -> Solution:
        """Take the lanes through every stage. `advance` is told how many have just finished."""
        block = _Block(self._job, self._chunks, lanes, advance)
        run_stages(self._job.plan, block, len(lanes.number))
        return arrange(self._job.plan.judged, block.last.tree.solution)


class _Block:
    """Some lanes on their way through the stages. `last` holds each one's last conclusion."""

    def __init__(
        self, job: Job, chunks: Chunks, lanes: Lanes, advance: Callable[[int], None]
    ) -> None:
        self._job, self._plan, self._chunks = job, job.plan, chunks
        self._lanes, self._advance = lanes, advance
        self.last = Store(len(lanes.number))

    def run(self, number: int, chosen: np.ndarray) -> np.ndarray:
        plan = self._plan
        if number < plan.main_number:
            shares_matrices, tableau = self._shared_tableau()
            if shares_matrices and tableau is None:
                return np.array(plan.main_number)
            parts = self._attempt(tableau, chosen)
        elif number == plan.main_number:
            parts = self._iterate(number, self._starts(chosen), chosen)
        else:
            parts = self._iterate(number, self.last.tree.for_later, chosen)
        for part, found in parts:
            self.last.put(part, found)
            self._advance(int(np.sum(found.due == len(plan.stages))))
        return self.last.tree.due[chosen]

    def _shared_tableau(self) -> tuple[bool, Tableau | None]:
        """Whether all lanes have the same matrices, and their tableau if it is of any use."""
        plan, shared = self._plan, self._job.data
        assert plan.direct is not None
        if any(self._lanes.data[leaf] is not None for leaf in plan.direct.reads(shared)):
            return False, None
        with compiling:
            return True, jax.device_get(Single(plan, shared, None).tableau())

    def _attempt(self, tableau: Tableau | None, chosen: np.ndarray) -> Parts:
        plan, lanes = self._plan, self._lanes

        def attempt(data: Data, tableau: Tableau | None, x0: Start) -> Conclusion:
            return plan.run_stage(0, data, (x0, tableau))

        return self._chunks.map((plan, 0), attempt, lanes, lanes.x0, chosen, tableau)

    def _starts(self, chosen: np.ndarray) -> Start:
        job, lanes = self._job, self._lanes
        if job.key is None:
            return lanes.x0
        draw = functools.partial(random_start, job.model)
        drawn = self._chunks.map("draw", draw, lanes, lanes.number, chosen, job.key)
        return Store.of(len(lanes.number), drawn).tree

    def _iterate(self, number: int, given: Any, chosen: np.ndarray) -> Parts:
        plan, chunks = self._plan, self._chunks
        width = chunks.width if number == plan.main_number else chunks.later_width(len(chosen))
        if chunks.regroups and isinstance(plan.stages[number].run, Descent):
            return regrouped(plan, number, chunks, self._lanes, given, chosen, width)
        is_grouped = number == plan.main_number and plan.restores and is_sparse(plan.judged)
        run = _main_with_retries if is_grouped else Plan.run_stage
        stage = functools.partial(run, plan, number)
        return chunks.map((plan, number), stage, self._lanes, given, chosen, width=width)


def _main_with_retries(plan: Plan, number: int, data: Data, x0: Start) -> Conclusion:
    """A sparse game's lanes run in turn, so none waits for another, and its loop compiles once."""
    return plan.conclude(number, data, main_loop_stages(plan, data, x0))
