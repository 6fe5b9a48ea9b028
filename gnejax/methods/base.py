"""The protocol of a method. A method proposes points; the judge decides when to stop."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gnejax.model.flat import Model
from gnejax.model.problem import Linearisation, Point, Problem
from gnejax.optimality.judge import Assessment, Scales


class View(NamedTuple):
    """What a method sees at an iterate. Its loops must do no work in a lane that is not `live`."""

    point: Point
    scales: Scales
    found: Assessment
    live: Array
    local: Linearisation | None = None  # The matrices at the point, for a `PrimalDual` method


class Move(NamedTuple):
    """The next iterate, the method's memory, and the evaluations spent on the step."""

    point: Point
    memory: Any
    evaluations: Array


class Limits(NamedTuple):
    """When a method must let the judge look again."""

    steps: Array  # After this many
    tol: float  # Where the residual may be this small


class Stride(NamedTuple):
    """Several steps as one move."""

    move: Move
    steps: Array
    multipliers: Array  # A guess at those of the point reached


class Method(abc.ABC):
    """Subclasses are frozen dataclasses, so that equal methods share compiled programs."""

    default_steps: ClassVar[int] = 10_000
    patience: ClassVar[int] = 300  # Steps without progress before giving up
    progress: ClassVar[float] = 0.99  # The fall in the error that counts as progress
    refresh: ClassVar[int] = 10  # Steps between measurements of the scales
    refresh_near: ClassVar[int | None] = None  # The same near an answer, if they differ
    scaled: ClassVar[bool] = False  # Whether steps use the scales, so that these count as its cost
    general: ClassVar[bool] = False  # Whether a player's own constraint may involve the others
    shares_prices: ClassVar[bool] = True  # Whether it seeks the normalized equilibrium

    def stages(self, model: Model) -> tuple["Method", ...]:
        """What to run on this game: a main method, and perhaps a fallback."""
        for constraint in model.form.dense:
            if constraint.coupled and constraint.owner is not None and not self.general:
                raise ValueError(
                    f"method={type(self).__name__} cannot handle this game: a constraint of "
                    f"{model.layout.label(constraint.owner)} involves other players but binds it "
                    "alone. Use Auto(), Newton() or BestResponse(), or make the constraint shared."
                )
        return (self,)

    def warm_stages(self, model: Model) -> tuple["Method", ...]:
        """The same, for a start from an earlier solution."""
        return self.stages(model)

    @abc.abstractmethod
    def init(self, problem: Problem, point: Point) -> Any:
        """The memory that `step` starts with."""

    def resume(self, problem: Problem, memory: Any, multipliers: Array) -> Any:
        """What `init` gave, adapted to a start from an earlier solution with these multipliers."""
        return memory

    def damped(self, memory: Any) -> Any:
        """The first memory, adapted so that steps stay short until the error is small."""
        return memory

    def reach(self, memory: Any, scales: Scales) -> Array:
        """The judge projects the step `reach * F`. A method may choose it and reuse the result."""
        return scales.metric

    @abc.abstractmethod
    def step(self, problem: Problem, memory: Any, view: View) -> Move:
        """One iteration."""

    def stride(self, problem: Problem, memory: Any, view: View, limits: Limits | None) -> Stride:
        """One iteration, and within the limits, if there are any, more that need no judge.

        It must reach the same point as so many calls of `step`, to rounding.
        """
        return Stride(self.step(problem, memory, view), jnp.int32(1), view.found.multipliers)


class PrimalDual(Method):
    """A method with multipliers of its own, which the judge takes in place of a projection.

    It gets sparse matrices and fresh scales at every step, and may start outside the rows.
    """

    @abc.abstractmethod
    def multipliers(self, memory: Any) -> Array:
        """One for each row, to go with the last point proposed."""

    def is_stuck(self, memory: Any) -> Array:
        """Whether its steps no longer lessen the rows' violation.

        On a problem that is `costless`, it should seek the least violation, with the multipliers
        of that search.
        """
        return jnp.array(False)

    def met_nonconvexity(self, memory: Any) -> Array:
        """Whether some player's problem was not convex at one of its last iterates."""
        return jnp.array(False)


def number_between(value: Any, argument: str, low: float, high: float) -> float:
    """Check a method's setting, which must lie strictly between two limits."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{argument} must be a plain number, not {value!r}.") from None
    if not low < number < high:
        raise ValueError(f"{argument} must lie in ({low:g}, {high:g}), not {number:g}.")
    return number
