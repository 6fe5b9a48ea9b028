"""The pattern of a function's Jacobian, read from its graph, so that it holds for all values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gnejax.graphs.dependence import Dependence, Value, fixed
from gnejax.graphs.graph import record
from gnejax.graphs.sets import MOST_MEMBERS, Sets

_UNROLL = 50_000  # Steps of a scan to follow one by one: a few seconds


class TooDenseError(MemoryError):
    """A pattern has more entries than were allowed."""

    def __init__(self, entries: int, shape: tuple[int, int]) -> None:
        super().__init__(f"A {shape[0]:,} × {shape[1]:,} matrix has up to {entries:,} nonzeros.")
        self.entries = entries


def jacobian_pattern(
    function: Callable[..., Any], x: Any, *others: Any, most: int = MOST_MEMBERS
) -> Any:
    """Where d function(x, *others) / dx may be nonzero, as a boolean SciPy CSR array.

    `x` is a vector. Only the shapes and types of the arguments are used. If the function returns
    several vectors of one length, this is the union of their patterns.

    Raises:
        TooDenseError: If there would be more than `most` entries.
    """
    from scipy import sparse

    graph, tracers = record(function, x, *others)
    sets = Sets(x.shape[0], min(most, MOST_MEMBERS))
    inputs = [fixed(kind.shape) for kind in graph.types_of(graph.inputs)]
    inputs[len(tracers)] = Value(sets.singletons(np.arange(x.shape[0])))
    found = sets.union(*(value.sets for value in Dependence(sets, _UNROLL).run(graph, inputs)))
    shape, entries = (found.size, x.shape[0]), int(sets.sizes(found).sum())
    if entries > most:
        raise TooDenseError(entries, shape)
    return sparse.csr_array((np.ones(entries, bool), sets.listed(found.ravel())), shape)
