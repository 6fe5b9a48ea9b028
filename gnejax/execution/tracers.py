"""Whether values can be looked at, or are being traced."""

from typing import Any

import jax
import numpy as np
from jax.extend import core

with jax.core.eval_context():
    _AT_TOP = core.get_opaque_trace_state()


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether even an operation on known values is being traced, as under `jit` but not `grad`."""
    if core.get_opaque_trace_state() == _AT_TOP:
        return False
    return not jax.sharding.get_abstract_mesh().empty or is_traced(jax.device_put(np.zeros(1)))
