"""`equilibria` against closed forms and support enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gnejax as gx
from gnejax.analysis.enumeration import conditions
from gnejax.analysis.enumeration.candidates import candidates


def bimatrix(rows, columns):
    def player(v, size):
        return gx.Player(
            lambda x, p: -x[0] @ p[v] @ x[1], (size,), lower=0, equality=lambda x, p: x[v].sum() - 1
        )

    return gx.Game([player(0, rows), player(1, columns)], params=np.zeros((2, rows, columns)))


TWO, THREE = bimatrix(2, 2), bimatrix(3, 4)
SEXES = np.array([[[3.0, 0], [0, 2]], [[2, 0], [0, 3]]])
SEXES_ANSWERS = [[1, 0, 1, 0], [0, 1, 0, 1], [0.6, 0.4, 0.4, 0.6]]


def assert_same(found, expected, tol=1e-8):
    assert len(found) == len(expected)
    for point in expected:
        assert np.abs(found - point).max(axis=1).min() < tol


def by_supports(a, b):
    def mix(payoff, mine, theirs):
        """The rival's mix on `theirs` that makes `mine` the best replies, or None."""
        k, strategy = len(mine), np.zeros(payoff.shape[1])
        system = np.block([[payoff[np.ix_(mine, theirs)], -np.ones((k, 1))], [np.ones(k), 0]])
        *strategy[list(theirs)], value = np.linalg.solve(system, np.eye(k + 1)[k])
        best = strategy.min() >= 0 and (payoff @ strategy).max() < value + 1e-12
        return strategy if best else None

    for k in range(1, min(a.shape) + 1):
        for i, j in itertools.product(*(itertools.combinations(range(n), k) for n in a.shape)):
            if (p := mix(b.T, j, i)) is not None and (q := mix(a, i, j)) is not None:
                yield np.concatenate([p, q])


def enumerated(game, params=None, weights=None, normalized=True):
    return candidates(game, params, weights, normalized)


def test_battle_of_the_sexes_has_its_mixed_equilibrium():
    found = gx.equilibria(TWO, SEXES)
    assert_same(found.flat, SEXES_ANSWERS)
    assert found.complete and not found.continuum.any() and found.solutions.converged.all()
    assert "3 equilibria by enumeration" in repr(found) and "is complete" in repr(found)


@pytest.mark.parametrize("seed", range(10))
def test_enumeration_matches_supports_in_any_units(seed):
    payoffs = np.random.default_rng(seed).normal(size=(2, 3, 4))
    units = np.array([1e9, 1e-9])[:, None, None] ** (seed % 2)
    listed = enumerated(THREE, payoffs * units)
    assert_same(listed.x, list(by_supports(*payoffs)))
    assert listed.exhaustive and listed.proven


def test_a_degenerate_game_has_a_continuum_beside_an_isolated_point():
    # Against the first column both rows pay 1, and that column is best while p₁ >= 1/2.
    listed = enumerated(TWO, np.array([[[1.0, 0], [1, 2]], [[1, 0], [0, 1]]]))
    assert_same(listed.x[listed.continuum], [[1, 0, 1, 0], [0.5, 0.5, 1, 0]])
    assert_same(listed.x[~listed.continuum], [[0, 1, 0, 1]])
    assert not listed.exhaustive


