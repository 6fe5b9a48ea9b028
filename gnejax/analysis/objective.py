"""The loss of a design as a function of the chosen parameters, and the optimiser's step on it.

Both are programs that later designs of the same game use again, as long as the loss is the same.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.analysis.designed import with_designed
from gnejax.analysis.optimisers import Optimiser, State
from gnejax.drivers.solve import solve_lane
from gnejax.execution.function import Function
from gnejax.execution.tracing import trace
from gnejax.graphs.graph import record
from gnejax.graphs.recast import alike
from gnejax.methods.parts.feasibility import default_start
from gnejax.model.game import Game
from gnejax.model.problem import Data, Problem
from gnejax.optimality.solution import Solution
from gnejax.solving.plan import Plan

Loss = Callable[[Solution, Any], Any]

_KEPT = 4  # Objectives of one game. Each holds its traces, and perhaps compiled programs.


class Setting(NamedTuple):
    """The numbers that stay fixed during one design."""

    base: Any  # All the game's parameters
    cases: dict[str, Any]  # Those that vary by scenario
    weights: Any
    low: Any
    high: Any

    def clip(self, chosen: Any) -> Any:
        """Unlike `jnp.clip`, this keeps the whole derivative on a bound."""

        def clipped(value: Any, low: Any, high: Any) -> Array:
            return jnp.where(value < low, low, jnp.where(value > high, high, value))

        return jax.tree.map(clipped, chosen, self.low, self.high)


class Trial(NamedTuple):
    chosen: Any
    loss: Any
    gradient: Any  # Zero where a bound blocks descent
    solution: Solution

    @property
    def usable(self) -> bool:
        numbers = jax.tree.leaves((self.loss, self.gradient))
        return all(np.isfinite(number).all() for number in numbers)

    @property
    def slope(self) -> float:
        return max(float(np.abs(g).max(initial=0)) for g in jax.tree.leaves(self.gradient))


class Objective:
    """Get one from `objective_for`.

    Attributes:
        evaluate: `(setting, chosen, starts)` gives a `Trial`.
        propose: `(setting, trial, state)` gives the optimiser's next parameters and its new state.
        first_state: `(chosen)` gives the optimiser's.
    """

    def __init__(self, plan: Plan, loss: Loss, optimiser: Optimiser) -> None:
        """`loss` takes the solution and the chosen parameters."""
        self._plan, self.loss, self.optimiser = plan, loss, optimiser
        self.evaluate, self.propose, self.first_state = (
            Function(function, plan.model.cache.interpreter)
            for function in (self._evaluate, self._propose, optimiser.start)
        )

    def unclipped(self, setting: Setting, chosen: Any, starts: Array) -> tuple[Array, Solution]:
        """The loss and the solution, whatever the bounds and the solve's status."""
        solution = _solve(self._plan, setting, chosen, starts)
        return self.loss(solution, chosen), solution

    def _value(self, setting: Setting, chosen: Any, starts: Array) -> tuple[Array, Solution]:
        loss, solution = self.unclipped(setting, setting.clip(chosen), starts)
        return jnp.where(solution.converged.all(), loss, jnp.inf), solution

    def _evaluate(self, setting: Setting, chosen: Any, starts: Array) -> Trial:
        def unblocked(slope: Array, value: Array, low: Array, high: Array) -> Array:
            blocked = ((value <= low) & (slope > 0)) | ((value >= high) & (slope < 0))
            return jnp.where(blocked, 0, slope)

        both = jax.value_and_grad(self._value, argnums=1, has_aux=True)
        (value, solution), gradient = both(setting, chosen, starts)
        gradient = jax.tree.map(unblocked, gradient, chosen, setting.low, setting.high)
        return Trial(chosen, value, gradient, solution)

    def _propose(self, setting: Setting, at: Trial, state: State) -> tuple[Any, State]:
        def loss(chosen: Any) -> Array:
            return self._value(setting, chosen, at.solution.flat)[0]

        moved, state = self.optimiser.step(at.chosen, at.loss, at.gradient, state, loss)
        slow = None if state.slow is None else setting.clip(state.slow)
        return setting.clip(moved), state._replace(slow=slow)


def objective_for(
    plan: Plan, loss: Loss, optimizer: Any, setting: Setting, first: Any, starts: Any
) -> Objective:
    """An earlier design's, if it had the same optimiser and its loss computed the same.

    The loss is traced again to tell, since the variables that it reads may have changed.
    """
    template = plan.model.form.template

    def of_chosen(solution: Solution, chosen: Any) -> Array:
        """The user's function sees the fixed parameters as plain values."""
        value = jnp.asarray(loss(solution, template.restore(with_designed(setting.base, chosen))))
        if value.shape:
            raise ValueError(f"loss must return a scalar, but returned shape {value.shape}.")
        return value

    _, solution = trace(lambda *given: _solve(plan, *given), (setting, first, starts))
    graph, _ = record(of_chosen, solution, first)
    source = getattr(loss, "__code__", loss)  # A lambda is a new object each time it is reached.
    structure = jax.tree.structure(first)
    kept: list[Any] = plan.model.cache.get((Objective, plan, structure), list)
    for old_source, old_optimizer, old_graph, objective in kept:
        is_same = old_source is source and old_optimizer is optimizer
        if is_same and alike(old_graph, graph, exactly=True):
            objective.loss = of_chosen  # For any further trace
            return objective
    objective = Objective(plan, of_chosen, Optimiser(optimizer, first))
    kept[:] = [(source, optimizer, graph, objective), *kept[: _KEPT - 1]]
    return objective


def cold_starts(game: Game, plan: Plan, setting: Setting, chosen: Any, x0: Array | None) -> Array:
    """For each scenario, `x0` or else the default start."""

    def start(data: Data) -> Array:
        if x0 is not None:
            return x0
        if (own := game._default_start(data.env.params)) is not None:
            return plan.model.layout.flatten(own, "x0")
        return default_start(Problem(plan.model, data))

    return _each_case(start, plan, setting, chosen)


def _solve(plan: Plan, setting: Setting, chosen: Any, starts: Array) -> Solution:
    return _each_case(lambda data, x0: solve_lane(plan, data, x0), plan, setting, chosen, starts)


def _each_case(
    function: Callable[..., Any], plan: Plan, setting: Setting, chosen: Any, *arguments: Any
) -> Any:
    """`function(data, *arguments)`, mapped over the scenarios if there are any."""

    def one(case: dict[str, Any], *arguments: Any) -> Any:
        params = with_designed(setting.base, chosen)
        data = Data(plan.model.env({**params, **case} if case else params), setting.weights)
        return function(data, *arguments)

    return (jax.vmap(one) if setting.cases else one)(setting.cases, *arguments)
