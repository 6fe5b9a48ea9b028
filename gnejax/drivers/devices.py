"""Take a batch through its stages on this machine.

A later stage is compiled only if some lane needs it, and sees only those lanes.
"""

import functools
import os
from collections.abc import Callable, Iterator

import jax
import numpy as np

from gnejax.drivers.chunks import MOST_BYTES, Chunks, ceil_divide, compiling
from gnejax.drivers.lanes import Job, Lanes, Store, take
from gnejax.drivers.regrouping import first_regrouped, width_for
from gnejax.drivers.single import Single
from gnejax.linalg.pivoting import Tableau
from gnejax.model.problem import Data
from gnejax.optimality.solution import Outcome, Solution, arrange
from gnejax.solving.starts import random_start
from gnejax.solving.warm import Start

_LATER_SHARE = 4  # Later stages see few lanes, so fewer of them run in step.
_BLOCK_CHUNKS = 16  # For each thread: enough to even out their loads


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
        self._job, self._chunks = job, Chunks(job, threads)
        self.chunk, threads = self._chunks.width * len(self._chunks.devices), self._chunks.threads
        fitting = MOST_BYTES // (job.lane_bytes * self.chunk)
        self.block = self.chunk * max(min(_BLOCK_CHUNKS * threads, fitting), threads)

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
            with compiling:
                tableau = jax.device_get(Single(plan, shared, None).tableau())
            if tableau is None:
                return

        def attempt(data: Data, tableau: Tableau | None, x0: Start) -> Solution:
            tableau = direct.tabulate(data) if tableau is None else tableau
            return plan.flat_report(data, plan.attempt(data, tableau, x0))

        everyone = np.arange(len(lanes.number))
        yield from self._chunks.map((plan, "direct"), attempt, lanes, lanes.x0, everyone, tableau)

    def _iterate(self, lanes: Lanes, advance: Callable[[int], None]) -> Store:
        job, plan = self._job, self._job.plan
        count = len(lanes.number)
        everyone = np.arange(count)

        x0 = lanes.x0
        if job.key is not None:
            draw = functools.partial(random_start, job.model)
            starts = self._chunks.map("draw", draw, lanes, lanes.number, everyone, job.key)
            x0 = Store.of(count, starts).tree

        def first(data: Data, x0: Start) -> tuple[Outcome, Solution]:
            return plan.with_report(data, plan.first(data, x0))

        if self._chunks.regroups:
            firsts = first_regrouped(plan, self._chunks, lanes, x0)
        else:
            firsts = self._chunks.map((plan, "first"), first, lanes, x0, everyone)
        outcomes, solutions = Store(count), Store(count)
        for part, (outcome, solution) in firsts:
            outcomes.put(part, outcome)
            solutions.put(part, solution)
            advance(len(part) - int(np.sum(plan.is_unfinished(outcome))))
        unfinished = np.flatnonzero(plan.is_unfinished(outcomes.tree))
        outcomes.tree = outcomes.tree._replace(history=solutions.tree.history)

        while np.any(plan.is_unfinished(outcomes.tree)):
            for name, needed, run in plan.later:
                needy = np.flatnonzero(needed(outcomes.tree))
                width = self._later_width(len(needy))
                for part, outcome in self._chunks.map(
                    (plan, name), run, lanes, outcomes.tree, needy, width=width
                ):
                    outcomes.put(part, outcome)

        for part, solution in self._chunks.map(
            (plan, "report"), plan.flat_report, lanes, outcomes.tree, unfinished
        ):
            solutions.put(part, solution)
        advance(len(unfinished))
        return solutions

    def _later_width(self, needy: int) -> int:
        if self._chunks.regroups:
            return width_for(needy, self._chunks)
        return ceil_divide(self._chunks.width, _LATER_SHARE)
