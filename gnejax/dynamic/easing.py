"""Controls that head for a target as fast as the bounds on their change allow."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.dynamic.bounds import Bounds
from gnejax.dynamic.recorded import Recorded
from gnejax.dynamic.stages import Params, ravelled


class Easing:
    """For all agents' controls, ravelled to `(steps, entries)`."""

    def __init__(self, bounds: Sequence[Bounds], defaults: Params) -> None:
        def limits(_: Any, p: Params) -> list[Array]:
            sides = "lower", "upper"
            return [jnp.hstack([own.on_change(side, p) for own in bounds]) for side in sides]

        self._limits = Recorded(limits, np.zeros(()), defaults)

    def __call__(self, target: Array, lower: Array, upper: Array, p: Params) -> Array:
        """They start from `p["last_control"]`. In a conflict, `lower` and `upper` prevail."""
        fall, rise = self._limits(np.zeros(()), p).reshape(2, *target.shape)

        def step(last: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            target, fall, rise, lower, upper = now
            control = jnp.clip(jnp.clip(target, last + fall, last + rise), lower, upper)
            return control, control

        last = ravelled(p["last_control"]).astype(target.dtype)
        return jax.lax.scan(step, last, (target, fall, rise, lower, upper))[1]
