"""Batches agree with single solves, compile once, and keep their lanes apart."""

import jax
import numpy as np
import pytest

import gnejax as gx
from benchmarks.watching import compilations

LANES = 6
RANDOM = np.random.default_rng(0)
X0 = RANDOM.uniform(0.1, 0.4, (LANES, 2))
TARGETS = RANDOM.uniform(1, 1.3, (LANES, 2))
WEIGHTS = RANDOM.uniform(0.8, 1.2, (LANES, 2))

# Each player wants its own target, and together they may have 1.
GAME = gx.Game(
    [gx.Player(lambda x, p, v=v: (x[v] - p["target"][v]) ** 2, lower=0) for v in range(2)],
    inequality=lambda x, p: x[0] + x[1] - 1,
    params={"target": np.ones(2)},
)

each_method = pytest.mark.parametrize(
    "method", [gx.EGNE(direction="lp"), gx.EGNE(direction="cone")], ids=["lp", "cone"]
)


def answer(targets, weights):
    """The excess is shared in inverse proportion to the weights."""
    excess = targets.sum(-1, keepdims=True) - 1
    return targets - excess / weights / (1 / weights).sum(-1, keepdims=True)


def many(method, x0=X0, targets=TARGETS, weights=WEIGHTS):
    params = {"target": targets}
    return gx.solve_batch(GAME, tuple(x0.T), params=params, weights=weights, method=method)


def one(method, x0, target, weights):
    return gx.solve(GAME, x0, params={"target": target}, weights=weights, method=method)


@each_method
def test_a_batch_agrees_with_single_solves(method):
    batch = many(method)
    assert batch.converged.all(), batch.message
    np.testing.assert_allclose(batch.flat, answer(TARGETS, WEIGHTS), rtol=1e-6)
    for i in range(LANES):
        single = one(method, X0[i], TARGETS[i], WEIGHTS[i])
        assert single.status == batch[i].status
        for read in (lambda s: s.flat, lambda s: s.costs, lambda s: s.multipliers.inequality):
            np.testing.assert_allclose(read(single), read(batch[i]), rtol=1e-8)


@each_method
def test_a_batch_agrees_with_jit_of_vmap(method):
    mapped = jax.jit(jax.vmap(lambda *lane: one(method, *lane)))(X0, TARGETS, WEIGHTS)
    assert mapped.converged.all()
    np.testing.assert_allclose(mapped.flat, many(method).flat, rtol=1e-8)


@each_method
def test_new_starts_params_and_weights_trace_nothing(method):
    many(method)
    one(method, X0[0], TARGETS[0], WEIGHTS[0])
    with compilations() as events:
        batch = many(method, X0 / 2, TARGETS + 0.1, WEIGHTS[::-1])
        single = one(method, X0[1], TARGETS[1], WEIGHTS[1])
    assert not events
    np.testing.assert_allclose(batch.flat, answer(TARGETS + 0.1, WEIGHTS[::-1]), rtol=1e-6)
    np.testing.assert_allclose(single.flat, answer(TARGETS[1], WEIGHTS[1]), rtol=1e-6)
    with compilations() as events:  # The listener does hear a trace when there is one.
        jax.jit(lambda x: x + 1)(1.0)
    assert events


def test_random_starts_are_feasible_and_follow_the_seed_without_a_new_trace():
    def starts(seed):
        method = gx.EGNE(direction="cone")
        batch = gx.solve_batch(GAME, starts=32, seed=seed, method=method, max_steps=1, history=True)
        return batch.history.flat[:, 0]

    first = starts(0)
    with compilations() as events:
        again, other = starts(0), starts(1)
    assert not events
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert first.min() >= 0
    assert first.sum(axis=1).max() <= 1 + 1e-14


@each_method
@pytest.mark.parametrize("spoilt", ["x0", "targets"])
def test_a_nan_in_one_lane_leaves_the_others_intact(method, spoilt):
    values = {"x0": X0, "targets": TARGETS}[spoilt].copy()
    values[2, 0] = np.nan
    clean, batch = many(method), many(method, **{spoilt: values})
    assert batch.status[2] == gx.Status.NON_FINITE
    others = np.arange(LANES) != 2
    assert batch.converged.tolist() == others.tolist()
    np.testing.assert_allclose(batch.flat[others], clean.flat[others], rtol=1e-9)
