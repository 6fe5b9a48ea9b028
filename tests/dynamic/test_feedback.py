"""Feedback gains against SciPy's Riccati solver: each must be a best response to the others."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are

from gnejax import Status
from gnejax.dynamic import feedback_gains

T = 5


def random_game(seed):
    """An unstable state of three entries, and players with one and two controls."""
    random = np.random.default_rng(seed)
    a = random.normal(size=(3, 3))
    square = lambda n: (root := random.normal(size=(n, n))) @ root.T + 0.1 * np.eye(n)
    b = [random.normal(size=(3, m)) for m in (1, 2)]
    return (
        1.2 * a / np.abs(np.linalg.eigvals(a)).max(),
        b,
        [square(3), square(3)],
        [square(1), square(2)],
    )


def assert_best_responses(found, a, b, q, r):
    assert found.converged, found.message
    for i, j in ((0, 1), (1, 0)):
        rest = a - b[j] @ found.gains[j]
        value = solve_discrete_are(rest, b[i], q[i], r[i])
        gain = np.linalg.solve(r[i] + b[i].T @ value @ b[i], b[i].T @ value @ rest)
        assert_allclose(found.gains[i], gain, rtol=1e-7, atol=1e-8)
        assert_allclose(found.values[i], value, rtol=1e-7, atol=1e-8)
    assert np.abs(np.linalg.eigvals(found.closed_loop)).max() < 1


@pytest.mark.parametrize("seed", range(11))
def test_an_infinite_horizon(seed):
    game = random_game(seed)
    assert_best_responses(feedback_gains(*game), *game)


def test_a_search_that_finds_nothing_says_so():
    # SciPy's root finder, from 60 stabilising gains, finds no equilibrium of this game either.
    found = feedback_gains(*random_game(11))
    assert found.status == Status.OUT_OF_STEPS and found.residual > 1e-3


def test_a_mode_that_costs_nothing_is_stabilised_too():
    _, b, _, r = random_game(0)
    game = np.diag([1.5, 0.5, 0.2]), b, [np.diag([0.0, 1, 1])] * 2, r
    assert_best_responses(feedback_gains(*game), *game)


def test_a_finite_horizon_that_varies_and_weighs_the_others_controls():
    a, b, q, r = random_game(1)
    a, whole = a * np.linspace(0.5, 1.5, T)[:, None, None], np.diag([0.3, 1.0, 2.0]) + 0.1
    found = feedback_gains(a, b, q, [r[0], whole], T, terminal=[2 * q[0], np.zeros((3, 3))])
    assert found.converged
    weights = [np.diag([r[0].item(), 0, 0]), whole]
    for i, (own, value) in enumerate([([0], 2 * q[0]), ([1, 2], np.zeros((3, 3)))]):
        for t in reversed(range(T)):
            gains = np.vstack([k[t] for k in found.gains])
            gains[own] = 0  # Dynamic programming for this player, against the other's gains
            rest = a[t] - np.hstack(b) @ gains
            curvature = weights[i][np.ix_(own, own)] + b[i].T @ value @ b[i]
            gains[own] = np.linalg.solve(curvature, b[i].T @ value @ rest - weights[i][own] @ gains)
            closed = a[t] - np.hstack(b) @ gains
            value = q[i] + gains.T @ weights[i] @ gains + closed.T @ value @ closed
            assert_allclose(found.gains[i][t], gains[own], atol=1e-9)
            assert_allclose(found.values[i][t], value, atol=1e-9)


@pytest.mark.parametrize("horizon", [None, T])
def test_derivatives_are_those_of_differences_or_nan_after_a_failure(horizon):
    a, b, q, r = random_game(2)

    def total(scale):
        found = feedback_gains(scale[0] * a, b, q, [scale[1] * r[0], r[1]], horizon)
        return found.gains[0].sum() + found.values[1].sum()

    slope, one = jax.grad(total), np.ones(2)
    differences = [(total(one + step) - total(one - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_allclose(slope(one), differences, rtol=1e-5)
    assert np.isnan(slope(np.array([1, -1e3]))).all()


def test_failures_have_their_own_statuses():
    a, b, q, r = random_game(3)
    idle = [0 * each for each in b]
    assert feedback_gains(a, idle, q, r).status == Status.DIVERGED
    assert feedback_gains(np.eye(3), idle, q, r).status == Status.DIVERGED
    assert feedback_gains(a * np.nan, b, q, r).status == Status.NON_FINITE
    assert feedback_gains(a, b, q, [-1e3 * r[0], r[1]], T).status == Status.NOT_A_MINIMUM
    # Control is free, and either player alone can bring the state to zero.
    tied = feedback_gains(1.0, [1.0, 1.0], [1.0, 1.0], [0.0, 0.0], 1)
    assert tied.status == Status.STALLED and "continuum" in repr(tied)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((3, 2))}, r"A has shape \(3, 2\)"),
        ({"A": np.ones((T, 3, 3))}, r"A has shape \(5, 3, 3\)"),
        ({"B": np.ones((3, 2))}, "B must be a list"),
        ({"B": [np.ones(3), np.ones((3, 2))]}, r"B\[0\] has shape \(3,\)"),
        ({"Q": [np.eye(3)]}, "Q needs one matrix for each of the 2 players"),
        ({"R": [1.0, 1.0]}, r"R\[1\] has shape \(1, 1\), but needs \(2, 2\) or \(3, 3\)"),
        ({"horizon": 0}, "horizon must be at least 1"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        feedback_gains(**dict(zip("ABQR", random_game(0), strict=True)) | changes)
