"""JAX's announced ways to record loops and custom rules change nothing in a game."""

from fresh_process import assert_runs

FLAGS = ("JAX_CUSTOM_JVP3", "JAX_CUSTOM_VJP3", "JAX_REMAT3", "JAX_SCAN3")


def test_kinks_are_seen_and_solved_with_every_flag_on():
    script = """
        import jax, jax.numpy as jnp, numpy as np, gnejax as gx

        assert jax.config.jax_remat3 and jax.config.jax_scan3

        @jax.custom_vjp
        def revenue(own, total):
            return own * (90 - total)

        revenue.defvjp(lambda *at: (revenue(*at), at), lambda at, g: (g * (90 - at[1]), -g * at[0]))

        def cost(v, q, k):
            excess = jax.checkpoint(jax.nn.relu)(q[v] - k)
            add = lambda paid, rate: (paid + rate * excess, None)
            paid, _ = jax.lax.scan(add, 0.0, jnp.full(2, 15.0))
            return paid - revenue(q[v], q.sum())

        game = gx.Game.stacked(cost, 2, lower=0, params=24.0)
        found = jax.value_and_grad(lambda k: gx.solve(game, params=k).flat[0])(24.0)
        np.testing.assert_allclose(found, [24, 1], rtol=1e-8)
    """
    assert_runs(script, **dict.fromkeys(FLAGS, "1"))


def test_the_tracing_tests_pass_with_the_flags_that_jax_itself_works_with():
    """It can neither differentiate nor batch a `scan` of the new form, as these tests do."""
    script = """
        import sys, pytest

        files = ["model/test_roughness.py", "model/test_structure.py"]
        sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", *files]))
    """
    assert_runs(script, **dict.fromkeys(FLAGS[:-1], "1"))
