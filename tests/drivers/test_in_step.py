"""A batch where lanes run in step, as on a GPU, and one that runs in a kernel under `jit`."""

import re

import jax
import jax.numpy as jnp
import numpy as np

import gnejax as gx
from benchmarks.lanes import useful_share
from gnejax.execution import staged
from gnejax.solving.in_step import is_in_step, once


def rotating():
    """Cone EGNE spirals in to (at, 0), the more slowly the smaller c is."""
    first = lambda x, p: p["c"] * (x[0] - p["at"]) ** 2 / 2 - (x[0] - p["at"]) * x[1]
    second = lambda x, p: p["c"] * x[1] ** 2 / 2 + (x[0] - p["at"]) * x[1]
    return gx.Game([gx.Player(first), gx.Player(second)], params={"c": 1.0, "at": 0.0})


CONE = gx.EGNE(direction="cone", eta=0.2)


def test_slow_lanes_are_regrouped_and_return_to_their_places():
    at, c = np.arange(1.0, 61), np.where(np.arange(60) % 17 == 3, 0.4, 3.0)
    share, found = useful_share(
        lambda: gx.solve_batch(
            rotating(), starts=60, params={"c": c, "at": at}, method=CONE, chunk_size=16
        )
    )
    assert found.converged.all()
    np.testing.assert_allclose(found.flat.T, [at, 0 * at], atol=1e-6)
    assert found.steps.mean() / found.steps.max() < 0.3 and 0.7 < share <= 1


def test_a_lane_knows_when_it_runs_in_step():
    values = jnp.ones((2, 3))
    assert not jax.lax.map(is_in_step, values).any()
    assert jax.vmap(is_in_step)(values).all() and jax.vmap(jax.vmap(is_in_step))(values).all()


def test_a_stage_runs_only_if_some_lane_needs_it():
    calls = []

    def double(value):
        jax.debug.callback(lambda: calls.append(1))
        return 2 * value

    stage = jax.jit(jax.vmap(jax.vmap(lambda needed, value: once(needed, double, value))))
    for needed in (np.zeros((2, 2), bool), np.eye(2, dtype=bool)):
        np.testing.assert_array_equal(stage(needed, np.ones((2, 2))), 1 + needed)
        jax.effects_barrier()
        assert bool(calls) == needed.any()


def test_a_batch_under_jit_runs_in_a_kernel(monkeypatch):
    monkeypatch.setattr(staged, "_LEAST_LANES", 2)
    game, at = rotating(), np.arange(1.0, 8)

    def loss(at):
        found = gx.solve_batch(
            game, starts=7, seed=jax.random.key(1), params={"at": at}, method=CONE
        )
        return jnp.sum(found.x[0] ** 2), found.x[0]

    compiled = jax.jit(jax.grad(loss, has_aux=True)).lower(at).compile()
    entry, code = (
        compiled.as_text().rpartition("\nENTRY ")[2],
        compiled.runtime_executable().serialize(),
    )
    calls = re.findall(r"%(jit_\S+) = \(f64\[7,2\].* call\(", entry)  # Not XLA's own small loops
    assert len(calls) == 1 and all(f"{call}_kernel".encode() in code for call in calls)
    np.testing.assert_allclose(compiled(at), [2 * at, at], rtol=1e-7)
