"""A dynamic game as an ordinary one, in which the states are variables and the dynamics are rows.

An agent's strategy holds its controls u_0 .. u_T-1 and its states x_0 .. x_T. The first state is
only a record: an equality ties it to `params["start"]`, which is what the functions read.

If all agents steer one state, each holds a copy of it, tied to everyone's controls by equalities of
its own. Their multipliers are its costates. A shared constraint must then see the copy of whichever
agent deviates. It sees Σ_v x^v - (agents - 1) a, where the *anchor* a belongs to agent 0, who must
keep it equal to agent 1's copy. No agent can move the anchor alone, so the sum follows its copy.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.dynamic.agent import Limits
from gnejax.dynamic.bounds import Bounds
from gnejax.dynamic.stages import (
    Params,
    Plans,
    Stages,
    at,
    controls_of,
    each_step,
    prepend,
    ravelled,
    shapes_of,
)
from gnejax.model import Player
from gnejax.model.layout import Span

_NOW, _NEXT = slice(None, -1), slice(1, None)


class Rows(NamedTuple):
    """The order of a constraint's rows: some for the start, then step by step, then the last."""

    first: int = 0
    per_step: int = 0

    def by_step(self, values: Any, steps: int) -> Any:
        """`(..., steps, per_step)`, from a value for each row."""
        middle = values[..., self.first : self.first + steps * self.per_step]
        return middle.reshape(*values.shape[:-1], steps, self.per_step)

    def shifted(self, values: Array, steps: int) -> Array:
        """A value for each row, one step later."""
        end = self.first + steps * self.per_step
        middle = one_step_on(self.by_step(values, steps), axis=-2)
        return values.at[..., self.first : end].set(middle.reshape(*values.shape[:-1], -1))


class _Stepwise(NamedTuple):
    """The rows of one function, with the steps on the first axis of each array."""

    name: str
    first_step: int
    values: list[Array]


