"""Find where a graph is not smooth, and evaluate it with each kink's side given.

A kink has a *switch* c, such as a - b for max(a, b), and a *side* θ in [0, 1]. Replacing max(a, b)
by θ a + (1 - θ) b gives a smooth function. It has the graph's value wherever θ is 1 for c > 0 and 0
for c < 0, and at c = 0 its gradients in θ's range are the subgradients.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gnejax.graphs.folding import MOVES
from gnejax.graphs.graph import INNER_SOLVE, Custom, Graph, Step, graphs_in
from gnejax.graphs.replay import apply

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}  # The sign of a - b where they are true
_EXTREMES = {"max": 1, "min": -1, "reduce_max": 1, "reduce_min": -1}
_NAMES = {"reduce_max": "max", "reduce_min": "min", "clamp": "clip", "abs": "abs", "sign": "sign"}
_NAMES |= {"max": "maximum or clip", "min": "minimum or clip"} | dict.fromkeys(
    _COMPARISONS, "where"
)
# These have kinks or jumps too, but no switch that could be followed.
_OPAQUE = {name: name for name in ("floor", "ceil", "round", "rem", "sort", "top_k")}
_OPAQUE |= {name: name for name in ("argmax", "argmin", "cummax", "cummin", "nextafter")}
_OPAQUE |= {"eq": "where", "ne": "where", "reduce_window_max": "max", "reduce_window_min": "min"}
_OPAQUE |= {"scatter-max": "max", "scatter-min": "min"}
_KEEP_SIGN = {*MOVES, "add", "mul", "reduce_sum"}  # No result is negative unless an operand is.


class Roughness(NamedTuple):
    """The operations that are not smooth, and through which the output depends on the variables."""

    kinks: tuple[tuple[int, str, int], ...]  # The step, the operation's name and its switches
    opaque: tuple[str, ...]

    def __bool__(self) -> bool:
        return bool(self.kinks or self.opaque)

    @property
    def switches(self) -> int:
        return sum(count for _, _, count in self.kinks)


def find_roughness(graph: Graph, variables: set[int]) -> Roughness:
    """Of the first output, in the inputs at these slots."""
    varies, varying = set(variables), []
    for index, step in enumerate(graph.steps):
        if step.name != "stop_gradient" and not varies.isdisjoint(step.inputs):
            varies.update(step.outputs)
            varying.append(index)

    used, kinks, never_negative = {graph.outputs[0]}, [], _never_negative(graph)
    opaque: list[str] = []
    for index in reversed(varying):
        step = graph.steps[index]
        if used.isdisjoint(step.outputs):
            continue
        used.update(step.inputs)
        if step.name == "abs" and step.inputs[0] in never_negative:
            continue
        if count := _switches(graph, step):
            name = step.operation.label if isinstance(step.operation, Custom) else _NAMES[step.name]
            kinks.append((index, name, count))
        else:
            opaque += _opaque_operations(graph, step)
    return Roughness(tuple(kinks[::-1]), tuple(dict.fromkeys(opaque)))


def _never_negative(graph: Graph) -> set[int]:
    """The slots of exponentials and their sums. On JAX 0.10, `logsumexp` takes `abs` of one."""
    slots: set[int] = set()
    for step in graph.steps:
        if step.name == "exp" or (step.name in _KEEP_SIGN and slots.issuperset(step.inputs)):
            slots.update(step.outputs)
    return slots


def _is_real(graph: Graph, step: Step) -> bool:
    return bool(step.inputs) and jnp.issubdtype(graph.types[step.inputs[0]].dtype, jnp.floating)


def _switches(graph: Graph, step: Step) -> int:
    if not _is_real(graph, step):
        return 0
    if isinstance(step.operation, Custom):
        return _inside(step.operation).switches
    if step.name not in _NAMES:
        return 0
    given, result = (math.prod(graph.types[slots[0]].shape) for slots in step[2:])
    return (
        max(given - result, 0)
        if step.name.startswith("reduce")
        else result * (1 + (step.name == "clamp"))
    )


def _inside(custom: Custom) -> Roughness:
    """A function with a rule of its own counts as smooth, unless it is one of JAX's rectifiers."""
    if custom.label not in ("relu", "relu6"):
        return Roughness((), ())
    return find_roughness(custom.primal, set(custom.primal.inputs))


def _opaque_operations(graph: Graph, step: Step) -> Iterator[str]:
    if isinstance(step.operation, Custom) and step.operation.label == INNER_SOLVE:
        yield "solve"  # An equilibrium has a kink wherever its active set changes.
    if _is_real(graph, step):
        if step.name in _OPAQUE:
            yield _OPAQUE[step.name]
        if step.name == "convert_element_type" and not graph.types[step.outputs[0]].inexact:
            yield "conversion to an integer"
    for inner in graphs_in(step.params):
        for part in inner.steps:
            if _switches(inner, part):
                yield f"{_NAMES.get(part.name, 'relu')} inside a {step.name}"
            yield from _opaque_operations(inner, part)


