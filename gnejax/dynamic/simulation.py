"""A receding horizon: solve, take the first step of each plan, and solve again from there."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from gnejax.drivers.progress import Progress
from gnejax.dynamic.failure import guarded
from gnejax.dynamic.game import DynamicGame, require_dynamic
from gnejax.dynamic.stages import Plans, at, prepend, shaped_like
from gnejax.dynamic.stepping import Now, Stepper
from gnejax.execution.program import Program
from gnejax.execution.settings import Settings, plain_context
from gnejax.execution.tracers import is_staging, is_traced
from gnejax.methods.base import Method
from gnejax.model.arrays import as_floats, float_type, whole_number
from gnejax.model.flat import Model
from gnejax.model.problem import Data, bind
from gnejax.optimality.solution import Multipliers, Solution
from gnejax.solving.warm import as_start

_SHOWN = 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What happened, step by step.

    Attributes:
        x: For each agent, `{"state": ..., "control": ...}`: the states that were reached, the
            start included, and the controls that were applied.
        solutions: A batch with each step's `Solution`, so `[t]` holds the plans made at step t.
        age: For each step, how many solves in a row had failed. It is 0 where the plan was new.
    """

    x: Plans
    solutions: Solution
    age: Array

    @property
    def status(self) -> Array:
        """Each step's `Status` code."""
        return self.solutions.status

    @property
    def converged(self) -> Array:
        """Whether each step's solve did."""
        return self.solutions.converged

    @property
    def message(self) -> str:
        """Which steps failed, what was done instead, and why they failed."""
        failed = ~np.asarray(self.converged)
        if not failed.any():
            return "Every step converged."
        steps = np.unique(np.nonzero(failed)[-1])
        listed = ", ".join(map(str, steps[:_SHOWN])) + ", ..." * (len(steps) > _SHOWN)
        return (
            f"{failed.sum()} of {failed.size} solves failed, at step{'s' * (len(steps) > 1)} "
            f"{listed}. There the agents kept to their earlier plans, which may break limits.\n"
            f"{self.solutions[failed].message}"
        )

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.age, Array | np.ndarray):
            return f"Simulation(age={self.age!r}, ...)"
        return f"Simulation of {self.age.shape[-1]} steps. {self.message}"


def simulate(
    game: DynamicGame,
    steps: int,
    x0: Any = None,
    *,
    params: Any = None,
    disturbance: Any = None,
    weights: Any = None,
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Play a game with a receding horizon.

    Under `jit`, `vmap` or `grad` this is one `lax.scan`. Otherwise Python runs the same steps,
    which starts sooner, can be interrupted, and returns NumPy arrays.

    Each solve starts from the last plans, shifted by a step. If it fails, its answer is not used:
    the agents take the next step of their last converged plans, or of `x0` if there have been none.
    Past the end of those they hold the last control. Every step tries to solve again.

    Args:
        game: The game.
        steps: How many steps to play.
        x0: The start of the first solve, or a `Solution`. By default `game.rollout()`.
        params: As in `solve`. Its "start" is the first state.
        disturbance: Added to the state after each step, unforeseen by the agents. It is laid out
            like `params["start"]`, with a leading axis of `steps` on each array.
        weights: As in `solve`.
        method: As in `solve`.
        tol: As in `solve`.
        max_steps: As in `solve`, for each step.
        progress: Whether to draw a bar. By default, on long work in a terminal or notebook.
    """
    require_dynamic(game)
    steps = whole_number(steps, "steps", least=1)
    model, data = bind(game, params, weights)
    if disturbance is not None:
        disturbance = shaped_like(data.env.params["start"], disturbance, "disturbance", (steps,))
    x0 = game.rollout(params=params) if x0 is None else x0
    as_start(model, x0)  # Checks it
    x, prices = (x0.x, x0.multipliers) if isinstance(x0, Solution) else (x0, _no_prices(model))
    plans = game.unflatten(model.layout.flatten(x, "x0"))
    prices = jax.tree.map(lambda leaf: as_floats(leaf, "x0.multipliers"), prices)
    first = Now(data.env.params, data.weights, plans, prices, np.int32(0))
    stepper = Stepper(game, method, tol, max_steps)
    if is_traced((data, first, disturbance)) or is_staging():
        return model.cache.function(_scan, stepper, steps)(data, first, disturbance)
    with plain_context(), contextlib.closing(Progress(steps, progress)) as bar:
        return _loop(stepper, model, steps, first, disturbance, bar)


def _scan(stepper: Stepper, steps: int, data: Data, first: Now, disturbance: Any) -> Simulation:
    record = jax.lax.scan(stepper.step, first, disturbance, length=steps)[1]
    x = stepper.game._motion.plans(prepend(first.params["start"], record.state), record.controls)
    x = guarded(x, (data, disturbance), record.solution.converged.all())
    return Simulation(x, record.solution, record.age)


def _loop(
    stepper: Stepper, model: Model, steps: int, first: Now, disturbance: Any, bar: Progress
) -> Simulation:
    cache, like = model.cache, (first, at(disturbance, 0))
    quick_step = cache.get(
        (stepper, disturbance is None, Settings.current()),
        lambda: Program(stepper.quick_step, like, cache.interpreter),
    )

    def begin(now: Now, t: int) -> Any:
        return quick_step(now, at(disturbance, t)) if t < steps else None

    now, begun, records = first, begin(first, 0), []
    for t in range(steps):
        unfinished, after, record = begun
        begun = begin(after, t + 1)  # It runs while Python reads this one, which is seldom redone.
        if np.asarray(unfinished):
            follow = model.cache.function(Stepper.follow, stepper)
            after, record = follow(now, stepper.solve(now), at(disturbance, t))
            begun = begin(after, t + 1)
        now = after
        records.append(jax.tree.map(np.asarray, record))
        bar.advance(1)
    whole = jax.tree.map(lambda *each: np.stack(each), *records)
    states = jax.tree.map(
        lambda a, b: np.concatenate([a[None], b]), first.params["start"], whole.state
    )
    return Simulation(stepper.game._motion.plans(states, whole.controls), whole.solution, whole.age)


def _no_prices(model: Model) -> Multipliers:
    """With these the first step is a warm start too, and one compiled solve serves all steps."""
    players, bounds = (
        model.layout.players,
        model.layout.unflatten(np.zeros(model.layout.size, float_type())),
    )

    def zeros(owner: int, equality: bool, *leading: int) -> Any:
        rows = (model.owners == owner) & (model.dense_equality == equality)
        return np.zeros((*leading, rows.sum()), float_type())

    own = [tuple(zeros(v, equality) for v in range(players)) for equality in (False, True)]
    return Multipliers(bounds, bounds, zeros(-1, False, players), zeros(-1, True, players), *own)
