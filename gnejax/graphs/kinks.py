"""Evaluate a graph with the side of each kink and jump given, which makes it smooth.

`switches.py` has the smooth form of each operation, and `case_run.py` carries a test's outcome to
wherever it is used. An operation that is not smooth and has no such form is *opaque*: it is
evaluated as it is written.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.graphs.case_run import CaseRun, reduced_rows
from gnejax.graphs.cases import Cases
from gnejax.graphs.graph import Custom, Graph, Step, scan_parts
from gnejax.graphs.interpolation import ends_of, linear_pieces
from gnejax.graphs.origins import Origin
from gnejax.graphs.primitives import PARTIAL_CURVES
from gnejax.graphs.replay import apply, replay
from gnejax.graphs.smoothness import Flow
from gnejax.graphs.switches import Run, Switches

_MOST_EDGES = 512  # Of a table. Each query needs a side for every one, and a product to derive it.
_MOST_SIDES = 2**17  # Of one table or sort. Even a solve that rests on none computes them all.
_MOST_SORTED = 64  # Entries. Each side in a sorting network depends on most of the others.
# What each comparison makes of the outcomes of one test, a > b or b > a, or of a <, =, > b
_TESTS = {"gt": (0, 1), "le": (1, 0), "lt": (0, 1), "ge": (1, 0), "eq": (0, 1, 0), "ne": (1, 0, 1)}
_NOT_IN_VAIN = ("callback", "debug_print", "ffi_call", "while")  # These may raise, or never end.
_SIGNS = {"max": 1, "min": -1}


class Roughness(NamedTuple):
    """The operations that are not smooth, and through which the output depends on the variables."""

    runs: tuple[Run, ...] = ()
    opaque: tuple[Origin, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.runs or self.opaque)

    @property
    def sides(self) -> int:
        return sum(run.entries for run in self.runs)


def find_roughness(flow: Flow, has_forces: bool) -> Roughness:
    """In the graph of this flow. `has_forces` says whether the function is one player's."""
    if not flow.rough:
        return Roughness()
    sided, graph = Sided(flow, Switches(None, has_forces)), flow.graph
    jax.eval_shape(sided.run, *(kind.spec for kind in graph.types_of(graph.inputs)))
    return Roughness(tuple(sided.switches.runs), tuple(dict.fromkeys(sided.opaque)))


