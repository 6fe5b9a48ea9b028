"""The stages of a Newton step."""

import types

import jax
import jax.numpy as jnp
import numpy as np

import gnejax as gx
from gnejax.methods.interior.barrier import Barrier, Iterate


def test_a_step_that_nears_no_boundary_is_whole():
    """LLVM may fuse (1 - margin) × ∞ into NaN."""
    ones = np.ones(2000)

    def longest(paired, tau, rate):
        at, change = Iterate(ones, ones, ones), Iterate(rate, rate, rate)
        share = 1 - jnp.clip(tau, 1e-8, 0.01)
        length = Barrier.longest(types.SimpleNamespace(paired=paired), at, change, share)
        return jnp.where(paired, length, 0)

    arguments = ones > 0, 0.5
    lowered = jax.jit(longest).lower(*arguments, ones)
    compiled = lowered.compile({"xla_backend_optimization_level": 2})
    np.testing.assert_array_equal(compiled(*arguments, ones), 1)
    np.testing.assert_allclose(compiled(*arguments, -2 * ones), 0.495)


def test_rows_whose_variables_all_reach_their_bounds():
    """Twin circuits carry a remote unit's power to a town with a unit of its own, and may fill."""

    def cost(x, p):
        _, _, far, near, demand = x[0].T
        supply = p["cost"] * far + 0.02 * far**2 + 30 * near + 0.1 * near**2
        return (supply - demand * (150 - demand / 2)).sum()

    def rows(x, p):
        one, other, far, near, demand = x[0].T
        return jnp.concatenate([one - other, one + other - far, far + near - demand])

    def bound(sign, rest):
        return lambda p: jnp.hstack(
            [sign * jnp.tile(p["rating"][:, None], 2), np.tile(rest, (12, 1))]
        )

    random = np.random.default_rng(0)
    draws = {"cost": random.uniform(5, 40, (100, 12)), "rating": random.uniform(10, 50, (100, 12))}
    player = gx.Player(
        cost, (12, 5), bound(-1, [0, 0, 0]), bound(1, [300, 900, np.inf]), None, rows
    )
    game = gx.Game([player], params={name: values[0] for name, values in draws.items()})
    found = gx.solve_batch(game, params=draws)
    assert found.converged.all() and found.steps.max() < 30
    # The town's own unit sets the price, at (300 - far) / 6, wherever it runs.
    far = np.minimum(2 * draws["rating"], (50 - draws["cost"]) / (0.04 + 1 / 6))
    np.testing.assert_allclose(found.x[0][..., 2], far, rtol=1e-6)