class Transcription:
    """The functions of the ordinary game.

    Attributes:
        anchored: Whether agent 0 holds an anchor.
        bounds: Each agent's.
        rows: For each field of `Multipliers` and each owner, or None, once it has been traced.
        spans: Likewise for each kind of constraint and each owner, how messages name its rows.
    """

    def __init__(self, stages: Stages, horizon: int, shared: Limits, defaults: Params) -> None:
        self._stages, self._horizon, self._shared = stages, horizon, shared
        self._starts = [stages.start(v, defaults) for v in range(len(stages.agents))]
        self.bounds = [Bounds(stages, v, start, horizon) for v, start in enumerate(self._starts)]
        self.anchored = bool(stages.dynamics and shared.given() and len(stages.agents) > 1)
        self.rows: dict[tuple[str, int | None], Rows] = {}
        self.spans: dict[tuple[str, int | None], list[Span]] = {}

    def player(self, v: int) -> Player:
        start, steps = self._starts[v], self._horizon
        shape = {
            "control": shapes_of(self._stages.control(v), steps),
            "state": shapes_of(start, steps + 1),
        }
        if self.anchored and v == 0:
            shape["anchor"] = shapes_of(start, steps)
        return Player(
            cost=functools.partial(self._cost, v),
            shape=shape,
            lower=self.bounds[v].of_player("lower"),
            upper=self.bounds[v].of_player("upper"),
            inequality=self.constraint("inequality", v),
            equality=functools.partial(self._rows, "equality", v),
            name=self._stages.agents[v].name,
        )

    def constraint(self, kind: str, v: int | None = None) -> Callable[..., Array] | None:
        """The "inequality" or "equality" of agent v, or the shared one, if it has any limits."""
        limits = self._shared if v is None else self._stages.agents[v]
        wanted = any(name.endswith(f"_{kind}") for name in limits.given())
        wanted |= kind == "inequality" and v is not None and self._stages.agents[v]._bounds_change
        return functools.partial(self._rows, kind, v) if wanted else None

    def beyond_control_bounds(self) -> list[str]:
        """The names of all limits but the bounds on controls, once the game has been traced."""
        names = [f"the shared {name}" for name in self._shared.given()]
        for agent, bounds, label in zip(
            self._stages.agents, self.bounds, self._stages.labels, strict=True
        ):
            own = [*agent.given(), *["state bounds"] * bounds.on_states]
            own += ["change bounds"] * agent._bounds_change
            names += [f"the {name} of {label}" for name in own]
        return names

    def _states(self, v: int | None, plans: Plans, p: Params) -> Any:
        """x at every step, as agent v or the shared constraints see it."""
        later = [at(plan["state"], _NEXT) for plan in plans]
        if not self._stages.dynamics:
            return tuple(prepend(p["start"][w], own) for w, own in enumerate(later))
        if v is not None or not self.anchored:
            return prepend(p["start"], later[v or 0])
        seen = jax.tree.map(
            lambda a, *x: a + sum(copy - a for copy in x), plans[0]["anchor"], *later
        )
        return prepend(p["start"], seen)

    def _changes(self, v: int, plans: Plans, p: Params) -> Any:
        """Each of agent v's controls less the one before."""
        controls = plans[v]["control"]
        before = prepend(p["last_control"][v], at(controls, _NOW))
        return jax.tree.map(jnp.subtract, controls, before)

    def _cost(self, v: int, plans: Plans, p: Params) -> Array:
        stages, steps, x = self._stages, self._horizon, self._states(v, plans, p)
        agent, running = stages.agents[v], functools.partial(stages.running_cost, v, p)
        changes = None if agent.change_cost is None else self._changes(v, plans, p)
        total = each_step(running, range(steps), at(x, _NOW), controls_of(plans), changes).sum()
        if agent.terminal_cost is None:
            return total
        return total + stages.terminal_cost(v, p, steps, at(x, -1))

    def _rows(self, kind: str, v: int | None, plans: Plans, p: Params) -> Array:
        stages, steps = self._stages, self._horizon
        limits = (self._shared if v is None else stages.agents[v]).given()
        x, u = self._states(v, plans, p), controls_of(plans)

        def named(name: str) -> str:
            return f"shared {name}" if v is None else f"{name} of {stages.labels[v]}"

        def limit(name: str) -> Callable[..., Array]:
            return functools.partial(stages.rows, limits[name], f"The {named(name)}", p)

        first: list[Array] = []
        stepwise: list[_Stepwise] = []
        last = []
        if kind == "equality" and v is not None:
            first, moves = self._dynamics(v, plans, p, x if stages.dynamics else x[v])
            stepwise.append(_Stepwise("dynamics", 0, moves))
        if (name := f"state_{kind}") in limits:
            values = each_step(limit(name), range(1, steps + 1), at(x, _NEXT))
            stepwise.append(_Stepwise(name, 1, [values]))
        if (name := f"control_{kind}") in limits:
            values = each_step(limit(name), range(steps), at(x, _NOW), u)
            stepwise.append(_Stepwise(name, 0, [values]))
        if kind == "inequality" and v is not None:
            for side, rows in self.bounds[v].change_rows(p).items():
                values = rows(slice(None), ravelled(self._changes(v, plans, p), steps))
                stepwise.append(_Stepwise(f"{side} bound on the change", 0, [values]))
        if (name := f"terminal_{kind}") in limits:
            last.append(limit(name)(steps, at(x, -1)))

        columns = [values.reshape(steps, -1) for part in stepwise for values in part.values]
        table = [jnp.hstack(columns)] if columns else []
        order = Rows(sum(part.size for part in first), sum(part.shape[1] for part in table))
        self.rows[kind if v is None else f"own_{kind}", v] = order
        ending = sum(part.size for part in last)
        spans = _spans(order, stepwise, steps, Span(f"terminal_{kind}", 0, ending))
        self.spans[kind, v] = [span._replace(label=f"the {named(span.label)}") for span in spans]
        return jnp.concatenate([part.ravel() for part in first + table + last])

    def _dynamics(self, v: int, plans: Plans, p: Params, x: Any) -> tuple[list[Array], list[Array]]:
        """start - x_0, and f(x_t, u_t) - x_t+1. With these signs the multipliers are costates."""
        advance = functools.partial(self._stages.advance, v, p)
        moved = each_step(advance, range(self._horizon), at(x, _NOW), controls_of(plans))
        stepwise = _differences(moved, at(x, _NEXT))
        if "anchor" in plans[v]:
            # Mixing the two kinds of row changes neither the feasible set nor the costates. The
            # ties' multipliers then have the costates' size, instead of being zero but for noise.
            ties = _differences(at(plans[1]["state"], _NEXT), plans[v]["anchor"])
            stepwise = _differences(stepwise, ties) + ties
        return _differences(at(x, 0), at(plans[v]["state"], 0)), stepwise


def one_step_on(prices: Array, axis: int = 0) -> Array:
    """Drop the first step, and repeat the last but one.

    The last step's prices come from the end of the horizon, and so they stay there.
    """
    steps = prices.shape[axis]
    source = np.clip(np.arange(1, steps + 1, dtype=np.int32), 0, max(steps - 2, 0))
    source[-1] = steps - 1
    return jnp.take(prices, source, axis)


def _spans(order: Rows, stepwise: list[_Stepwise], steps: int, last: Span) -> list[Span]:
    """The parts of a constraint that has its rows in this order."""
    spans, start = [Span("start", 0, order.first)], order.first
    for name, first_step, values in stepwise:
        width = sum(part.size for part in values) // steps
        spans.append(Span(name, start, width, "step", steps, order.per_step, first_step))
        start += width
    return [*spans, last._replace(start=order.first + steps * order.per_step)]


def _differences(a: Any, b: Any) -> list[Array]:
    return jax.tree.leaves(jax.tree.map(jnp.subtract, a, b))
