"""One step of continuous-time dynamics, by the classical Runge-Kutta method."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax

from gnejax.methods.base import number_between
from gnejax.model.arrays import whole_number
from gnejax.model.mistakes import as_real_array, explained

Rate = Callable[[float, Any], Any]  # Of a state, at this fraction of the step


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
        """The state one step later."""
        share = 1 / self.substeps
        h = share * self._length(p)
        for part in range(self.substeps):
            first = rate(part * share, state)
            second = rate((part + 0.5) * share, _moved(state, h / 2, first))
            third = rate((part + 0.5) * share, _moved(state, h / 2, second))
            fourth = rate((part + 1) * share, _moved(state, h, third))
            total = jax.tree.map(
                lambda a, b, c, d: a + 2 * (b + c) + d, first, second, third, fourth
            )
            state = _moved(state, h / 6, total)
        return state

    def _length(self, p: Any) -> Any:
        if not callable(self.dt):
            return self.dt
        with explained("dt", " It takes params alone."):
            length = as_real_array(self.dt(p))
            if length.shape:
                raise ValueError(f"it must be a scalar, but has shape {length.shape}")
        return length


def _moved(state: Any, time: Any, rate: Any) -> Any:
    return jax.tree.map(lambda a, b: a + time * b, state, rate)
