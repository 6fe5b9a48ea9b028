"""Each way to write a kink is found, and has a smooth form with the right values and slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gnejax as gx
from gnejax.graphs.graph import record
from gnejax.graphs.kinks import Sided, find_roughness
from gnejax.graphs.smoothness import Flow
from gnejax.graphs.switches import Kind, Switches
from gnejax.model.problem import bind

SPELLINGS = {
    "maximum": lambda d: jnp.maximum(d, 0),
    "minimum": lambda d: -jnp.minimum(-d, 0),
    "abs": lambda d: (jnp.abs(d) + d) / 2,
    "clip": lambda d: jnp.clip(d, 0, jnp.inf),
    "clamp": lambda d: jax.lax.clamp(0.0, d, 100.0),
    "relu": jax.nn.relu,
    "where": lambda d: jnp.where(d <= 0, 0, d),
    "logic": lambda d: jnp.where(~(d < 0) & (d < 100), d, 0),
    "mask": lambda d: (d > 0) * d,
    "integer mask": lambda d: jnp.where(d > 0, 1, 0) * d,
    "sign": lambda d: (jnp.sign(d) + 1) * d / 2,
    "max": lambda d: jnp.stack([0 * d, d - 5, d]).max(),
    "cummax": lambda d: jax.lax.cummax(jnp.stack([0 * d, d - 5, d]))[-1],
    "top_k": lambda d: jax.lax.top_k(jnp.stack([0 * d, d - 5, d]), 2)[0][0],
    "median": lambda d: jnp.median(jnp.stack([0 * d, d + 100, d])),
    "copysign": lambda d: (jnp.copysign(d, 1) + d) / 2,
    "heaviside": lambda d: jnp.heaviside(d, 0.5) * d,
    "twice guarded": lambda d: jnp.where(d > 0, jnp.where(d > 0, d, 7), 0),
    "picked flag": lambda d: (jnp.stack([d - 5, d]) > 0)[jnp.array([1])][0] * d,
    "searchsorted": lambda d: jnp.array([0, 1.0, 1])[jnp.searchsorted(KNOTS[1:], d)] * d,
    "falling edges": lambda d: jnp.array([1.0, 1, 0])[jnp.digitize(d, KNOTS[:0:-1])] * d,
    "interp": lambda d: jnp.interp(d, KNOTS, jnp.maximum(KNOTS, 0)),
    "interp at an end": lambda d: jnp.interp(d, KNOTS[1:], KNOTS[1:]),
    "interp extrapolated": lambda d: jnp.interp(
        d, KNOTS / 9, jnp.maximum(KNOTS, 0) / 9, "extrapolate", "extrapolate"
    ),
    "interp with left": lambda d: jnp.interp(d, KNOTS[1:], KNOTS[1:] - 1, left=-1.0) + 1,
    "interp by rows": lambda d: jax.vmap(jnp.interp)(
        jnp.stack([d, d - 1]), np.stack([KNOTS] * 2), jnp.maximum(np.stack([KNOTS] * 2), 0)
    )[0],
    "interp by hand": lambda d: by_hand(d, jnp.asarray(KNOTS), jnp.maximum(KNOTS, 0)),
    "interp by columns": lambda d: jax.vmap(lambda x: jnp.interp(x, KNOTS, KNOTS.clip(0)), 1)(
        jnp.array([[d - 1, d], [d - 2, d - 3]])
    )[1, 0],
    "infinite entry": lambda d: jnp.minimum(jnp.maximum(d, 0), jnp.where(d > -5, np.inf, 0)),
    "switch": lambda d: jax.lax.switch((d > 0).astype(int), [lambda d: 0 * d, lambda d: d], d),
    "guarded branch": lambda d: jax.lax.cond(
        d > -1, lambda: jnp.maximum(jnp.sqrt(d + 1) ** 2 - 1, 0), lambda: 0.0
    ),
    "fori_loop": lambda d: jax.lax.fori_loop(0, 2, lambda i, a: jnp.maximum(a, d - 5 * i), 0.0),
    "checkpoint": jax.checkpoint(lambda d: jnp.maximum(d, 0)),
}
KNOTS = np.array([-9.0, 0, 9])


def by_hand(x, edges, values):
    """Beyond the last edge, which no test reaches, it would divide zero by zero."""
    i = jnp.searchsorted(edges, x)
    slope = (values[i] - values[i - 1]) / (edges[i] - edges[i - 1])
    return values[i - 1] + slope * (x - edges[i - 1])


def sided(function, like=0.0):
    """A function of its argument and sides, which gives its value, switches and sides."""
    graph, _ = record(function, like)
    flow = Flow(graph, graph.inputs)

    @jax.jit
    def run(d, sides):
        found = Switches(sides, has_forces=False)
        value = Sided(flow, found).run(d)[0]
        return value, jnp.concatenate(found.switches), jnp.concatenate(found.sides)

    runs = find_roughness(flow, has_forces=False).runs
    return run, np.repeat([run.kind for run in runs], [run.entries for run in runs])


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_of_a_kink_has_its_values_and_subgradients(name):
    run, _ = sided(SPELLINGS[name])
    points = jnp.array([-2.0, -1e-9, 1e-9, 3])
    values, _, sides = jax.vmap(run, (0, None))(points, None)
    assert_allclose(values, np.maximum(points, 0), atol=1e-12)

    shares = jnp.array([0, 0.3, 1])
    between = sides[1] + shares[:, None] * (sides[2] - sides[1])
    value_and_slope = jax.value_and_grad(lambda d, sides: run(d, sides)[0])
    at, sides = jnp.array([0.0, 0, 0, -2]), jnp.vstack([between, sides[0]])
    values, slopes = jax.vmap(value_and_slope)(at, sides)
    assert_allclose(values, 0, atol=1e-12)
    assert_allclose(slopes[np.array([0, 2, 3])], [0, 1, 0], atol=1e-12)
    assert 0.05 < slopes[1] < 0.95


@pytest.mark.parametrize("count", [2, 3, 7, 12, 33])
def test_a_sorting_network_sorts(count):
    run, _ = sided(jnp.sort, np.zeros(count))
    rows = np.random.default_rng(0).normal(size=(200, count))
    assert_allclose(jax.vmap(run, (0, None))(rows, None)[0], np.sort(rows))


NORMS = {
    "norm": jnp.linalg.norm,
    "rows": lambda u: jnp.linalg.norm(u[None], axis=1, keepdims=True)[0, 0],
    "hypot": lambda u: jnp.hypot(*u),
    "product": lambda u: jnp.sqrt((u - 0) @ (u - 0)),
    "terms": lambda u: (u[0] ** 2 + u[1] * u[1]) ** 0.5,
    "sum": lambda u: jnp.sqrt(sum(each**2 for each in u)),
    "weighted mean": lambda u: jnp.sqrt((2 * jnp.square(u)).mean()),
}


@pytest.mark.parametrize("name", NORMS)
def test_each_spelling_of_a_norm_has_its_values_and_subgradients(name):
    run, kinds = sided(NORMS[name], np.zeros(2))
    value, _, sides = run(jnp.array([3.0, 4]), None)
    assert_allclose([value, *sides], [5, 0.6, 0.8, 5])
    inside = jnp.where(kinds == Kind.DIRECTION, sides / 2, 0)
    assert_allclose(jax.grad(lambda u: run(u, inside)[0])(jnp.zeros(2)), [0.3, 0.4])


def roughness_of(function):
    cost = lambda x: function(x[0]).sum()
    return bind(gx.Game([gx.Player(cost, 3)]))[0].form.costs[0].roughness


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.logsumexp,
        jax.nn.softplus,
        jax.nn.softmax,
        jax.nn.log_softmax,
        jax.nn.gelu,
        jax.scipy.special.erf,
        lambda x: jax.scipy.special.xlogy(x, x),
        lambda x: jnp.sqrt(x @ x + 0.01),
        lambda x: jnp.linalg.norm(x) ** 2,
        lambda x: jnp.hypot(x, 0.1),
        lambda x: jnp.einsum("i,j->ij", x, x),
        lambda x: jnp.linalg.solve(jnp.eye(3) + jnp.outer(x, x), x),
        lambda x: jnp.where(jnp.arange(3) > 0, 1, x),
        lambda x: jax.lax.scan(lambda a, t: (a * jnp.abs(t), a), x, jnp.arange(3.0))[1],
    ],
)
def test_smooth_games_have_no_kinks(function):
    assert not roughness_of(function)


def test_a_branch_that_calls_the_host_runs_only_when_it_is_taken():
    def refuse(x):
        raise AssertionError

    def checked(d):
        fail = lambda: jax.pure_callback(refuse, jax.ShapeDtypeStruct((), d.dtype), d)
        return jax.lax.cond(d > 100, fail, lambda: d)

    run, _ = sided(lambda d: jnp.maximum(checked(d), 0))
    assert run(3.0, None)[0] == 3


def test_a_huge_table_is_left_as_it_is():
    edges = np.arange(1000.0)
    roughness = roughness_of(lambda x: jnp.interp(x, edges, edges**2))
    assert (roughness.sides, [each.operation for each in roughness.opaque]) == (0, ["interp"])


def test_a_long_chain_of_additions_is_no_obstacle():
    total = lambda x: sum([x[0] ** 2] * 1500)
    runs = roughness_of(lambda x: jnp.sqrt(total(x)) + jnp.abs(total(x))).runs
    assert [run.entries for run in runs] == [1500, 1, 1]


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda at, along: (straight_through(*at), *along))


@pytest.mark.parametrize(
    ("function", "operation"),
    [
        (jnp.floor, "floor"),
        (lambda x: x * jnp.argmax(x), "argmax"),
        (lambda x: jnp.arctan2(x, x[0]), "arctan2"),
        (lambda x: x * jax.lax.bitcast_convert_type(x, np.int64), "bitcast_convert_type"),
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x)), "eigvalsh"),
        (straight_through, "straight_through"),
    ],
)
def test_what_is_not_known_to_be_smooth_is_opaque(function, operation):
    assert [origin.operation for origin in roughness_of(function).opaque] == [operation]
