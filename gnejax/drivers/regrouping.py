"""Regroup the lanes that still run, where lanes run in step.

A finished lane costs as much as a running one until its chunk ends. So a chunk pauses once it has
thinned out. The lanes that are left, from all chunks, then fill new ones, which narrow as they get
fewer. Each width is one more program to compile.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from gnejax.drivers.chunks import NARROWEST, NARROWING, THIN, Chunks
from gnejax.drivers.lanes import Lanes, Store
from gnejax.execution.lanewise import LANES
from gnejax.model.problem import Data
from gnejax.optimality.solution import Outcome
from gnejax.solving.loop import Descent, State
from gnejax.solving.plan import Conclusion, Plan


def regrouped(
    plan: Plan,
    number: int,
    chunks: Chunks,
    lanes: Lanes,
    given: Any,
    chosen: np.ndarray,
    width: int,
) -> Iterator[tuple[np.ndarray, Conclusion]]:
    """Run a stage that has a loop on the chosen lanes, and yield its conclusions chunk by chunk."""
    descent = plan.stages[number].run
    assert isinstance(descent, Descent)
    loop, count = descent.loop, len(lanes.number)

    def open_(data: Data, given: Any) -> tuple[Outcome, State]:
        return descent.open(data, plan.unpack(number, given))

    def advance(data: Data, pause: Array, state: State) -> State:
        def crowded(now: State, _: Array) -> Array:
            return jax.lax.psum(now.running.astype(np.int32), LANES) > pause

        return loop.advance(loop.problem(data), state, crowded)

    def close(data: Data, opened: tuple[Outcome, State]) -> Conclusion:
        return plan.conclude(number, data, descent.close(data, *opened))

    first = chunks.map((plan, number, "open"), open_, lanes, given, chosen, width=width)
    opened = Store.of(count, first).tree
    states = Store(count, opened[1])
    while (running := states.tree.running[chosen]).any():
        moving, narrower, pause = _next_pass(chosen[running], chosen[~running], chunks)
        moved = chunks.map(loop, advance, lanes, states.tree, moving, pause, width=narrower)
        for part, state in moved:
            states.put(part, state)
    return chunks.map((plan, number, "close"), close, lanes, opened, chosen, width=width)


def _next_pass(
    running: np.ndarray, finished: np.ndarray, chunks: Chunks
) -> tuple[np.ndarray, int, np.ndarray]:
    """The lanes, their width, and how few pause a device. The first chunk is sure to advance."""
    width = chunks.later_width(len(running))
    size = width * len(chunks.devices)
    is_last = width < NARROWING * NARROWEST and len(running) <= size
    # A chunk is padded with its last lane, which must not count as running.
    lanes = np.append(running, finished[:1]) if len(running) % size else running
    return lanes, width, np.array(0 if is_last else THIN * width, np.int32)