class Sided(CaseRun):
    """One evaluation of one graph, which takes its sides from `switches`."""

    def __init__(self, flow: Flow, switches: Switches, opaque: list[Origin] | None = None) -> None:
        super().__init__(flow, [] if opaque is None else opaque)
        self.switches = switches
        self._forks: dict[Any, Cases] = {}  # A test that is made twice has one outcome.

    def _results(self, step: Step) -> Sequence[Any]:
        results = self._rough(step) if step.outputs[0] in self.flow.rough else None
        if results is not None:
            return results
        if _is_plain_choice(step) and isinstance(self._values[step.inputs[0]], Cases):
            return self._on_cond(step)
        return self._plain(step)

    def _rough(self, step: Step) -> Sequence[Any] | None:
        """The smooth form of a step, or None if it is to be evaluated as it is written."""
        if not any(map(self._moves, step.inputs)):
            return None
        if step.name == "scan" or _is_plain_choice(step):
            return self._on_scan(step) if step.name == "scan" else self._on_cond(step)
        name = step.operation.label if isinstance(step.operation, Custom) else step.name
        rule = _RULES.get(name) if isinstance(step.operation, Custom) == (name in _CALLS) else None
        origin, kinds = self._origin(step), self.graph.types_of(step.inputs)
        real = all(not jnp.issubdtype(kind.dtype, jnp.complexfloating) for kind in kinds)
        results = rule(self, step, origin) if rule and real else None
        if results is None:
            self.opaque.append(origin)
        return results

    def _origin(self, step: Step) -> Origin:
        """A comparison goes by the name of a function that chooses by it, such as `where`."""
        origins, slot = self.graph.origins, step.outputs[0]
        origin = origins.get(slot, Origin(step.name))
        if not origin.is_comparison:
            return origin
        choices = (s for s in self.graph.steps if s.name == "select_n" and s.inputs[0] == slot)
        return next((origins[choice.outputs[0]] for choice in choices), origin)

    def _inner(self, step: Step, graph: Graph, switches: Switches | None = None) -> "Sided":
        return Sided(self.flow.inside(step, graph), switches or self.switches, self.opaque)

    def _on_cond(self, step: Step) -> Sequence[Any]:
        """Every branch is run, and the results are chosen as by `select_n`."""
        operands, results = list(map(self._read, step.inputs[1:])), []
        for branch in step.params["branches"]:
            results.append(self._inner(step, branch).run(*_where_defined(branch, operands)))
        index, select = self._values[step.inputs[0]], Step(jax.lax.select_n_p, {}, step.inputs, ())
        return [
            self._plain(select._replace(outputs=(slot,)), [index, *choices])[0]
            for slot, *choices in zip(step.outputs, *results, strict=True)
        ]

    def _on_scan(self, step: Step) -> Sequence[Any]:
        """Each run in the body is one run for the whole loop, which gives it a row at each step."""
        body, length, outer = step.params["jaxpr"], step.params["length"], self.switches
        reads, carried = scan_parts(body, *map(self.graph.types_of, step[2:]))
        operands = list(map(self._read, step.inputs))
        runs = find_roughness(self.flow.inside(step, body), outer.has_forces).runs
        given = None
        if runs and outer.given is not None:
            given = jnp.hstack([outer.take(length * n).reshape(length, n) for _, _, n in runs])

        def advance(carry: list[Any], now: tuple[list[Any], Array | None]) -> Any:
            inner = Switches(now[1], outer.has_forces)
            results = self._inner(step, body, inner).run(*operands[:reads], *carry, *now[0])
            return results[:carried], (results[carried:], inner.switches, inner.sides)

        first, scanned = operands[reads : reads + carried], operands[reads + carried :]
        last, (stacked, switches, sides) = jax.lax.scan(
            advance, first, (scanned, given), length, step.params["reverse"]
        )
        for run, switch, side in zip(runs, switches, sides, strict=True):
            outer.keep(run.origin, run.kind, switch, side)
        return [*last, *stacked]

    def _fork(self, origin: Origin, switches: Array, passed: Array, values: np.ndarray) -> Cases:
        passed = passed.astype(np.int32)
        return Cases.of(self.switches.outcomes(origin, switches, passed), passed, origin, values)

    def _compare(self, step: Step, origin: Origin) -> list[Cases] | None:
        operands = map(self._values.get, step.inputs)
        if any(isinstance(operand, Cases) and operand.constant for operand in operands):
            return None  # The threshold itself depends on a test.
        slots = step.inputs[::-1] if step.name in ("lt", "ge") else step.inputs
        values = np.array(_TESTS[step.name], bool)
        key = len(values), *(self.flow.numbers[slot] for slot in slots)
        if key not in self._forks:
            a, b = map(self._read, slots)
            self._forks[key] = self._order(origin, a, b, values)
        return [self._forks[key].with_values(values)]

    def _order(self, origin: Origin, a: Any, b: Any, values: np.ndarray) -> Cases:
        """Whether a > b. With three values, equality is an outcome of its own."""
        tests = [jnp.greater(a, b), jnp.greater_equal(a, b)][: len(values) - 1]
        switches = jnp.stack([jnp.subtract(a, b)] * len(tests))
        return self._fork(origin, switches, jnp.stack(tests).sum(0), values)

    def _sign(self, step: Step, origin: Origin) -> list[Cases]:
        a = self._read(step.inputs[0])
        return [self._order(origin, a, 0, np.array([-1, 0, 1], a.dtype))]

    def _signbit(self, step: Step, origin: Origin) -> list[Cases]:
        a = self._read(step.inputs[0])
        return [self._fork(origin, -a[None], apply(step, [a])[0], np.array([False, True]))]

    def _search(self, step: Step, origin: Origin) -> list[Cases] | None:
        """`searchsorted` or `digitize`, with one table for all queries or one for each row."""
        operands, result = list(map(self._read, step.inputs)), self.graph.types[step.outputs[0]]
        edges, queries = map(jnp.asarray, operands[:2])
        if step.operation.label == "digitize":
            edges, queries = queries, edges
        rows, count = edges.shape[:-1], edges.shape[-1]
        fits = queries.shape == result.shape and rows == result.shape[: len(rows)]
        if len(operands) > 2 or not fits or not _is_small_table(count, queries):
            return None
        edges = jnp.moveaxis(edges, -1, 0).reshape(count, *rows, *[1] * (queries.ndim - len(rows)))
        switches = jnp.where(edges[-1] >= edges[0], 1, -1) * (queries - edges)
        passed = apply(step, operands)[0]
        return [self._fork(origin, switches, passed, np.arange(count + 1, dtype=result.dtype))]

    def _interpolate(self, step: Step, origin: Origin) -> list[Array] | None:
        """The general way serves too, but takes many times as long to trace."""
        operands, primal = list(map(self._read, step.inputs)), step.operation.primal
        result = self.graph.types[step.outputs[0]]
        x, edges, values = (jnp.asarray(a, result.dtype) for a in operands[:3])
        is_plain = edges.ndim == values.ndim == 1 and x.shape == result.shape
        if not is_plain or len(edges) < 2 or _has_step(primal, "rem", "transpose"):
            return self._step_by_step(step, origin)
        if not _is_small_table(len(edges), x):
            return None
        switches, passed, pieces = linear_pieces(x, edges, values, *ends_of(primal, operands))
        return [(self.switches.outcomes(origin, switches, passed) * pieces).sum(0)]

    def _absolute(self, step: Step, origin: Origin) -> list[Array]:
        return [self.switches.absolute(origin, self._read(step.inputs[0]))]

    def _extreme(self, step: Step, origin: Origin) -> list[Array]:
        a, *others = map(self._read, step.inputs)
        sign = _SIGNS[step.name[-3:]]
        if step.name.startswith("cum"):
            where = {name: step.params[name] for name in ("axis", "reverse")}
            return [self.switches.running_extreme(origin, sign, a, **where)]
        if others:
            return [self.switches.extreme(origin, sign, a, others[0])]
        return [self.switches.extreme_of(origin, sign, reduced_rows(a, step))]

    def _clamp(self, step: Step, origin: Origin) -> list[Array]:
        low, a, high = map(self._read, step.inputs)
        return [self.switches.extreme(origin, -1, self.switches.extreme(origin, 1, a, low), high)]

    def _sort(self, step: Step, origin: Origin) -> list[Array] | None:
        a = self._read(step.inputs[0])
        axis = step.params["dimension"] if step.name == "sort" else step.params.get("axis", -1)
        is_small = a.shape[axis] <= _MOST_SORTED and a.size * np.log2(a.shape[axis]) <= _MOST_SIDES
        if len(step.inputs) > 1 or not is_small:
            return None
        rows = self.switches.sorted(origin, jnp.moveaxis(a, axis, 0))
        if step.name == "sort":
            return [jnp.moveaxis(rows, 0, axis)]
        if any(step.outputs[1] in later.inputs for later in self.graph.needed()):
            self.opaque.append(origin)  # The places of the largest entries
        return [jnp.moveaxis(rows[::-1][: step.params["k"]], 0, axis), apply(step, [a])[1]]

    def _norm(self, step: Step, origin: Origin) -> list[Array]:
        components = self.flow.components(step)
        assert components is not None  # Any other root is smooth.
        return [self.switches.norm(origin, components(self._read))]

    def _hypot(self, step: Step, origin: Origin) -> list[Array] | None:
        legs = list(map(self._read, step.inputs))
        result, *others = self.graph.types_of(step.outputs)
        aligned = all(np.shape(a) in ((), result.shape) for a in legs)
        if others or not aligned or _has_step(step.operation.primal, "transpose"):
            return None
        return [self.switches.norm(origin, jnp.stack(jnp.broadcast_arrays(*legs), -1))]

    def _step_by_step(self, step: Step, _: Origin) -> list[Array]:
        return self._inner(step, step.operation.primal).run(*map(self._read, step.inputs))


