"""The stages that check a status: that a point is a minimum, or that a failure has evidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.graphs.switches import Kind
from gnejax.model.flat import Model
from gnejax.model.lifting import Lifted
from gnejax.model.problem import Data, Problem
from gnejax.model.sparse import SparseProblem, with_matrices
from gnejax.model.trees import choose
from gnejax.optimality.certificates import conflict, escape
from gnejax.optimality.curvature import way_down
from gnejax.optimality.distant import has_distant_moves
from gnejax.optimality.judge import certify, measure, rounding_of_params
from gnejax.optimality.plateau import numb_variables, survey
from gnejax.optimality.roughness import way_across
from gnejax.optimality.solution import Outcome
from gnejax.optimality.stationary import Stationary, first_found, is_found
from gnejax.optimality.status import Status
from gnejax.optimality.witness import Witness
from gnejax.solving.doubts import with_distant_move, with_natural_sides
from gnejax.solving.far_sides import far_start, with_far_side_tried
from gnejax.solving.in_step import once
from gnejax.solving.jumps import held_sides, onto_exact_sides
from gnejax.solving.kinks import concave_kinks, lifted_outcome, touched
from gnejax.solving.loop import Descent, Lifting, State, padded
from gnejax.solving.recovery import carry_on, lifted_loop

_BOX = 0.3  # As a power of the tolerance: a box so small that each branch is all but linear in it
_BOX_STEPS = 60  # Three times what a linear programme takes
_BEYOND_STEPS = 30  # A warm solve takes about 8, and 24 if it must start afresh.


class Checks(NamedTuple):
    model: Model
    tol: float

    def examine(self, sparse: bool, data: Data, outcome: Outcome) -> Outcome:
        """Keep `INFEASIBLE` or `DIVERGED` if there is evidence. Otherwise the method gave up.

        Only `sparse` matrices, which Newton has in any case, can prove that there is no answer.
        """
        problem = (SparseProblem if sparse else with_matrices)(self.model, data)
        infeasible = outcome.status == int(Status.INFEASIBLE)
        x, multipliers, size = outcome.x, outcome.multipliers, outcome.size
        found = choose(
            infeasible,
            conflict(problem, x, multipliers, size),
            escape(problem, problem.point(x), multipliers, outcome.retry.start, size),
        )
        gave_up = jnp.where(infeasible, int(Status.STALLED), int(Status.CYCLING))
        return outcome._replace(
            status=jnp.where(found.holds, outcome.status, gave_up),
            witness=choose(found.holds, found.witness, Witness.none(self.model, unconfirmed=True)),
            suspect=jnp.array(False),
        )

    def rejudge(self, sparse: bool, data: Data, outcome: Outcome) -> Outcome:
        """Allow for the rounding of the `params`, at a point where the method could gain no more.

        An answer that is all but zero, as a difference of large terms, has no digits beyond that.
        """
        problem = (SparseProblem if sparse else with_matrices)(self.model, data)
        point, multipliers = problem.point(outcome.x), outcome.multipliers
        scales, local = measure(problem, point, multipliers, outcome.size)
        noise = rounding_of_params(problem, outcome.x, multipliers)
        scales = scales._replace(sensitivity=scales.sensitivity + noise / self.tol)
        found = certify(problem, point, scales, multipliers, local.jacobian, local.normals)
        converged = outcome._replace(status=jnp.int32(Status.CONVERGED), residual=found.residual)
        converged = with_distant_move(problem, with_natural_sides(problem, converged, self.tol))
        failed = outcome._replace(suspect=jnp.array(False))
        return choose(found.residual <= self.tol, converged, failed)

    def inspect(self, data: Data, outcome: Outcome) -> Outcome:
        """Search along the flattest directions, over plateaus, and across kinks and jumps.

        A distant move that seemed better is confirmed here too.
        """
        at, no = self._stationary(data, outcome), jnp.array(False)
        nothing = jnp.full_like(outcome.x, jnp.nan), no, no
        cheaper, slides, endless = once(numb_variables(at).any(), lambda _: survey(at), nothing)
        trust_curvature, kinks = ~no, outcome.kinks
        if kinks is not None:
            on = touched(Problem(self.model, data), outcome, self.tol)
            # A kink can hold a player on a concave branch. A straight step shows which it is.
            trust_curvature = ~on.any() | (self.model.equality & ~self.model.affine).any()
            lifted = lifted_outcome(outcome, kinks.sides)
            kinks = kinks._replace(concave=on & concave_kinks(Lifted.of(self.model), data, lifted))
        found = [cheaper, way_down(at, trust_curvature)]
        # A short step may clear a jump too, but only a point on the jump can be held there.
        if has_distant_moves(self.model):
            found.insert(1, at.better(outcome.retry.start))
        if self.model.form.rough:
            found.append(way_across(at))
        better = first_found(jnp.stack(found))
        status = jnp.where(endless, int(Status.DIVERGED), outcome.retry.if_refuted)
        refuted = outcome.suspect & (slides | is_found(better))
        inspected = outcome._replace(suspect=no, kinks=kinks)
        return self._verdict(data, inspected, refuted, status, better)

    def cross(self, data: Data, outcome: Outcome) -> Outcome:
        """A minimum on concave kinks is one on each of their branches. Solve those near x.

        This finds the way down even if it must keep to many convex kinks.
        """
        assert outcome.kinks is not None
        loop = lifted_loop(self.model, self.tol)
        sides, concave, _ = outcome.kinks
        problem = loop.problem(data.with_sides(sides))
        at, x, radius = self._stationary(data, outcome), outcome.x, self.tol**_BOX * outcome.size

        def branch(side: Array) -> Array:
            limits = jnp.where(concave, side, np.array([[-np.inf], [np.inf]], x.dtype))
            lower = jnp.maximum(problem.lower, jnp.append(x - radius, limits[0]))
            upper = jnp.minimum(problem.upper, jnp.append(x + radius, limits[1]))
            start = lifted_outcome(outcome._replace(history=None), jnp.where(concave, side, sides))
            state = loop.open(problem, problem.point(start.x), start, outcome.steps + _BOX_STEPS)
            end = loop.run(data, state._replace(lifting=Lifting(lower, upper, jnp.ones_like(side))))
            return at.better(end.walk.point.x[: len(x)])

        better = first_found(jax.lax.map(branch, jnp.arange(2, dtype=x.dtype)))
        return self._verdict(
            data, _with_none_to_cross(outcome), is_found(better), outcome.retry.if_refuted, better
        )

    @property
    def beyond(self) -> Descent:
        """Solve one player's own problem on the far side of a jump in its rows."""
        return Descent(self._open_beyond, lifted_loop(self.model, self.tol), self._finish_beyond)

    def _open_beyond(self, data: Data, outcome: Outcome) -> tuple[Outcome, State]:
        loop = lifted_loop(self.model, self.tol)
        start, lifting = far_start(Problem(self.model, data), outcome)
        # Its steps are not the solve's, so in a history they come after the last.
        start, problem = start._replace(steps=start.steps + 1), loop.problem(data)
        point, last_step = problem.point(start.x), start.steps + _BEYOND_STEPS
        state = loop.open(problem, point, start, last_step, start.multipliers)
        return outcome._replace(history=None), state._replace(lifting=lifting)

    def _finish_beyond(self, data: Data, outcome: Outcome, state: State, _: Outcome) -> Outcome:
        y, sides = jnp.split(state.walk.point.x, [len(outcome.x)])
        moved = onto_exact_sides(Problem(self.model, data), y, outcome.size, sides, self.tol)[0]
        better = self._stationary(data, outcome).better(moved)
        tried = with_far_side_tried(outcome)._replace(
            history=padded(state.walk.history, outcome.steps)
        )
        return self._verdict(data, tried, is_found(better), outcome.retry.if_refuted, better)

    def _stationary(self, data: Data, outcome: Outcome) -> Stationary:
        sides = None if outcome.kinks is None else outcome.kinks.sides
        if sides is not None and (table := self.model.form.side_table).has(Kind.LENGTH):
            on = touched(Problem(self.model, data), outcome, self.tol)
            sides = table.with_true_norms(sides, on)
        problem = with_matrices(self.model, data.with_sides(sides))
        return Stationary(problem, outcome.x, outcome.multipliers, outcome.size, self.tol)

    def _verdict(
        self, data: Data, outcome: Outcome, refuted: Array, status: Array, better: Array
    ) -> Outcome:
        held, there = None, outcome._replace(x=better, kinks=None)
        if outcome.retry.held is not None:
            held = held_sides(Problem(self.model, data), there, self.tol)
        retry = carry_on(self.model, outcome.retry, better, held)
        failed = _with_none_to_cross(outcome)._replace(status=status, retry=retry)
        return choose(refuted, failed, outcome)


def _with_none_to_cross(outcome: Outcome) -> Outcome:
    if (kinks := outcome.kinks) is None:
        return outcome
    return outcome._replace(kinks=kinks._replace(concave=jnp.zeros_like(kinks.concave)))
