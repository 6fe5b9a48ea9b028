"""JAX settings that are local to the caller's thread hold wherever its solves run."""

import jax
import numpy as np
import pytest
from fresh_process import assert_runs

import gnejax as gx
from gnejax.execution.lanewise import Chunk
from gnejax.execution.settings import Settings

ROSEN = gx.Rosen()


def product():
    """The minimum is at (1, 2)."""
    matrix = np.array([[2.0, 1], [1, 2]])
    return gx.Game([gx.Player(lambda x: x[0] @ matrix @ x[0] / 2 - 4 * x[0][0] - 5 * x[0][1], 2)])


@pytest.fixture
def seen(monkeypatch):
    """The settings under which each chunk ran."""
    settings, call = set(), Chunk.__call__
    spy = lambda *arguments: settings.add(Settings.current()) or call(*arguments)
    monkeypatch.setattr(Chunk, "__call__", spy)
    return settings


def solve_under_local_settings(**options):
    with (
        jax.enable_x64(False),
        jax.default_matmul_precision("highest"),
        jax.default_device(jax.devices()[0]),
    ):
        options |= {"chunk_size": 2, "method": ROSEN, "compile": True}
        found = gx.solve_batch(product(), starts=8, **options)
    assert found.flat.dtype == np.float32
    np.testing.assert_allclose(found.flat, [[1, 2]] * 8, rtol=1e-3)


def test_they_reach_the_threads_of_a_batch(seen, monkeypatch):
    monkeypatch.setattr("gnejax.drivers.batch.cores", lambda: 2)
    solve_under_local_settings()
    assert seen == {Settings(False, "highest", "cpu", 0)}


def test_they_reach_the_workers_of_a_client_that_is_not_the_default(seen):
    distributed = pytest.importorskip("distributed")
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, set_as_default=False, **loopback) as client:
        solve_under_local_settings(client=client)
    assert seen == {Settings(False, "highest", "cpu", 0)}


@pytest.mark.parametrize("options", [None, {"starts": 2}], ids=["solve", "solve_batch"])
def test_a_program_is_compiled_again_for_another_matmul_precision(options, monkeypatch):
    game, texts, compile_ = product(), [], jax.stages.Lowered.compile
    spy = lambda lowered, *rest: texts.append(lowered.as_text()) or compile_(lowered, *rest)
    monkeypatch.setattr(jax.stages.Lowered, "compile", spy)

    def compiled():
        texts.clear()
        solve = gx.solve_batch if options else gx.solve
        found = solve(game, method=ROSEN, compile=True, **options or {})
        assert found.converged.all()
        return "".join(texts)

    assert "DEFAULT" in compiled()
    with jax.default_matmul_precision("highest"):
        assert "DEFAULT" not in (text := compiled()) and "HIGHEST" in text
        assert not compiled()
    assert not compiled()


def test_a_batch_keeps_to_the_default_device():
    script = """
        import jax, numpy as np, gnejax as gx
        from gnejax.execution.lanewise import Chunk

        game = gx.Game([gx.Player(lambda x, p: (x[0] - p) ** 2)], params=1.0)
        used, call = set(), Chunk.__call__

        def spy(program, *arguments):
            used.update(*(s.device_set for s in jax.tree.leaves(program.compiled.output_shardings)))
            return call(program, *arguments)

        Chunk.__call__ = spy
        first, second = jax.devices()
        for default, expected in [(second, {second}), ("cpu", {first, second})]:
            used.clear()
            with jax.default_device(default):
                found = gx.solve_batch(game, params=np.arange(5.0), method=gx.Rosen())
            np.testing.assert_allclose(found.flat[:, 0], np.arange(5.0), atol=1e-8)
            assert used == expected, used
    """
    assert_runs(script, JAX_NUM_CPU_DEVICES="2", GNEJAX_COMPILE="always")
