"""What a JAX user has turned on, or does at the keyboard."""

import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fresh_process import assert_runs

import gnejax as gx
from gnejax.drivers import progress


def hill():
    """The answer is (cap - 1/2, 1/2)."""
    cost = lambda v, x, cap: jnp.cosh(x[v] - jnp.array([cap, 1.0])[v]).sum()
    return gx.Game.stacked(cost, 2, 1, inequality=lambda x, cap: x.sum() - cap, params=2.0)


GAME = hill()


def test_strict_promotion_is_the_users_affair_alone():
    game = hill()
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = gx.solve(game, method=gx.Newton())
        slope = jax.grad(lambda cap: gx.solve(game, params=cap, method=gx.Newton()).flat[0])(2.0)
        many = gx.solve_batch(game, starts=2)
        assert gx.verify(game, found.x).is_equilibrium and gx.regularity(game, found)
    np.testing.assert_allclose([found.flat, *many.flat], [[1.5, 0.5]] * 3, rtol=1e-8)
    np.testing.assert_allclose(slope, 1, rtol=1e-7)


def test_a_nan_is_a_status_even_when_jax_would_stop_at_one():
    with jax.debug_nans(True), jax.debug_infs(True):
        assert gx.solve(GAME).converged
        assert gx.solve(GAME, params=np.nan).status == gx.Status.NON_FINITE


def test_one_start_serves_every_lane_and_a_key_is_a_seed():
    caps = np.array([2.0, 3.0, 4.0])
    found = gx.solve_batch(GAME, np.zeros((2, 1)), params=caps)
    np.testing.assert_allclose(found.flat[:, 0], caps - 0.5, rtol=1e-8)
    seeds = 7, jax.random.key(7), jax.random.PRNGKey(7), jax.random.key(8)
    runs = [gx.solve_batch(GAME, starts=3, seed=seed, params=caps).residual for seed in seeds]
    assert [(run == runs[0]).all() for run in runs] == [True, True, True, False]


def test_progress_shows_the_steps_and_the_residual(capsys):
    found = gx.solve(GAME, progress=True)
    assert f"{found.steps} steps, residual {found.residual:.1e}" in capsys.readouterr().err


@pytest.fixture
def keyboard():
    """A process that a shell starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_stops_a_long_solve_and_spoils_nothing(monkeypatch, keyboard):
    """The field spirals in so slowly that the solve goes on for hundreds of steps."""
    game = gx.games.rotation(1e-3)
    options = {"method": gx.EGNE(direction="cone", eta=1e-6), "max_steps": 10**9}
    seen = []

    def show(_, steps, residual):
        seen.append(steps)
        if len(seen) == 2:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(progress.Steps, "show", show)
    with pytest.raises(KeyboardInterrupt):
        gx.solve(game, (1.0, 1.0), progress=True, **options)
    assert 0 < seen[0] < seen[1] <= 50
    assert gx.solve(game, (0.0, 0.0), **options).converged


def test_meshes_of_the_users_own():
    script = """
        import jax, numpy as np, gnejax as gx
        from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

        game = gx.Game(
            [gx.Player(lambda x, c: (x[0] - 1) ** 2), gx.Player(lambda x, c: (x[1] - 0.5) ** 2)],
            inequality=lambda x, c: x[0] + x[1] - c,
            params=1.0,
        )
        mesh = jax.make_mesh((2,), ("i",), axis_types=(AxisType.Explicit,))
        caps = jax.device_put(np.array([0.5, 1, 1.2, 2]), NamedSharding(mesh, P("i")))
        truth, cone = [0.5, 0.75, 0.85, 1], gx.EGNE(direction="cone")

        def first(cap):
            return gx.solve(game, params=cap, method=cone).x[0]

        both = jax.vmap(jax.value_and_grad(first))
        both = jax.shard_map(both, mesh=mesh, in_specs=P("i"), out_specs=P("i"))
        values, slopes = jax.jit(both)(caps)
        np.testing.assert_allclose([values, slopes], [truth, [0.5, 0.5, 0.5, 0]], atol=1e-8)
        np.testing.assert_allclose(jax.jit(jax.vmap(first))(caps), truth, atol=1e-8)
        with jax.set_mesh(mesh):
            np.testing.assert_allclose(gx.solve_batch(game, params=caps).x[0], truth, atol=1e-8)
    """
    assert_runs(script, JAX_NUM_CPU_DEVICES="2")
