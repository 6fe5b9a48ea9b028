"""As for a solve, whatever rests on a failure has NaN derivatives, in both modes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def guarded(values: Any, inputs: Any, succeeded: Array) -> Any:
    """`values`, all floats. Unless `succeeded`, their derivatives in all `inputs` are NaN."""
    # Under vmap, a value must gain a batch axis whenever its tangent does.
    return jax.tree.map(lambda value: jnp.where(succeeded, value, value), values)


@guarded.defjvp
def _rule(primals: Any, changes: Any) -> tuple[Any, Any]:
    _, inputs, succeeded = primals
    floats = [t for t in jax.tree.leaves(changes[1]) if jnp.issubdtype(t.dtype, jnp.floating)]
    link = sum(jnp.where(succeeded, 0, t).sum() for t in floats)
    # A product, as a selection would let a zero through in reverse mode.
    factor = guarded(jnp.where(succeeded, 1, jnp.nan).astype(float), inputs, succeeded)
    return guarded(*primals), jax.tree.map(lambda t: (t + link) * factor, changes[0])