_Rule = Callable[[Sided, Step, Origin], Sequence[Any] | None]
_CALLS: dict[str, _Rule] = {
    "_interp": Sided._interpolate,
    "digitize": Sided._search,
    "hypot": Sided._hypot,
    "relu": Sided._step_by_step,
    "relu6": Sided._step_by_step,
    "searchsorted": Sided._search,
    "signbit": Sided._signbit,
}
_RULES: dict[str, _Rule] = {
    **_CALLS,
    **dict.fromkeys(_TESTS, Sided._compare),
    **{f"{prefix}{name}": Sided._extreme for prefix in ("", "reduce_", "cum") for name in _SIGNS},
    "abs": Sided._absolute,
    "clamp": Sided._clamp,
    "pow": Sided._norm,
    "sign": Sided._sign,
    "sort": Sided._sort,
    "sqrt": Sided._norm,
    "top_k": Sided._sort,
}


def _is_small_table(edges: int, queries: Array) -> bool:
    return 0 < edges <= _MOST_EDGES and edges * queries.size <= _MOST_SIDES


def _is_plain_choice(step: Step) -> bool:
    """Whether it is a `cond` whose branches can all be run, whichever is taken."""
    if step.name != "cond" or step.params.get("branches_platforms"):
        return False
    names = (inner.name for branch in step.params["branches"] for inner in branch.walk())
    return not any(name.endswith(_NOT_IN_VAIN) for name in names)


def _has_step(function: Graph, *names: str) -> bool:
    """After `vmap`, a transpose shows that operands and result order their axes differently."""
    return any(step.name in names for step in function.steps)


def _where_defined(branch: Graph, operands: list[Any]) -> list[Any]:
    """The operands, with no derivative if the branch is undefined there: it would be NaN."""
    if not any(step.name in PARTIAL_CURVES | {"div"} for step in branch.walk()):
        return operands
    results = replay(branch, *jax.lax.stop_gradient(operands))
    defined = jnp.stack([jnp.isfinite(result).all() for result in results]).all()
    return [jnp.where(defined, a, jax.lax.stop_gradient(a)) for a in operands]
