"""A follower's solve inside a leader's cost."""

import jax
import numpy as np
import pytest

import gnejax as gx
from gnejax.solving.plan import Plan


def test_stackelberg_duopoly_with_a_capacity_that_may_bind(monkeypatch):
    """The price is a - b Q, with no costs. The follower may not pass a fifth of the leader + k."""
    follower = gx.Game(
        [gx.Player(lambda y, p: -y[0] * (p["a"] - p["b"] * (p["q"] + y[0])), lower=0)],
        inequality=lambda y, p: y[0] - p["q"] / 5 - p["k"],
        params={"a": 1.0, "b": 1.0, "q": 0.0, "k": 1.0},
    )

    def cost(x, p):
        reply = gx.solve(follower, params={**p, "q": x[0]}).x[0]
        return -x[0] * (p["a"] - p["b"] * (x[0] + reply))

    with monkeypatch.context() as patch:
        patch.setattr(Plan, "begin", lambda *_: pytest.fail("Every stage was traced."))
        game = gx.Game([gx.Player(cost, lower=0)], params={"a": 12.0, "b": 2.0, "k": 9.0})

    def output(b, k):
        return gx.solve(game, params={"b": b, "k": k}).x[0]

    # Free, the leader sells a / 2b. Against the capacity, (a / b - k) / 2.4.
    for k, truth, slopes in (9.0, 3, [-1.5, 0]), (0.3, 5.7 / 2.4, [-3 / 2.4, -1 / 2.4]):
        found, gradient = jax.value_and_grad(output, (0, 1))(2.0, k)
        np.testing.assert_allclose([found, *gradient], [truth, *slopes], atol=1e-8)
