"""Orders of elimination that keep a factorisation sparse, and the fill that each leaves."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# A node with this many times √size neighbours is put last unexamined, as in AMD (Amestoy, Davis
# and Duff, 1996). It would end there anyway, and makes an ordering take quadratic time.
_HUB = 10


class Fill(NamedTuple):
    """The pattern of L, which is also that of Uᵀ. `rows` and `columns` count in the new order."""

    position: np.ndarray  # When each unknown is eliminated
    rows: np.ndarray
    columns: np.ndarray
    work: int  # Multiplications in an LU factorisation


def orders(graph: Any, leading: int, most_entries: int) -> Iterator[np.ndarray]:
    """Orders worth trying on a symmetric SciPy pattern whose first `leading` nodes are variables.

    A narrow band suits chains in time, variables before rows suits players coupled by sums, and
    minimum degree suits networks. No rule tells which will win.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    yield _hubs_last(graph, lambda rest: reverse_cuthill_mckee(rest, symmetric_mode=True))
    if (schur := _schur_pattern(graph, leading, most_entries)) is not None:
        first = _hubs_last(graph[:leading, :leading], _minimum_degree)
        yield np.concatenate([first, leading + _hubs_last(schur, _minimum_degree)])
    yield _hubs_last(graph, _minimum_degree)


def find_fill(graph: Any, order: np.ndarray, most_work: float, most_entries: int) -> Fill | None:
    """What eliminating in this order fills in, or None as soon as it exceeds a limit."""
    from scipy import sparse

    size, later = len(order), sparse.triu(graph[order][:, order], 1, "csr")
    starts, neighbours = later.indptr.tolist(), later.indices.tolist()

    # A column of L holds its own later neighbours, and those of its children in the tree.
    below: list[tuple[int, ...]] = []
    children: list[list[int]] = [[] for _ in range(size + 1)]
    work = entries = 0
    for node in range(size):
        column = set(neighbours[starts[node] : starts[node + 1]])
        for child in children[node]:
            column.update(below[child])
        column.discard(node)
        below.append(tuple(column))
        children[min(column, default=size)].append(node)
        work, entries = work + len(column) ** 2, entries + len(column)
        # The column's rows are now a full block, whose own cost is sure to come.
        block = max(len(column) - 1, 0)
        if work + block**3 / 3 > most_work or entries + block**2 / 2 > most_entries:
            return None

    renumbered = _postorder(children)
    filled = np.fromiter(itertools.chain.from_iterable(below), np.int32, entries)
    columns = np.repeat(renumbered, list(map(len, below)))
    return Fill(renumbered[np.argsort(order)], renumbered[filled], columns, work)


def _hubs_last(graph: Any, order: Any) -> np.ndarray:
    degree = np.diff(graph.indptr)
    hub = degree > _HUB * len(degree) ** 0.5
    rest = np.flatnonzero(~hub)
    if len(rest):
        rest = rest[order(graph[rest][:, rest])]
    return np.concatenate([rest, np.flatnonzero(hub)])


def _minimum_degree(graph: Any) -> np.ndarray:
    """The nodes in the order of Liu's multiple minimum degree."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    # SciPy shows SuperLU's ordering only with a factorisation, so this one drops every entry.
    dominant = graph + sparse.diags_array(np.full(graph.shape[0], 1e9))
    options = {"SymmetricMode": True, "DiagPivotThresh": 0.0, "ColPerm": "MMD_AT_PLUS_A"}
    return np.argsort(spilu(sparse.csc_matrix(dominant), 1, fill_factor=1, options=options).perm_c)


def _schur_pattern(graph: Any, leading: int, most_entries: int) -> Any:
    """The graph that eliminating the leading nodes leaves. None if it is empty or too large."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    _, block = connected_components(graph[:leading, :leading], directed=False)
    members = sparse.csr_array((np.ones(leading, bool), (np.arange(leading), block)))
    touched = graph[leading:, :leading] @ members
    entries = (np.bincount(touched.indices).astype(float) ** 2).sum()
    return (touched @ touched.T).tocsr() if 0 < entries <= most_entries else None


def _postorder(children: list[list[int]]) -> np.ndarray:
    """New numbers in which each subtree is consecutive. The last list holds the roots."""
    size = len(children) - 1
    numbers, waiting = np.empty(size, np.int32), list(children[size])
    for number in reversed(range(size)):
        node = waiting.pop()
        numbers[node] = number
        waiting += children[node]
    return numbers
