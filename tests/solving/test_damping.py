"""Where Newton creeps among players who are not convex, damped steps carry on from that point."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import gnejax as gx
from benchmarks.tag import tag

START = np.array(
    [
        [1.846628774655147, 0.8991597630941346, -1.3573919648994925, 1.8797016528645303],
        [0.16490742218973686, -0.8924351838185167, 0.06427434219151484, -1.5365375501169187],
    ]
)
PURSUERS_COST = 1.496605  # Where IPOPT's alternating best responses settle
FIRST_ATTEMPT, DAMPED_ATTEMPT = 250, 100  # Their steps, of the default 500


def test_tag_is_solved_by_carrying_on_from_the_first_attempt():
    """Rounding decides whether the first attempt gets there, so several close starts are tried.

    They stay on NumPy, since a switch to compiled code would change the rounding at a random step.
    """
    game = tag()
    starts = START + 1e-8 * np.random.default_rng(0).normal(size=(4, *START.shape))
    scenes = [{"start": start} for start in starts]
    found = [gx.solve(game, params=scene, compile=False) for scene in scenes]
    costs, steps = np.array(jax.device_get([(each.costs[0], each.steps) for each in found])).T
    assert all(each.converged for each in found)
    assert_allclose(costs, PURSUERS_COST, atol=1e-6)
    assert FIRST_ATTEMPT < steps.max() <= FIRST_ATTEMPT + DAMPED_ATTEMPT
