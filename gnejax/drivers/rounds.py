"""Solve a game of leaders in rounds, each on its game of one level.

After a round, the followers' own solve must confirm the replies that the leaders counted on. If it
does not, or if the penalty was too weak, or if a leader gains by a distant move, another round
follows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.drivers.routine import as_routine
from gnejax.linalg.precision import finite, precision
from gnejax.methods.parts.feasibility import default_start
from gnejax.model.problem import Data, Problem
from gnejax.model.trees import choose
from gnejax.optimality.distant import best_move, scan_to_bounds
from gnejax.optimality.judge import typical_size
from gnejax.optimality.roughness import probes_of
from gnejax.optimality.solution import Enforcement, Outcome
from gnejax.optimality.stationary import is_found
from gnejax.optimality.status import Status
from gnejax.optimality.witness import Witness
from gnejax.solving.in_step import once
from gnejax.solving.leaders import OneLevel
from gnejax.solving.plan import Plan
from gnejax.solving.replies import Solved
from gnejax.solving.starts import restart
from gnejax.solving.warm import Sized, Start, Warm

MOST_ROUNDS = 8  # Half of them may go to raising the penalty until it is all but exact.
# π against the ratio of a leader's work to its followers'. A strong one makes the first steps
# choose the active set, before the leader's cost has had a say.
_FIRST_PENALTY, _PENALTY_GROWTH = 10.0, 100.0
# Where two kinks meet, or a kink and a bound, no penalty may be exact. If a strong one nearly gives
# complementarity, the lesser of each pair is held at zero. That answer must stay close to the last.
_STRONG, _NEARLY, _CLOSE = 1e5, 1e-4, 1e-2
_ZEROS = 100  # What a solve may leave in place of zero, against the least that counts as one
_ASIDE = 0.1  # In tolerances: far more than rounding, and nothing to the judge
_SCANNED, _LARGE = 64, 1000  # Distant moves to try, each a solve; variables from which that is dear
_MARGIN = 0.05  # Of a variable's size: work is measured this far inside the bounds.


class _Round(NamedTuple):
    outcome: Outcome  # Its counts are those of all rounds so far.
    strength: Array  # π, in its unit
    began: Array  # The leaders' strategies
    number: Array
    going: Array


class _Review(NamedTuple):
    """What the followers' own solves show of a round."""

    true: Solved  # Their replies at its end, or at the next start if it failed
    gap: Array  # The largest relative miss of complementarity
    lesser: Array  # The bounds that would close each miss, as in `Enforcement.held`
    complementary: Array
    stands: Array  # Whether it is complementary, and the replies are the true ones
    better: Array  # The whole profile after a leader has made a distant move, or NaN


