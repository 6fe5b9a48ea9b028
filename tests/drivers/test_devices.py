"""How a batch is split, over chunks, threads and devices, changes nothing in its results."""

import concurrent.futures
import sys
import threading

import jax
import numpy as np
import pytest
from fresh_process import assert_runs

import gnejax as gx
from gnejax.drivers import many, progress
from gnejax.execution.interpreter.blocks import Interpreter
from gnejax.execution.lanewise import Lanewise, Widths


def segment():
    return gx.Game(
        [gx.Player(lambda x, p: (x[0] - 1) ** 2), gx.Player(lambda x, p: (x[1] - 0.5) ** 2)],
        inequality=lambda x, p: x[0] + x[1] - p["cap"],
        params={"cap": 1.0},
    )


CPU = jax.devices("cpu")[0]
GAME = segment()
CONE = gx.EGNE(direction="cone")


def answer(cap):
    excess = np.maximum(1.5 - cap, 0)
    return np.stack([1 - excess / 2, 0.5 - excess / 2], axis=-1)


def test_four_devices_share_batches_of_any_size():
    script = """
        import jax, numpy as np, gnejax as gx
        from gnejax.execution.lanewise import Chunk

        assert jax.local_device_count() == 4
        game = gx.Game(
            [gx.Player(lambda x: (x[0] - 1) ** 2), gx.Player(lambda x: (x[1] - 0.5) ** 2)],
            inequality=lambda x: x[0] + x[1] - 1,
        )
        used, call = [], Chunk.__call__
        Chunk.__call__ = lambda self, *a: used.append(len(self.devices)) or call(self, *a)
        for count in (1031, 9, 1):
            share = np.linspace(0.1, 0.9, count)
            weights = np.stack([share, 1 - share], axis=1)
            found = gx.solve_batch(game, starts=count, weights=weights, compile=True)
            assert found.converged.shape == (count,) and found.converged.all(), found
            np.testing.assert_allclose(found.flat.T, [(1 + share) / 2, (1 - share) / 2], atol=1e-7)
        assert set(used) == {4}, used
    """
    assert_runs(script, JAX_NUM_CPU_DEVICES="4")


def test_lanes_keep_their_starts_and_params_however_they_are_split(monkeypatch, both_ways):
    cap = np.linspace(0.2, 2, 45)
    options = {"seed": 3, "method": CONE, "history": True, "max_steps": 40}
    whole = gx.solve_batch(GAME, starts=45, params={"cap": cap}, **options)
    monkeypatch.setattr(many, "_BLOCK_CHUNKS", 2)
    split = gx.solve_batch(GAME, starts=41, params={"cap": cap[:41]}, chunk_size=4, **options)
    assert whole.converged.all() and split.converged.all()
    np.testing.assert_allclose(whole.flat, answer(cap), atol=1e-7)
    np.testing.assert_array_equal(split.flat, whole.flat[:41])
    np.testing.assert_allclose(split.history.flat[:, 0], whole.history.flat[:41, 0], atol=1e-9)
    assert len(np.unique(whole.history.flat[:, 0], axis=0)) == 45


def test_a_later_stage_returns_its_lanes_to_their_places(both_ways):
    """The field of a pure rotation defeats EGNE, so only the lanes with c = 0 go on to Newton."""
    game = gx.Game(
        [
            gx.Player(lambda x, p: p["c"] * (x[0] - p["at"]) ** 2 / 2 - (x[0] - p["at"]) * x[1]),
            gx.Player(lambda x, p: p["c"] * x[1] ** 2 / 2 + (x[0] - p["at"]) * x[1]),
        ],
        params={"c": 1.0, "at": 0.0},
    )
    at, c = np.arange(1.0, 22), np.where(np.arange(21) % 3, 5.0, 0.0)
    found = gx.solve_batch(game, starts=21, params={"c": c, "at": at}, chunk_size=8)
    assert found.converged.all()
    np.testing.assert_allclose(found.flat.T, [at, 0 * at], atol=1e-6)


def test_programs_that_call_lapack_do_not_hang_when_run_from_several_threads():
    """Two batched factorisations at once used up XLA's pool on two cores, and waited for ever."""
    shifts = np.linspace(1, 2, 512)
    matrices = np.eye(40) * shifts[:, None, None]
    cholesky = lambda _, a: jax.numpy.linalg.cholesky(a)
    program = Lanewise(cholesky, (), matrices, (CPU,), Interpreter()).compiled(Widths(512, 512))
    assert not program.in_turn
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for factors in pool.map(lambda _: program((), matrices, np.arange(512)), range(8)):
            np.testing.assert_allclose(factors[:, 0, 0], np.sqrt(shifts))


def test_threads_follow_a_precision_that_is_local_to_the_caller(both_ways):
    try:
        jax.config.update("jax_enable_x64", False)
        with jax.enable_x64(True):
            found = gx.solve_batch(GAME, starts=40, method=CONE, chunk_size=4)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert found.flat.dtype == np.float64
    np.testing.assert_allclose(found.flat, np.tile([0.75, 0.25], (40, 1)), atol=1e-8)


def test_a_batch_under_jit_draws_the_same_starts():
    def starts():
        found = gx.solve_batch(GAME, starts=4, seed=5, method=CONE, history=True, max_steps=40)
        return found.history.flat[:, 0]

    np.testing.assert_allclose(jax.jit(starts)(), starts(), atol=1e-9)


@pytest.mark.parametrize(
    "request_", [{"starts": 10**13}, {"starts": 10**6, "history": True, "max_steps": 10**7}]
)
def test_a_request_that_cannot_fit_is_refused_with_its_size(request_):
    with pytest.raises(MemoryError, match=rf"{request_['starts']:,} solves would take [\d,.]+ GB"):
        gx.solve_batch(GAME, **request_)


def test_progress_is_drawn_on_request_or_on_long_watched_work(capsys, monkeypatch):
    def drawn(**options):
        gx.solve_batch(GAME, starts=40, method=CONE, chunk_size=4, **options)
        return capsys.readouterr().err

    monkeypatch.setattr(progress, "_PATIENCE", 0)
    assert "40/40 solves" in drawn(progress=True)
    assert drawn() == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "40/40 solves" in drawn()
    assert drawn(progress=False) == ""


def test_progress_is_drawn_before_any_lane_has_finished(monkeypatch):
    drawn, solve = threading.Event(), many.Machine.solve

    def solve_once_drawn(*arguments):
        assert drawn.wait(60)
        return solve(*arguments)

    monkeypatch.setattr(progress.Progress, "_draw", lambda *_: drawn.set())
    monkeypatch.setattr(many.Machine, "solve", solve_once_drawn)
    assert gx.solve_batch(GAME, starts=40, method=CONE, chunk_size=4, progress=True).converged.all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Nothing is batched"),
        ({"starts": 0}, "starts must be at least 1"),
        ({"starts": 2, "x0": ([0, 0], [0, 0])}, "x0 or starts, not both"),
        ({"starts": 2, "params": {"cap": np.ones(3)}}, r"params\['cap'\] has 3, starts has 2"),
        ({"params": {"cap": np.ones(0)}}, "is empty"),
        ({"starts": 2, "chunk_size": 0}, "chunk_size must be at least 1"),
        ({"starts": 2, "seed": -1}, "seed must be at least 0"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        gx.solve_batch(GAME, **arguments)
