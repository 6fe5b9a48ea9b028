"""Regroup the lanes that still run, where lanes run in step.

A finished lane costs as much as a running one until its chunk ends. So a chunk pauses once it has
thinned out. The lanes that are left, from all chunks, then fill new ones, which narrow as they get
fewer. Each width is one more program to compile.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from gnejax.drivers.chunks import Chunks
from gnejax.drivers.lanes import Lanes, Store
from gnejax.drivers.programs import LANES
from gnejax.model.problem import Data
from gnejax.optimality.solution import Outcome, Solution
from gnejax.solving.loop import State
from gnejax.solving.plan import Begun, Plan
from gnejax.solving.warm import Start

_THIN = 0.5  # A chunk pauses when this share of its lanes still run. Pausing sooner gains little.
_NARROWING = 4  # From one width to the next: what is left of a chunk then fills two.
_NARROWEST = 4  # Lanes on a device


def first_regrouped(
    plan: Plan, chunks: Chunks, lanes: Lanes, x0: Start
) -> Iterator[tuple[np.ndarray, tuple[Outcome, Solution]]]:
    """`Plan.first` and its report for every lane, chunk by chunk."""
    main, count, everyone = plan.main, len(lanes.number), np.arange(len(lanes.number))

    def open_(data: Data, x0: Start) -> tuple[Begun, State]:
        return (begun := plan.begin(data, x0)), main.open(data, begun)

    def advance(data: Data, pause: Array, state: State) -> State:
        def crowded(now: State, _: Array) -> Array:
            return jax.lax.psum(now.running.astype(np.int32), LANES) > pause

        return main.loop.advance(main.loop.problem(data), state, crowded)

    def close(data: Data, opened: tuple[Begun, State]) -> tuple[Outcome, Solution]:
        return plan.with_report(data, main.close(data, *opened))

    opened = Store.of(count, chunks.map((plan, "open"), open_, lanes, x0, everyone))
    states = Store(count, opened.tree[1])
    while (running := states.tree.running).any():
        chosen, width, pause = _next_pass(running, chunks)
        moved = chunks.map(
            (plan, "advance"), advance, lanes, states.tree, chosen, pause, width=width
        )
        for part, state in moved:
            states.put(part, state)
    return chunks.map((plan, "close"), close, lanes, opened.tree, everyone)


def width_for(count: int, chunks: Chunks) -> int:
    """The widest chunk that so many lanes would not leave thin."""
    width = chunks.width
    while count <= _THIN * width * len(chunks.devices) and width >= _NARROWING * _NARROWEST:
        width //= _NARROWING
    return width


def _next_pass(running: np.ndarray, chunks: Chunks) -> tuple[np.ndarray, int, np.ndarray]:
    """The lanes, their width, and how few pause a device. The first chunk is sure to advance."""
    lanes = np.flatnonzero(running)
    width = width_for(len(lanes), chunks)
    size = width * len(chunks.devices)
    is_last = width < _NARROWING * _NARROWEST and len(lanes) <= size
    if len(lanes) % size:  # A chunk is padded with its last lane, which must not count as running.
        lanes = np.append(lanes, np.flatnonzero(~running)[:1])
    return lanes, width, np.array(0 if is_last else _THIN * width, np.int32)