class Rounds:
    """One lane's. `each` solves a round, and none begins after `max_steps` in all."""

    def __init__(self, level: OneLevel, each: Plan, max_steps: int, data: Data) -> None:
        self._level, self._each, self._max_steps, self._data = level, each, max_steps, data
        self._written, self._problem = Problem(level.written, data), level.unpenalised(data)

    def run(self, x0: Start, blank: Outcome) -> Outcome:
        """The outcome of the last."""
        written = self._written
        x = default_start(written) if x0 is None else x0.x if isinstance(x0, Warm) else x0
        x = jnp.clip(x, written.lower, written.upper)
        strength = jnp.asarray(_FIRST_PENALTY, x.dtype)
        first = _Round(blank, strength, x, jnp.int32(0), jnp.array(True))
        end = jax.lax.while_loop(lambda last: last.going, lambda last: self._next(x, last), first)
        return end.outcome

    def _next(self, first: Array, last: _Round) -> _Round:
        """Review the last round, and run another if that is called for."""
        outcome, variables = last.outcome, self._level.variables
        converged = outcome.status == int(Status.CONVERGED)

        # After a failure, try the first start again, and then scattered ones.
        scattered = restart(self._written, typical_size(self._written, first), last.number)
        x = jnp.where(last.number > 1, scattered, first)
        x = jnp.where(converged, outcome.x[variables], x)
        review = self._review(last, x, first, converged)
        refuted = review.stands & is_found(review.better)
        accepted = review.stands & ~refuted

        # The next round starts from the followers' own replies, if they have any. After a move it
        # starts warm, since the barrier of a cold start would push the leader back.
        true, faint = review.true, precision(x.dtype).faint
        z = jnp.where(converged & ~true.converged.all(), outcome.x, true.z)
        multipliers = jnp.where(refuted, outcome.multipliers + faint, 0)
        start = Sized(jnp.where(refuted, review.better, z), true.units, multipliers)

        # It holds the active set, or else has a stronger penalty, unless that was strong enough.
        nearly = jnp.where(last.strength >= _STRONG, _NEARLY, self._each.tol)
        holds = ~review.complementary & (review.gap < nearly)
        is_weak = (last.number > 0) & ~review.complementary & ~holds
        strength = last.strength * jnp.where(is_weak, _PENALTY_GROWTH, 1)

        def run(before: Outcome) -> Outcome:
            penalties = strength * _penalty_units(self._problem, start, true.work)
            enforcement = Enforcement(penalties, jnp.where(holds, review.lesser, 0))
            new = as_routine(self._each, None, self._level.posed(self._data, enforcement), start)
            steps, evaluations = before.steps + new.steps, before.evaluations + new.evaluations
            return new._replace(steps=steps, evaluations=evaluations, enforcement=enforcement)

        has_room = (last.number < MOST_ROUNDS) & (outcome.steps < self._max_steps)
        is_infeasible = outcome.witness.proved & (outcome.status == int(Status.INFEASIBLE))
        is_hopeless = is_infeasible & ~_was_held(outcome)
        going = (last.number == 0) | (~accepted & has_room & ~is_hopeless)
        gave_up = outcome._replace(
            status=jnp.where(refuted, np.int32(Status.NOT_A_MINIMUM), np.int32(Status.STALLED)),
            witness=choose(refuted, outcome.witness, Witness.of_other_reply(self._level.model)),
        )
        answer = outcome._replace(x=outcome.x.at[variables].set(true.z[variables]))
        outcome = choose(accepted, answer, choose(converged, gave_up, outcome))
        return _Round(once(going, run, outcome), strength, x, last.number + 1, going)

    def _review(self, last: _Round, x: Array, first: Array, converged: Array) -> _Review:
        outcome, level = last.outcome, self._level
        size = jnp.where(converged, outcome.size[level.variables], typical_size(self._written, x))
        scan = scan_to_bounds(self._written, x, size, _SCANNED if len(outcome.x) < _LARGE else 1)
        true, moves = self._replies(x, jnp.vstack([first, scan]), converged)
        true = true._replace(units=true.units.at[level.variables].set(size))

        pairs, ranges = jax.jvp(level.pairs, (outcome.x,), (true.units,))
        slacks, prices = (a / jnp.abs(unit) for a, unit in zip(pairs, ranges, strict=True))
        is_active = (slacks < prices).astype(x.dtype)
        (lesser,) = jax.vjp(level.pairs, outcome.x)[1]((is_active, 1 - is_active))
        reach = _CLOSE * jnp.maximum(jnp.abs(x), _CLOSE * size)
        strayed = _was_held(outcome) & (jnp.abs(x - last.began) > reach).any()
        gap = jnp.where(converged & ~strayed, jnp.minimum(slacks, prices).max(initial=0), jnp.inf)

        complementary, (confirmed, noise) = (
            gap <= precision(x.dtype).zero,
            self._confirm(outcome, true),
        )
        return _Review(
            true=true,
            gap=gap,
            lesser=lesser.astype(np.int32),
            complementary=complementary,
            stands=complementary & confirmed,
            better=best_move(
                self._problem, moves, true.z, true.units, noise, all_feasible=not level.written.rows
            ),
        )

    def _replies(self, x: Array, distant: Array, converged: Array) -> tuple[Solved, Array]:
        """Those at x, and if x is `converged`, the whole profiles after `distant` moves, or NaN.

        Where the followers are at the edge of having an answer, rounding may leave x beyond it. A
        neighbour then takes its place. One loop makes all the solves, so they are compiled once.
        """
        written, layout = self._written, self._level.model.layout
        aside = _ASIDE * self._each.tol * jnp.sign(probes_of(jnp.ones_like(x))[0]) * x
        near = jnp.clip(jnp.stack([x, x + aside, x - aside]), written.lower, written.upper)
        points = jnp.vstack([near, distant])
        others = jnp.vstack([near, jnp.broadcast_to(x, points.shape)[len(near) :]])
        z, each = (jnp.zeros((len(points), n), x.dtype) for n in (layout.size, layout.players))

        def add(i: Array, found: Solved) -> Solved:
            def solve(found: Solved) -> Solved:
                new = self._level.solve_replies(written.env, points[i], others[i])
                return jax.tree.map(lambda rows, row: rows.at[i].set(row), found, new)

            is_wanted = (i >= len(near)) | ~found.converged.all(1).any()
            return once((i == 0) | (converged & is_wanted & (points[i] != x).any()), solve, found)

        found = jax.lax.fori_loop(0, len(points), add, Solved(z, z, each, each > 0))
        chosen = jnp.argmax(found.converged[: len(near)].all(1))
        moves = jnp.where(found.converged[:, layout.owner], found.z, jnp.nan)[len(near) :]
        return jax.tree.map(lambda rows: rows[chosen], found), moves

    def _confirm(self, outcome: Outcome, true: Solved) -> tuple[Array, Array]:
        """Whether the true replies give the outcome's costs and rows, and each cost's noise."""
        level, z, limits = self._level, outcome.x, precision(outcome.x.dtype)

        def values(sides: Array | None, z: Array) -> Array:
            problem = Problem(level.model, self._problem.data.with_sides(sides))
            rows = problem.constraints(z)[level.rows] if level.written.rows else z[:0]
            return jnp.append(problem.costs(z), rows)

        tols = (reply.plan.tol for leader in level.leaders for reply in leader.replies)
        errors = max(self._each.tol, limits.tol, *tols) ** 0.5 * jnp.abs(z)
        probes = probes_of(errors + _ZEROS * limits.zero * true.units)
        around = jnp.clip(
            z + jnp.vstack([probes, -probes]), self._problem.lower, self._problem.upper
        )
        sides = None if outcome.kinks is None else outcome.kinks.sides  # A jump is no noise.
        nearby = jax.vmap(values, (None, 0))(sides, jnp.vstack([z, around]))
        counted_on, found = jax.vmap(values, (None, 0))(None, jnp.stack([z, true.z]))
        noise = jnp.abs(finite(nearby - nearby[0])).max(0) + limits.rounding * jnp.abs(counted_on)
        confirmed = true.converged.all() & (jnp.abs(found - counted_on) <= noise).all()
        return confirmed, noise[: len(level.leaders)]


def _was_held(outcome: Outcome) -> Array:
    assert outcome.enforcement is not None
    return outcome.enforcement.held.any()


def _penalty_units(problem: Problem, start: Sized, followers: Array) -> Array:
    """For each leader, its mean work on a variable against that of its followers."""
    margin = _MARGIN * jnp.minimum(start.size, problem.upper - problem.lower)
    z = jnp.clip(start.x, problem.lower + margin, problem.upper - margin)
    gradient, change = jax.jvp(lambda y: problem.deviation(y, z), (z,), (probes_of(start.size)[0],))
    works = finite(jnp.abs(gradient) + jnp.abs(change)) * start.size
    works = problem.model.layout.to_blocks(works)
    own = finite(works.sum(1) / (works > 0).sum(1))
    return finite(jnp.where(own > 0, own, followers) / followers)
