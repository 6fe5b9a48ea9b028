"""Kirchhoff's voltage law as one equation per loop, which needs no angles.

That leaves a third fewer unknowns than the usual form, and none without a bound or a cost.
"""

from collections import deque
from typing import NamedTuple

import numpy as np


class Loops(NamedTuple):
    """The entries of a (loops, lines) matrix: 1 where a loop runs along a line, -1 against it."""

    loop: np.ndarray
    line: np.ndarray
    sign: np.ndarray


class _Step(NamedTuple):
    bus: int
    line: int
    sign: int


def find_loops(start: np.ndarray, end: np.ndarray, lines: np.ndarray) -> Loops:
    """A basis of short loops among these `lines`, since short ones keep the factors sparse.

    The lines are laid in breadth-first order. One that joins two buses already reached closes a
    loop, with the shortest path among those laid before it. So the loops are independent.
    """
    around: dict[int, list[_Step]] = {}
    for line, a, b in zip(lines.tolist(), start[lines].tolist(), end[lines].tolist(), strict=True):
        around.setdefault(a, []).append(_Step(b, line, 1))
        around.setdefault(b, []).append(_Step(a, line, -1))
    laid: dict[int, list[_Step]] = {}
    paths = []
    for root in around:
        waiting, seen = deque([root]), {root}
        while waiting and (bus := waiting.popleft()) not in laid:
            laid[bus] = []
            for step in around[bus]:
                if step.bus in laid:
                    if laid[bus]:
                        paths.append([step, *_shortest_path(laid, step.bus, bus)])
                    laid[bus].append(step)
                    laid[step.bus].append(_Step(bus, step.line, -step.sign))
                elif step.bus not in seen:
                    seen.add(step.bus)
                    waiting.append(step.bus)
    entries = [(loop, step.line, step.sign) for loop, path in enumerate(paths) for step in path]
    return Loops(*np.array(entries, int).reshape(-1, 3).T)


def _shortest_path(laid: dict[int, list[_Step]], source: int, target: int) -> list[_Step]:
    paths: dict[int, list[_Step]] = {source: []}
    waiting = deque([source])
    while target not in paths:
        bus = waiting.popleft()
        for step in laid[bus]:
            if step.bus not in paths:
                paths[step.bus] = [*paths[bus], step]
                waiting.append(step.bus)
    return paths[target]
