"""Design: two worked examples, bounds, and recovery from failed solves."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import gnejax as gx
from benchmarks.watching import compilations

# x = a, and there is no feasible point once a > 2.
FRAGILE = gx.Game(
    [gx.Player(lambda x, p: (x[0] - p["a"]) ** 2, upper=2.5)],
    inequality=lambda x, p: 2 * p["a"] - 1.5 - x[0] - 100 * (p["a"] < 2),
    params={"a": 0.0, "count": 1},
)
SIMPLE = gx.Game([gx.Player(lambda x, a: (x[0] - a) ** 2)], params=0.0)


def miss(sol, params):
    return (sol.flat[0] - 1.5) ** 2


def test_taxes_replace_the_limits_of_the_river_basin():
    data = gx.games.river_basin().params
    a, b, emissions = (jnp.asarray(data[key]) for key in ("a", "b", "emissions"))

    def cost(v, own, total, p):
        return own * (a[v] + b[v] * own - 3 + 0.01 * total + p["tax"] @ emissions[:, v])

    def loss(sol, p):
        slack = 1 - emissions @ sol.flat / data["limits"]
        return (jnp.minimum(p["tax"], slack) ** 2).sum()

    game = gx.Game.aggregative(cost, 3, lower=0, params={"tax": np.array([0.1, 0.1])})
    result = gx.design(game, loss, "tax", lower=0)
    assert result.converged
    assert_allclose(result.params["tax"], [0.57436, 0], atol=1e-5)
    assert_allclose(result.solution.flat, [21.144796, 16.027853, 2.725963], rtol=1e-5)
    assert (emissions @ result.solution.flat <= 100 + 1e-4).all()
    assert result.history.params["tax"].shape == (result.steps + 1, 2)
    assert result.history.params["tax"].min() >= 0


def test_hidden_costs_from_equilibria_at_several_capacities():
    hidden, beta = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1.0, 0.9, 0.8])

    def observe(capacity):
        def conditions(z, binding):
            x, total = z[:5], z[:5].sum()
            revenue = (5000 / total) ** (1 / 1.1) * (1 - x / total / 1.1)
            margin = hidden + (x / 5) ** (1 / beta) - revenue + z[5]
            return np.append(margin, total - capacity if binding else z[5])

        free = fsolve(conditions, np.full(6, 30.0), (False,), xtol=1e-11)
        if free[:5].sum() <= capacity:
            return free[:5]
        return fsolve(conditions, free, (True,), xtol=1e-11)[:5]

    # A binding cap hides the common level of the costs, so the last one is slack.
    capacities = np.array([75.0, 150.0, 250.0])
    observed = np.array([observe(capacity) for capacity in capacities])
    result = gx.design(
        gx.games.capped_oligopoly(),
        lambda sol, p: ((sol.flat - observed) ** 2).mean(),
        params={"c": np.full(5, 5.0)},
        scenarios={"capacity": capacities},
        optimizer=optax.sgd(0.15, momentum=0.7),
    )
    assert_allclose(result.params["c"], hidden, rtol=1e-5)


def test_a_step_into_infeasibility_is_shortened(capsys):
    result = gx.design(FRAGILE, miss, "a", optimizer=optax.sgd(0.8), progress=True)
    assert result.history.failures[1] > 0
    assert result.converged
    assert_allclose(result.params["a"], 1.5, rtol=1e-6)
    assert "/200" in capsys.readouterr().err


def test_a_bound_holds_the_answer():
    result = gx.design(FRAGILE, miss, "a", optimizer=optax.adam(0.3), upper={"a": 1.0})
    assert result.converged
    assert result.params["a"] == 1


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.sgd(0.4), 25),  # It stands still for longer than design's patience.
        optax.lookahead(optax.sgd(0.3), sync_period=3, slow_step_size=0.5),
        optax.contrib.sophia(0.3, b1=0.0, b2=0.0, gamma=1.0, weight_decay=0.0),
    ],
    ids=["MultiSteps", "lookahead", "sophia"],
)
def test_optimisers_that_need_more_than_a_gradient(optimizer):
    result = gx.design(SIMPLE, miss, optimizer=optimizer, steps=400, method=gx.Rosen())
    assert result.converged
    assert_allclose(result.params, 1.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"over": "b"}, ValueError, "over names 'b'"),
        ({"over": None}, TypeError, "holds integers"),
        ({"lower": 2, "upper": 1}, ValueError, "lower is above upper"),
        ({"lower": {"b": 0}}, ValueError, "lower names 'b'"),
        ({"upper": [1, 2]}, ValueError, "does not broadcast"),
        ({"optimizer": optax.adam}, TypeError, "optimizer must be"),
        ({"scenarios": {"count": 1}}, ValueError, "leading axis"),
        ({"params": {"a": 3.0}}, ValueError, "starting params failed"),
    ],
)
def test_mistakes(arguments, error, message):
    with pytest.raises(error, match=message):
        gx.design(FRAGILE, miss, **{"over": "a", **arguments})


def test_a_second_design_compiles_nothing_and_sees_what_its_loss_now_reads():
    aim = 1.5

    def best(**options):
        return gx.design(SIMPLE, lambda sol, _: (sol.flat[0] - aim) ** 2, **options).params

    assert_allclose(best(), 1.5)
    with compilations() as events:
        assert_allclose([best(params=3.0), best(upper=1.0)], [1.5, 1])
    traced = {details["fun_name"] for _, details in events}
    assert not traced & {"_evaluate", "_propose"} and all("trace" in kind for kind, _ in events)
    aim += 1e-9  # Too little for float32 to tell
    with compilations() as events:
        assert_allclose(best(), aim, rtol=1e-12)
    assert {"_evaluate", "_propose"} <= {details["fun_name"] for _, details in events}
