"""One step of continuous-time dynamics, by the classical Runge-Kutta method."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gnejax.methods.base import number_between
from gnejax.model.arrays import float_type, whole_number
from gnejax.model.mistakes import as_real_array, explained

Rate = Callable[[float, Any], Any]  # Of a state, at this fraction of the step

# Of the stages. Each looks ahead by its node, along the slope of the one before.
_NODES, _WEIGHTS = (0, 1 / 2, 1 / 2, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


@dataclasses.dataclass(frozen=True)
class Integrator:
    """RK4 over a step of length `dt`, a number or a function of `params`, in equal parts."""

    dt: Any
    substeps: int

    @classmethod
    def of(cls, dt: Any, substeps: Any) -> "Integrator | None":
        """From a user's arguments. None if time is discrete."""
        substeps = whole_number(substeps, "substeps", least=1)
        if dt is None and substeps > 1:
            raise ValueError("substeps divides a step of continuous time, so it needs dt.")
        if dt is None:
            return None
        return cls(dt if callable(dt) else number_between(dt, "dt", 0, math.inf), substeps)

    def step(self, rate: Rate, state: Any, p: Any) -> Any:
        """The state one step later.

        Both loops stay loops. Written out, the second derivatives of a quadrotor's four stages
        take XLA minutes to compile.
        """
        h, stages = self._length(p) / self.substeps, np.array([_NODES, _WEIGHTS], float_type()).T

        def substep(state: Any, part: Any) -> tuple[Any, None]:
            def stage(sums: tuple[Any, Any], numbers: Any) -> tuple[tuple[Any, Any], None]:
                (slope, moved), (node, weight) = sums, numbers
                slope = rate((part + node) / self.substeps, _moved(state, node * h, slope))
                return (slope, _moved(moved, weight * h, slope)), None

            first = jax.tree.map(jnp.zeros_like, state), state
            (_, moved), _ = jax.lax.scan(stage, first, stages)
            return moved, None

        if self.substeps == 1:
            return substep(state, 0)[0]
        return jax.lax.scan(substep, state, np.arange(self.substeps, dtype=float_type()))[0]

    def _length(self, p: Any) -> Any:
        if not callable(self.dt):
            return self.dt
        with explained("dt", " It takes params alone."):
            length = as_real_array(self.dt(p))
            if length.shape:
                raise ValueError(f"it must be a scalar, but has shape {length.shape}")
        return jnp.where(length < 0, jnp.nan, length)  # Time does not run backwards.


def _moved(state: Any, time: Any, rate: Any) -> Any:
    return jax.tree.map(lambda a, b: a + time * b, state, rate)
