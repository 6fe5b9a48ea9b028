"""One step of a receding horizon: solve from the last plans, act, and shift."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.drivers.compiled import compile
from gnejax.drivers.leading import plan_for
from gnejax.drivers.solve import solve
from gnejax.dynamic.closed_loop import Guess
from gnejax.dynamic.game import DynamicGame
from gnejax.dynamic.ilq.scene import Scene
from gnejax.dynamic.ilq.solve import FeedbackSolver, as_guess
from gnejax.dynamic.policy import Policy
from gnejax.dynamic.stages import Params, Plans, at, controls_of
from gnejax.methods.base import Method
from gnejax.model.arrays import as_floats, float_type
from gnejax.model.flat import Model
from gnejax.model.problem import Data, bind
from gnejax.model.trees import choose
from gnejax.optimality.solution import Multipliers, Solution, arrange
from gnejax.solving.warm import as_start


class Now(NamedTuple):
    """What one step hands to the next."""

    params: Params  # With the state, the time and the last controls
    weights: Array
    kept: Any  # The last good plans, shifted to begin now, in the form of the stepper
    age: Any


class Record(NamedTuple):
    state: Any  # After the step
    controls: tuple[Any, ...]
    solution: Any
    age: Array


class Priced(NamedTuple):
    """Open-loop plans, and their multipliers."""

    plans: Plans
    prices: Multipliers

    @property
    def warm(self) -> Solution:
        """A warm start reads only these two fields."""
        unread = dict.fromkeys(Solution.__annotations__)
        return Solution(**unread | {"x": self.plans, "multipliers": self.prices})


@dataclasses.dataclass(frozen=True)
class OpenLoop:
    """The static choices of a simulation. `push` is one step's disturbance, or None."""

    game: DynamicGame
    method: Method | None
    tol: float | None
    max_steps: int | None

    def first(self, model: Model, data: Data, x0: Any) -> Priced:
        """What the first solve starts from."""
        x0 = self.game.rollout(params=data.env.params) if x0 is None else x0
        x0 = x0.x if isinstance(x0, Policy) else x0
        as_start(model, x0)  # Checks it
        x, prices = (x0.x, x0.multipliers) if isinstance(x0, Solution) else (x0, _no_prices(model))
        return Priced(
            plans=self.game.unflatten(model.layout.flatten(x, "x0")),
            prices=jax.tree.map(lambda leaf: as_floats(leaf, "x0.multipliers"), prices),
        )

    def solve(self, now: Now) -> Solution:
        return solve(
            self.game, now.kept.warm, params=now.params, weights=now.weights, **self._options
        )

    def planner(self, first: Now, seconds: float) -> Callable[[Now], Solution]:
        """A `solve` that is compiled now, and that takes at most so long."""
        solver = compile(self.game, params=first.params, time_limit=seconds, **self._options)
        return lambda now: solver(now.kept.warm, params=now.params, weights=now.weights)

    @property
    def _options(self) -> dict[str, Any]:
        return {"method": self.method, "tol": self.tol, "max_steps": self.max_steps}

    def quick_step(self, now: Now, push: Any) -> tuple[Array, Now, Record]:
        """A step with only the solve's main stage, and whether the solve needs a later one.

        Few steps do, and those stages would take most of the time to trace and compile.
        """
        model, data = bind(self.game, now.params, now.weights)
        plan = plan_for(model, self.method, self.tol, self.max_steps, False, warm=True)
        found = plan.run_stage(plan.main_number, data, as_start(model, now.kept.warm))
        solution = arrange(plan.judged, found.solution)
        return found.due < len(plan.stages), *self.follow(now, solution, push)

    def follow(self, now: Now, found: Solution, push: Any) -> tuple[Now, Record]:
        """Take one step of the new plans, or of the old ones if the solve failed."""
        kept = choose(found.converged, Priced(found.x, found.multipliers), now.kept)
        after, record = _act(self.game, now, found, at(controls_of(kept.plans), 0), push)
        # No answer depends on its start, and the controls of a failed step have no derivative.
        kept, p = jax.lax.stop_gradient((kept, after.params))
        plans, _, prices = self.game._shift(kept.plans, kept.prices, p)
        return after._replace(kept=Priced(plans, prices)), record


@dataclasses.dataclass(frozen=True)
class WithFeedback:
    """As `OpenLoop`, with feedback laws for plans."""

    solver: FeedbackSolver

    @property
    def game(self) -> DynamicGame:
        return self.solver.game

    def first(self, model: Model, data: Data, x0: Any) -> Guess:
        return as_guess(self.game, x0)

    def solve(self, now: Now, seconds: float | None = None) -> Policy:
        return self.solver.lane(now.kept, now.params, seconds)

    def planner(self, first: Now, seconds: float) -> Callable[[Now], Policy]:
        self.solver.programs(first.kept, first.params)
        return functools.partial(self.solve, seconds=seconds)

    def follow(self, now: Now, found: Policy, push: Any) -> tuple[Now, Record]:
        """Take one step of the new laws, or of the old ones from the state that was reached."""
        kept = choose(found.converged, found._guess(), now.kept)
        path = Scene(self.game, now.params).rollout(kept.reference, kept.gains, steps=1)
        u = self.game._closed_loop.controls(path.u[0])
        after, record = _act(self.game, now, found, u, push)
        return after._replace(kept=jax.lax.stop_gradient(kept.shifted())), record


Stepper = OpenLoop | WithFeedback


def _act(game: DynamicGame, now: Now, found: Any, u: Any, push: Any) -> tuple[Now, Record]:
    """Apply these controls. What is kept of the plans has yet to be shifted."""
    motion, p = game._motion, now.params
    state = motion.advance(p, 0, p["start"], u)
    state = state if push is None else jax.tree.map(jnp.add, state, push)
    age = jnp.where(found.converged, 0, now.age + 1)
    after = now._replace(params=p | motion.after_step(p, u, state), age=age)
    return after, Record(state=state, controls=u, solution=found, age=age)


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
