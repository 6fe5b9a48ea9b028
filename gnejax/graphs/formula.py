"""Split a graph into what it computes from its arguments, and the values that it feeds to that.

Players who have one formula give graphs that differ only in those values, and in which argument
each step reads.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from gnejax.graphs.graph import Graph, Step
from gnejax.graphs.primitives import ENTRYWISE, MOVES, names

# These have no effects and call no library, and `vmap` does not change what they compute.
_PLAIN = ENTRYWISE | MOVES
_PLAIN |= names(
    """cumsum dot_general dynamic_slice gather iota reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum"""
)


class Formula(NamedTuple):
    """A graph in two parts.

    Attributes:
        core: Has an input for every use of an argument, or of a value of `setup`.
        reads: For each of those inputs, the argument's number, or None for the next value.
        setup: Takes the graph's inputs that are not arguments.
    """

    core: Graph
    reads: tuple[int | None, ...]
    setup: Graph

    def matches(self, other: "Formula") -> bool:
        """Whether the cores are the same, and take arguments in the same places."""
        return _outline(self) == _outline(other)


def formula_of(graph: Graph, arguments: Sequence[int]) -> Formula | None:
    """None unless every step is plain. `arguments` are input slots."""
    if any(step.name not in _PLAIN for step in graph.steps):
        return None
    numbers = {slot: number for number, slot in enumerate(arguments)}
    scalars = {slot for slot in graph.constants if not graph.types[slot].shape}
    core, setup = Graph(), dataclasses.replace(graph, steps=[], outputs=())
    setup.inputs = tuple(slot for slot in graph.inputs if slot not in numbers)
    reads: list[int | None] = []
    inside: dict[int, int] = {}  # The core's slot for each value that it computes

    def use(slot: int) -> int:
        if slot in inside:
            return inside[slot]
        reads.append(numbers.get(slot))
        setup.outputs += () if slot in numbers else (slot,)
        core.inputs += (core.slot(graph.types[slot]),)
        return core.inputs[-1]

    moving = set(arguments)
    for step in graph.needed():
        # Arithmetic on plain numbers stays in the core too, which then does it once for all.
        if scalars.issuperset(step.inputs):
            scalars.update(step.outputs)
        elif moving.isdisjoint(step.inputs):
            continue
        else:
            moving.update(step.outputs)
        inputs = tuple(map(use, step.inputs))
        inside.update({slot: core.slot(graph.types[slot]) for slot in step.outputs})
        core.steps.append(Step(*step[:2], inputs, tuple(inside[slot] for slot in step.outputs)))
    core.outputs = tuple(map(use, graph.outputs))
    setup.steps = dataclasses.replace(graph, outputs=setup.outputs).needed()
    return Formula(core, tuple(reads), setup)


def _outline(formula: Formula) -> Any:
    core = formula.core
    return core.types, core.steps, core.outputs, [read is None for read in formula.reads]
