"""The linear pieces of `jnp.interp`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.graphs.graph import Graph
from gnejax.graphs.replay import replay


def ends_of(interp: Graph, operands: Sequence[Any]) -> tuple[Array | None, Array | None]:
    """Its values to the left and to the right of the table, or None where it extrapolates.

    These are options that its graph does not list. They are what its last two steps choose.
    """
    producers = {step.outputs[0]: step for step in interp.steps if step.outputs}
    slot, ends = interp.outputs[0], {}
    for test in ("gt", "lt"):
        step = producers[slot]
        if step.name == "select_n" and producers[step.inputs[0]].name == test:
            _, slot, end = step.inputs
            part = dataclasses.replace(interp, outputs=(end,))
            (ends[test],) = replay(dataclasses.replace(part, steps=part.needed()), *operands)
    return ends.get("lt"), ends.get("gt")


def linear_pieces(
    x: Array, edges: Array, values: Array, left: Array | None, right: Array | None
) -> tuple[Array, Array, Array]:
    """The switch of each edge, how many edges x has passed, and the value of each piece at x."""
    edges, values = (a.reshape(-1, *[1] * x.ndim) for a in (edges, values))
    switches, widths = x - edges, jnp.diff(edges, axis=0)
    slopes = jnp.where(widths > 0, jnp.diff(values, axis=0) / jnp.where(widths > 0, widths, 1), 0)
    inner = values[:-1] + slopes * switches[:-1]
    first, last = (
        piece if end is None else jnp.broadcast_to(end, piece.shape).astype(x.dtype)
        for piece, end in ((inner[:1], left), (inner[-1:], right))
    )
    # The last edge belongs to the piece before it, and each other one to the piece after it.
    passed = jnp.concatenate([switches[:-1] >= 0, switches[-1:] > 0]).sum(0, dtype=np.int32)
    return switches, passed, jnp.concatenate([first, inner, last])
