"""A linear-quadratic solve inside another game's function, as a follower's is in a leader's cost.

The outer solver compiles that function, and its derivatives, at each place where it evaluates it.
With every stage of a solve inside, that takes minutes. So this is the direct solve alone, and its
derivative rule uses the inverse that the pivots have left.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal

from gnejax.execution.promotion import with_usual_promotion
from gnejax.graphs.graph import INNER_SOLVE, custom_named
from gnejax.linalg.pivoting import Answer
from gnejax.model.problem import Data
from gnejax.optimality.solution import Outcome
from gnejax.solving.derivatives import implicit_tangents, moving_leaves
from gnejax.solving.direct import Direct
from gnejax.solving.sensitivity import ActiveSet


def solve_inside(direct: Direct, tol: float, data: Data) -> Outcome:
    """The outcome, with derivatives of its x and multipliers to any order."""

    def run(data: Data) -> tuple[Outcome, Answer]:
        tableau = direct.tabulate(data)
        answer = direct.pivot(data, tableau, None)
        # With no stage to fall back on, any multipliers that the judge accepts will do.
        outcome = direct.judge(tol, data, tableau, answer._replace(regular=tableau.monotone))
        return outcome, answer

    solve = custom_named(INNER_SOLVE, run)

    @functools.partial(solve.defjvp, symbolic_zeros=True)
    @with_usual_promotion
    def rule(primals: Any, changes: Any) -> Any:
        outcome, answer = solve(*primals)
        still = zero_from_primal((outcome, answer), symbolic_zeros=True)
        bounds, rows = jnp.split(answer.side, [len(outcome.x)])
        face, z = (
            ActiveSet(bounds > 0, bounds == 0, rows != 0, 0.0),
            jnp.concatenate([outcome.x, outcome.multipliers]),
        )
        solves = (lambda _, b: answer.inverse @ b), (lambda _, b: b @ answer.inverse)
        moving = moving_leaves(changes[0])
        x, multipliers = implicit_tangents(direct.model, primals[0], face, z, moving, solves)
        return (outcome, answer), (still[0]._replace(x=x, multipliers=multipliers), still[1])

    return solve(data)[0]