class Sided:
    """Evaluations of graphs that take their kinks' sides from one vector, in order.

    Without that vector, each side is the one that JAX's own derivative takes.

    Attributes:
        switches: c, for each kink that has been met.
        sides: θ, likewise.
    """

    def __init__(self, sides: Array | None) -> None:
        self._given, self._taken = sides, 0
        self.switches: list[Array] = []
        self.sides: list[Array] = []

    def run(self, graph: Graph, roughness: Roughness, *inputs: Any) -> list[Any]:
        """The outputs. Unlike in `replay`, `stop_gradient` is obeyed."""
        kinks = {index for index, _, _ in roughness.kinks}
        values = graph.constants | dict(zip(graph.inputs, inputs, strict=True))
        shares: dict[int, Array] = {}  # For a boolean that a kink decides, the share that is true
        for index, step in enumerate(graph.steps):
            operands = [values[slot] for slot in step.inputs]
            if index in kinks and step.name not in _COMPARISONS:
                results = self._kink(step, *operands)
            elif step.name == "stop_gradient":
                results = jax.lax.stop_gradient(operands)
            else:
                results = list(apply(step, operands))
            if index in kinks and step.name in _COMPARISONS:
                switch = _COMPARISONS[step.name] * (operands[0] - operands[1])
                shares[step.outputs[0]] = self._side(switch, results[0])
            elif not shares.keys().isdisjoint(step.inputs):
                results = _follow(graph, step, operands, shares) or results
            values.update(zip(step.outputs, results, strict=True))
        return [values[slot] for slot in graph.outputs]

    def _kink(self, step: Step, a: Any, *others: Any) -> list[Any]:
        if isinstance(step.operation, Custom):
            return self.run(step.operation.primal, _inside(step.operation), a, *others)
        if step.name == "abs":
            return [_blend(self._side(a, a >= 0), a, -a)]
        if step.name == "sign":
            return [2 * self._side(a, (jnp.sign(a) + 1) / 2) - 1]
        if step.name == "clamp":
            return [self._extreme(-1, self._extreme(1, others[0], a), others[1])]
        if others:
            return [self._extreme(_EXTREMES[step.name], a, others[0])]
        axes = tuple(step.params["axes"])
        rest = jnp.moveaxis(a, axes, range(len(axes)))
        rest = rest.reshape(-1, *rest.shape[len(axes) :])
        while half := len(rest) // 2:
            winners = self._extreme(_EXTREMES[step.name], rest[:half], rest[half : 2 * half])
            rest = jnp.concatenate([winners, rest[2 * half :]])
        return [rest[0]]

    def _extreme(self, sign: int, a: Any, b: Any) -> Array:
        switch = sign * jnp.subtract(a, b)
        return _blend(self._side(switch, (jnp.sign(switch) + 1) / 2), a, b)

    def _side(self, switch: Any, natural: Any) -> Array:
        switch = jnp.asarray(switch)
        side = jax.lax.stop_gradient(jnp.asarray(natural, switch.dtype))
        if self._given is not None:
            side = self._given[self._taken : self._taken + side.size].reshape(side.shape)
            side = side.astype(switch.dtype)
            self._taken += side.size
        # An infinite switch, as of a clip with no upper limit, only has to keep its sign.
        self.switches.append(jnp.where(jnp.isinf(switch), jnp.sign(switch), switch).ravel())
        self.sides.append(side.ravel())
        return side


def _follow(graph: Graph, step: Step, operands: list[Any], shares: dict[int, Array]) -> Any:
    """Carry shares through logic and moves. Returns the results of a step that they change."""
    dtype = next(shares[slot].dtype for slot in step.inputs if slot in shares)
    result = graph.types[step.outputs[0]]

    def share(i: int) -> Array:
        return shares.get(step.inputs[i], jnp.asarray(operands[i], dtype))

    if step.name == "select_n" and step.inputs[0] in shares and len(operands) == 3:
        if result.inexact:
            return [_blend(share(0), operands[2], operands[1]).astype(result.dtype)]
        if result.dtype.kind == "i":  # As in where(x > k, 3, 1), before it becomes a float
            shares[step.outputs[0]] = _blend(share(0), share(2), share(1))
    elif step.name == "convert_element_type":
        if result.inexact:
            return [share(0).astype(result.dtype)]
        shares[step.outputs[0]] = share(0)
    elif step.name in MOVES and step.name != "stop_gradient":
        moved = apply(step, [share(i) for i in range(len(operands))])
        shares.update(zip(step.outputs, moved, strict=True))
    elif result.dtype == bool and step.name == "not":
        shares[step.outputs[0]] = 1 - share(0)
    elif result.dtype == bool and step.name in ("and", "or"):
        both = share(0) * share(1)
        shares[step.outputs[0]] = both if step.name == "and" else share(0) + share(1) - both
    return None


def _blend(side: Array, a: Any, b: Any) -> Array:
    """side a + (1 - side) b. A branch that is not finite has no part in it, unless it is all."""
    a_counts, b_counts = jnp.isfinite(a) | (side == 1), jnp.isfinite(b) | (side == 0)
    a, b = jnp.where(a_counts, a, b), jnp.where(b_counts, b, a)
    return side * a + (1 - side) * b