def test_a_shared_constraint_gives_one_point_or_a_segment():
    game = gx.games.segment()
    found = gx.equilibria(game, weights=(0.2, 0.8))
    assert_same(found.flat, [[0.6, 0.4]])
    assert found.complete and found[0].normalized
    found = gx.equilibria(game, normalized=False)
    assert_same(found.flat, [[0.5, 0.5], [1, 0]])
    assert found.continuum.all() and not found.complete and not found.solutions.normalized.any()
    assert "in a continuum" in repr(found)


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e8, 1e-7)])
@pytest.mark.parametrize("far", [1.0, 1e9])
def test_strategies_have_any_units_and_far_bounds(units, far):
    def player(v):
        def cost(x):
            return (x[v] / units[v] - 2 * x[1 - v] / units[1 - v] + 0.25) ** 2

        return gx.Player(cost, lower=0, upper=far * units[v])

    listed = enumerated(gx.Game([player(0), player(1)]))
    assert_same(listed.x / units / np.maximum(listed.x / units, 1), [[0, 0], [0.25, 0.25], [1, 1]])
    assert np.allclose(listed.x.max(axis=0), far * np.array(units), rtol=1e-9, atol=0)
    assert listed.exhaustive == (far == 1)  # Nothing is proven across ten orders of magnitude.


def test_a_concave_player_keeps_only_its_global_minimum():
    # Its KKT points are -1, 0 and 2.
    follower = gx.Player(lambda x: (x[1] - x[0]) ** 2)
    listed = enumerated(gx.Game([gx.Player(lambda x: -(x[0] ** 2), lower=-1, upper=2), follower]))
    assert_same(listed.x, [[2, 2]])
    assert listed.proven and listed.exhaustive
    assert not enumerated(gx.Game([gx.Player(lambda x: -(x[0] ** 2), upper=2), follower])).proven


def test_a_game_can_be_proven_to_have_none():
    found = gx.equilibria(gx.Game([gx.Player(lambda x: -x[0], lower=0)]))
    assert len(found) == 0 and found.complete and found.flat.shape == (0, 1)
    assert "there is none" in repr(found)


@pytest.mark.parametrize(
    "term",
    [
        lambda a: jnp.where(a > 1e6, -1e13, 0),
        jnp.floor,
        lambda a: jnp.maximum(a, 1e6),
        lambda a: 1e-30 * a**3,
    ],
)
def test_a_far_jump_kink_or_curve_is_not_enumerated(term):
    assert enumerated(gx.Game([gx.Player(lambda x: x[0] ** 2 + term(x[0]))])) is None


def test_stacked_players_are_enumerated():
    game = gx.Game.aggregative(lambda v, own, total: -own * (12 - total), 3, lower=0)
    assert_same(enumerated(game).x, [[3, 3, 3]])


def test_beyond_the_budget_the_search_finds_the_unstable_equilibrium(monkeypatch):
    monkeypatch.setattr(conditions, "MOST_PROGRAMMES", 3)
    found = gx.equilibria(TWO, SEXES)
    assert_same(found.flat, SEXES_ANSWERS, 1e-6)
    assert not found.complete and found.continuum is None


def test_dutangs_four():
    found = gx.equilibria(gx.games.four_equilibria())
    assert_same(found.flat, [[2, -2], [-2, 3], [0, 1], [1, 0]], 1e-4)
    assert not found.complete
    assert np.array_equal(np.bincount(found.labels[found.labels >= 0]), found.counts)


def test_the_contest_has_none_though_it_has_a_local_one():
    def player(v):
        return gx.Player(lambda x: x[v] - x[v] ** 2.5 / (x[0] ** 2.5 + x[1] ** 2.5), lower=0)

    found = gx.equilibria(gx.Game([player(0), player(1)]))
    assert len(found) == 0 and list(found) == [] and (found.labels == -1).all()
    assert np.abs(found.rejected.flat - 0.625).max(axis=1).min() < 1e-6
    assert repr(found).startswith("0 equilibria") and "not proven complete" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, "starts"),
        ({"restarts": -1}, "restarts"),
        ({"seed": 0.5}, "seed"),
        ({"normalized": "no"}, "normalized must be True or False"),
        ({"weights": (1, -1)}, "weights"),
        ({"params": np.zeros((5, 2, 2, 2))}, "params"),
        ({"x0": (np.ones((3, 2)),) * 2, "starts": 3}, "not both"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gx.equilibria(TWO, **options)


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda payoffs: gx.equilibria(TWO, payoffs).flat)(SEXES)
