"""The stages of a Newton step, with LLVM's optimisations on."""

import types

import jax
import jax.numpy as jnp
import numpy as np

from gnejax.methods.interior.barrier import Barrier, Iterate


def test_a_step_that_nears_no_boundary_is_whole():
    """LLVM may fuse (1 - margin) × ∞ into NaN."""
    ones = np.ones(2000)

    def longest(paired, tau, rate):
        at, change = Iterate(ones, ones, ones), Iterate(rate, rate, rate)
        share = 1 - jnp.clip(tau, 1e-8, 0.01)
        _, dual = Barrier.longest(types.SimpleNamespace(paired=paired), at, change, share)
        return jnp.where(paired, dual, 0)

    arguments = ones > 0, 0.5
    lowered = jax.jit(longest).lower(*arguments, ones)
    compiled = lowered.compile({"xla_backend_optimization_level": 2})
    np.testing.assert_array_equal(compiled(*arguments, ones), 1)
    np.testing.assert_allclose(compiled(*arguments, -2 * ones), 0.495)
