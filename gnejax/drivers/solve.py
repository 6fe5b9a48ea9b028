"""One solve."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax

from gnejax import memory
from gnejax.drivers.meshes import on_any_mesh
from gnejax.drivers.progress import Steps
from gnejax.drivers.single import Single
from gnejax.execution.tracers import is_traced
from gnejax.methods.base import Method
from gnejax.model.arrays import float_type
from gnejax.model.game import Game
from gnejax.model.problem import Data, bind
from gnejax.model.tracing import is_building
from gnejax.optimality.solution import Outcome, Solution
from gnejax.solving.derivatives import differentiable, guarded_report
from gnejax.solving.nested import solve_inside
from gnejax.solving.plan import Plan, make_plan
from gnejax.solving.warm import Start, Warm, as_start


def solve(
    game: Game,
    x0: Any = None,
    *,
    params: Any = None,
    weights: Any = None,
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Find an equilibrium. Works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        game: The game.
        x0: A start shaped like `x`. It may be infeasible, and is chosen if missing. An earlier
            `Solution` gives a warm start, with its multipliers.
        params: Replaces the game's defaults. A dict may name only the entries that change.
        weights: One positive number per player. Where a shared constraint binds, they select
            among the equilibria. Equal by default.
        method: `Auto()` by default.
        tol: On the unit-free residual: 1e-10 in float64 and 1e-5 in float32 by default.
        max_steps: Each method has a default of its own.
        history: Whether to record every iterate in `Solution.history`.
        progress: Whether to show the steps and the residual. It has no effect under a transform.

    Returns:
        A `Solution`. Failure is a status, not an exception: check `converged`.
    """
    model, data = bind(game, params, weights)
    start = as_start(model, x0)
    plan = make_plan(model, method, tol, max_steps, history, isinstance(start, Warm))
    if plan.history:
        copies = 4  # The loop's, those that it is handed and hands on, and the report's
        needed = copies * (plan.max_steps + 1) * (model.layout.size + 2) * float_type().itemsize
        memory.require(needed, f"A history of {plan.max_steps:,} steps", "Lower max_steps.")
    if progress and (single := Single.of(plan, data, start)):
        with contextlib.closing(Steps()) as steps:
            return single.solution(steps.show)
    if is_building() and plan.direct and _is_monotone(game, method):
        return guarded_report(model, data, solve_inside(plan.direct, plan.tol, data))
    return solve_lane(plan, data, start)


def _is_monotone(game: Game, method: Method | None) -> bool:
    """Whether a linear-quadratic game is strongly monotone with its default `params`."""
    model, data = bind(game)
    if is_traced(data):
        return False
    with jax.core.eval_context():
        plan = make_plan(model, method, None, None, False)
        return plan.direct is not None and Single(plan, data, None).tableau() is not None


def _unchanged(stage: Any) -> Any:
    return stage


def solve_lane(
    plan: Plan, data: Data, x0: Start, spread: Callable[[Any], Any] = _unchanged
) -> Solution:
    """All stages for one lane, traceable and differentiable. `spread` is as in `Plan.whole`."""
    if single := Single.of(plan, data, x0):
        return single.solution()

    def run(data: Data, x0: Start) -> Outcome:
        # Outside jit, the derivative rule calls this with plain values.
        if single := Single.of(plan, data, x0):
            return single.outcome()
        return plan.model.compiled(Plan.whole, plan, spread)(data, x0)

    def solution(data: Data, x0: Start) -> Solution:
        outcome = differentiable(run, plan.judged, plan.tol)(data, x0)
        return guarded_report(plan.judged, data, outcome)

    return on_any_mesh(solution, data, x0)
