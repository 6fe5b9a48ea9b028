"""`verify`, `distinct` and `sweep`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known_games import CASES, FOUR, STARTS

import gnejax as gx
from gnejax import games

SEGMENT = CASES["segment"]
UNITS = [(1.0, 1.0), (1e-6, 1e-8), (1e6, 1e8), (1e-6, 1e8), ((1e4, 1.0), 1.0)]


@pytest.mark.parametrize(("unit", "cost"), UNITS)
def test_verify_accepts_the_segment_and_rejects_points_just_outside(unit, cost):
    params = SEGMENT.in_units(unit, cost)
    check = lambda t: gx.verify(SEGMENT.game, np.array([t, 1 - t]) * params["unit"], params)
    assert all(check(t).is_equilibrium for t in (0.5, 0.75, 1.0))
    for t, mover, target in [(0.4999, 1, 0.5), (1.0001, 0, 1.0)]:
        result = check(t)
        assert result.feasible and not result.is_equilibrium
        assert result.gains[mover] == pytest.approx(1e-8 * cost, rel=1e-3)
        assert result.deviations[mover] == pytest.approx(target * params["unit"][mover])
        assert result.relative_gains[1 - mover] <= result.tol


def test_verify_prints_who_moves_where_and_for_how_much():
    text = str(gx.verify(SEGMENT.game, (0.5, 0.25)))
    assert "player 0 would move to 0.75 and gain 0.1875" in text
    assert "player 1 would move to 0.5 and gain 0.0625" in text


@pytest.mark.parametrize("name", [name for name in CASES if name != "internet-split"])
def test_verify_accepts_known_answers_and_rejects_nearby_points(name):
    case = CASES[name]
    for flat in np.atleast_2d(case.answers):
        assert gx.verify(case.game, case.game.unflatten(flat), case.in_units()).is_equilibrium
        nearby = flat - 1e-3 * case.size * (np.arange(len(flat)) == len(flat) - 1)
        assert not gx.verify(case.game, case.game.unflatten(nearby), case.in_units()).is_equilibrium


def test_verify_accepts_equilibria_that_are_not_normalized():
    game = CASES["harker"].game
    assert [bool(gx.verify(game, (t, 15 - t))) for t in (8.9, 9, 9.5, 10)] == [0, 1, 1, 1]


def test_verify_reports_points_that_are_infeasible_or_not_finite():
    beyond_row = gx.verify(SEGMENT.game, (1, 0.5))
    assert not beyond_row.feasible and not beyond_row.is_equilibrium
    assert "infeasible" in str(beyond_row)
    assert not gx.verify(CASES["harker"].game, (11, 4)).feasible
    assert "not finite" in str(gx.verify(SEGMENT.game, (np.nan, 0)))
    logarithm = gx.Game([gx.Player(lambda x: x[0] - jnp.log(x[0]))])
    assert "cost of player 0 is not finite" in str(gx.verify(logarithm, (-1,)))
    assert gx.verify(logarithm, (1,)).is_equilibrium
    assert gx.verify(logarithm, (50,)).deviations[0] == pytest.approx(1, rel=1e-4)


def test_restarts_leave_a_stationary_maximum():
    game = games.limit_cycle()
    assert gx.verify(game, (0, 0), restarts=0).is_equilibrium
    result = gx.verify(game, (0, 0))
    np.testing.assert_allclose(result.gains, 0.25)
    np.testing.assert_allclose(np.abs(result.deviations), 1, rtol=1e-5)


def test_verify_is_not_misled_by_constants_tiny_entries_or_far_gains():
    offset = gx.Game([gx.Player(lambda x: 1e6 + ((x[0] - 1) ** 2).sum(), shape=2, lower=0)])
    assert gx.verify(offset, ([1, 1],)).is_equilibrium
    assert not gx.verify(offset, ([1, 1.001],)).is_equilibrium
    assert gx.verify(offset, ([1, 1e-8],)).gains[0] == pytest.approx(1, rel=1e-6)
    never_attained = gx.Game([gx.Player(lambda x: 1 / x[0], lower=1)])
    assert not gx.verify(never_attained, (1e6,)).is_equilibrium


def test_scale_says_what_counts_as_zero():
    game = CASES["rotation-2"].game
    assert gx.verify(game, (1e-15, -1e-15)).is_equilibrium
    assert not gx.verify(game, (1e-9, 1e-9)).is_equilibrium
    assert gx.verify(game, (1e-9, 1e-9), scale=1).is_equilibrium


def test_verify_finds_the_best_responses_of_200_players():
    game = games.internet(200, floor=1e-6)
    x = np.full((200, 1), 199 / 200**2)
    assert gx.verify(game, x).is_equilibrium
    x[7] /= 2
    result = gx.verify(game, x)
    others = x.sum() - x
    assert result.deviations.shape == x.shape
    np.testing.assert_allclose(result.deviations, np.sqrt(others) - others, rtol=1e-4)
    assert result.gains.argmax() == 7
    assert "190 more players" in str(result)


def test_multistart_finds_the_four_published_equilibria():
    game = CASES["four-equilibria"].game
    starts = np.random.default_rng(0).uniform(-5, 5, (4 * STARTS, 2))
    batch = gx.solve_batch(game, game.unflatten(starts), chunk_size=STARTS)
    found = gx.distinct(batch)
    assert sorted(found.flat.round(6).tolist()) == sorted(FOUR.tolist())
    assert found.counts.sum() == batch.converged.sum()
    assert (np.diff(found.counts) <= 0).all()
    solved = batch.converged
    np.testing.assert_allclose(found.flat[found.labels[solved]], batch.flat[solved], atol=1e-5)
    assert all(gx.verify(game, solution).is_equilibrium for solution in found)
    assert "4 equilibria" in str(found)


@pytest.mark.parametrize("unit", [1e-6, 1e6, (1e4, 1.0)])
def test_distinct_counts_in_any_units_and_leaves_out_failures(unit):
    share = np.resize([0.5, 0.5, 0.501, 0.5], STARTS)
    weights = np.column_stack([share, 1 - share])
    batch = gx.solve_batch(SEGMENT.game, weights=weights, params=SEGMENT.in_units(unit))
    found = gx.distinct(batch.replace(converged=batch.converged & (np.arange(STARTS) % 4 < 3)))
    assert found.counts.tolist() == [STARTS // 2, STARTS // 4]
    np.testing.assert_array_equal(found.labels, np.resize([0, 0, 1, -1], STARTS))


def test_distinct_takes_rounding_about_zero_as_one_point_and_failures_as_none():
    game = CASES["rotation-2"].game
    assert gx.distinct(gx.solve_batch(game, starts=STARTS)).counts.tolist() == [STARTS]
    failed = gx.distinct(gx.solve_batch(game, starts=STARTS, params={"cost": np.nan}))
    assert len(failed) == 0 and failed.flat.shape == (0, 2)


def test_a_sweep_traces_the_segment():
    weights, batch = gx.sweep(SEGMENT.game, points=STARTS)
    share = weights[:, 0]
    assert share.min() < 0.02 and share.max() > 0.98
    assert batch.converged.all()
    np.testing.assert_allclose(batch.flat.T, [(1 + share) / 2, (1 - share) / 2], atol=1e-7)
    assert len(gx.distinct(batch)) == STARTS


def test_a_sweep_of_three_players_gives_generalized_equilibria():
    game = CASES["river-basin"].game
    weights, batch = gx.sweep(game, points=STARTS)
    assert batch.converged.all()
    weighted = weights * batch.multipliers.inequality[:, :, 0]
    np.testing.assert_allclose(weighted, weighted[:, [0, 0, 0]], atol=1e-9)
    assert all(gx.verify(game, batch[lane].x).is_equilibrium for lane in range(8))


def test_mistakes():
    game = SEGMENT.game
    with pytest.raises(ValueError, match=r"x of player 1 has shape \(2,\)"):
        gx.verify(game, (0.5, [0.5, 0.5]))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: gx.verify(game, x))(jnp.ones(2))
    with pytest.raises(ValueError, match="scale must be positive"):
        gx.verify(game, (0.5, 0.5), scale=0)
    with pytest.raises(TypeError, match="solve_batch"):
        gx.distinct(np.zeros((4, 2)))
    with pytest.raises(ValueError, match=r"needs \(points, 2\)"):
        gx.sweep(game, [0.5, 0.5])
