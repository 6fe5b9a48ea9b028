"""Steps of a graph in NumPy, where running them through JAX would compile each one."""

from collections.abc import Sequence

import jax
import numpy as np

from gnejax.execution.interpreter.rules import on_numpy
from gnejax.graphs.graph import Custom, Graph, Step, Type
from gnejax.graphs.primitives import MOVES
from gnejax.graphs.replay import apply

# Besides whole numbers and flags, the results that say where an index points or a factor is zero
_FOLDED = MOVES | {
    "add", "and", "convert_element_type", "gather", "iota", "max", "min", "mul", "neg", "not", "or",
    "select_n", "sub",
}  # fmt: skip


def move(step: Step, inputs: Sequence[np.ndarray], kinds: Sequence[Type]) -> list[np.ndarray]:
    """The outputs of a step in `MOVES`. They have the shapes of `kinds`, and the inputs' type."""
    return _evaluate(step, inputs, [Type(kind.shape, inputs[0].dtype) for kind in kinds])


def fold(graph: Graph, step: Step, inputs: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """The outputs of a step on known values, or None if they would tell nothing of a pattern."""
    kinds = graph.types_of(step.outputs)
    indices = kinds and all(getattr(kind.dtype, "kind", "") in ("b", "i") for kind in kinds)
    return _evaluate(step, inputs, kinds) if indices or step.name in _FOLDED else None


def _evaluate(step: Step, inputs: Sequence[np.ndarray], kinds: Sequence[Type]) -> list[np.ndarray]:
    is_primitive = not isinstance(step.operation, Custom)
    if is_primitive and (function := on_numpy(step.operation, step.params, inputs, kinds)):
        with np.errstate(all="ignore"):
            results = function(*inputs)
        return list(map(np.asarray, results if step.operation.multiple_results else [results]))
    with jax.core.eval_context():  # Now, even in the middle of a trace
        return [np.asarray(value) for value in apply(step, inputs)]
