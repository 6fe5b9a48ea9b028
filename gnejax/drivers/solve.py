"""One solve."""

import contextlib
from typing import Any

from gnejax import memory
from gnejax.drivers.deadline import Deadline, deadline_in, require_clock
from gnejax.drivers.followers import solve_inside
from gnejax.drivers.leading import LeadersPlan, plan_for
from gnejax.drivers.meshes import on_any_mesh
from gnejax.drivers.progress import Steps
from gnejax.drivers.routine import as_routine
from gnejax.drivers.single import Show, Single
from gnejax.execution.choice import choosing
from gnejax.execution.function import on_device
from gnejax.execution.tracers import is_staging, is_traced
from gnejax.execution.tracing import is_for_program
from gnejax.graphs.nested import is_recording
from gnejax.methods.base import Method
from gnejax.model.arrays import float_type
from gnejax.model.flat import Model
from gnejax.model.game import Game
from gnejax.model.problem import Data, bind
from gnejax.optimality.solution import Outcome, Solution, arrange
from gnejax.solving.derivatives import differentiable, guarded
from gnejax.solving.plan import Plan
from gnejax.solving.traced import Spread, all_stages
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
    compile: bool | None = None,
    time_limit: float | None = None,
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
        compile: True waits for XLA, and False keeps to NumPy. By default a CPU starts on NumPy, and
            compiles in the background once the work repays it. The two agree to rounding. Your own
            `jit` always compiles.
        time_limit: In seconds, after which the status is `OUT_OF_TIME`. Tracing and waiting for XLA
            do not count. It needs a plain call.

    Returns:
        A `Solution`. Failure is a status, not an exception: check `converged`.
    """
    with choosing(compile):
        model, data = bind(game, params, weights)
        start = as_start(model, game._default_start(params) if x0 is None else x0)
        plan = plan_for(model, method, tol, max_steps, history, isinstance(start, Warm))
        require_room(plan)
        deadline = deadline_in(time_limit)
        if progress and can_look(data, start):
            with contextlib.closing(Steps()) as steps:
                return solve_watched(plan, data, start, deadline, steps.show)
        return solve_watched(plan, data, start, deadline)


def solve_watched(
    plan: Plan, data: Data, x0: Start, deadline: Deadline | None, show: Show | None = None
) -> Solution:
    """As `solve_lane`, with a look at the clock and the progress between rounds."""
    if deadline is None and show is None:
        return solve_lane(plan, data, x0)
    require_clock(can_look(data, x0))
    if deadline is not None and isinstance(plan, LeadersPlan):
        raise ValueError(
            "time_limit cannot interrupt a game whose costs call solve. Limit it with max_steps."
        )
    return Single(plan, data, x0, show, deadline).solution()


def require_room(plan: Plan) -> None:
    """Raise a `MemoryError` if the history of one solve would not fit."""
    if plan.history:
        copies = 4  # The loop's, those that it is handed and hands on, and the report's
        numbers = copies * (plan.max_steps + 1) * (plan.model.layout.size + 2)
        what = f"A history of {plan.max_steps:,} steps"
        memory.require(numbers * float_type().itemsize, what, "Lower max_steps.")


def can_look(data: Data, x0: Start) -> bool:
    """Whether the caller sees the outcome of each stage, as it does unless the solve is traced."""
    return not (is_traced((data, x0)) or is_staging())


def solve_lane(plan: Plan, data: Data, x0: Start, spread: Spread = None) -> Solution:
    """All stages for one lane, traceable and differentiable."""
    if can_look(data, x0):
        return Single(plan, data, x0).solution()
    if is_recording():
        return solve_inside(plan, data, x0)
    cache = plan.model.cache

    def run(data: Data, x0: Start) -> Outcome:
        if can_look(data, x0):  # Outside `jit`, the derivative rule calls this with plain values.
            return on_device(Single(plan, data, x0).outcome())
        if is_staging() and not is_for_program():
            apart = True  # The user's program is no kernel in any case.
            return cache.function(all_stages, plan, spread, apart)(data, x0)
        return cache.function(as_routine, plan, spread)(data, x0)

    def solution(data: Data, x0: Start) -> Solution:
        outcome = differentiable(run, plan.tangents)(data, x0)
        return cache.function(_arranged, plan.judged, plan.report)(data, outcome)

    return on_any_mesh(solution, data, x0)


def _arranged(model: Model, report: Any, data: Data, outcome: Outcome) -> Solution:
    return arrange(model, guarded(report, data, outcome))
