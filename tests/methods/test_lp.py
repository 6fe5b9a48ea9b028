"""The host's directions against the paper's LP, written out plainly and solved by HiGHS."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from gnejax.methods.parts.lp_host import Corners, directions

LANES, ROWS, SIZE = 60, 4, 9
SIGMA = np.array([1 / 4, 1 / 4000, 1 / 4, 1 / 4] + [1 / 4000] * SIZE)


def corners(equality, seed=0):
    random = np.random.default_rng(seed)
    field = random.normal(size=(LANES, SIZE)) * 10 ** random.uniform(-3, 3, (LANES, 1))
    rows = random.normal(size=(LANES, ROWS, SIZE)) * 10 ** random.uniform(-3, 3, (LANES, ROWS, 1))
    side = random.choice([-1, 0, 1, 2], (LANES, SIZE), p=[0.1, 0.77, 0.1, 0.03])
    return Corners(field, rows, equality | (random.random((LANES, ROWS)) < 0.5), side)


def unit_directors(lane, equality):
    """The field and the inward normals, within the equalities and the fixed variables."""
    field, rows, active, side = lane
    span = scipy.linalg.null_space(np.vstack([rows[equality], np.eye(SIZE)[side == 2]]))
    chosen = np.concatenate([active & ~equality, abs(side) == 1])
    directors = np.vstack([field, -np.vstack([rows, np.diag(side)])[chosen]]) @ span @ span.T
    sigma = np.concatenate([[1], SIGMA[chosen]])
    return directors / np.linalg.norm(directors, axis=1, keepdims=True), sigma


@pytest.mark.parametrize("equality", [[False] * 4, [False, False, False, True]])
def test_each_lane_gets_the_direction_of_the_papers_lp(equality):
    equality = np.array(equality)
    at = corners(equality)
    found, _ = directions(at, np.ones(LANES, bool), equality, SIGMA)
    for lane, direction in zip(zip(*at, strict=True), found, strict=True):
        directors, sigma = unit_directors(lane, equality)
        count = len(sigma)
        best = scipy.optimize.linprog(
            -np.eye(count + 1)[-1],
            A_ub=np.column_stack([-directors @ directors.T, sigma]),
            b_ub=np.zeros(count),
            A_eq=[[1] * count + [0]],
            b_eq=[1],
        )
        truth = best.x[:-1] @ directors
        unit = [d / np.linalg.norm(d) for d in (direction, truth)]
        np.testing.assert_allclose(*unit, atol=1e-4)


def test_multipliers_rebuild_a_field_that_the_rows_balance():
    """The two equalities are the same row, so only their joint push is determined."""
    equality = np.array([False, False, True, True])
    rows = corners(equality).rows
    rows[:, 3] = 2 * rows[:, 2]
    prices = np.array([0.5, 2.0, -3.0, 0.0]) / np.linalg.norm(rows, axis=2)
    field = np.einsum("lr,lrn->ln", prices, rows)
    at = Corners(field, rows, np.ones((LANES, ROWS), bool), np.zeros((LANES, SIZE), int))
    found, multipliers = directions(at, np.ones(LANES, bool), equality, SIGMA)
    np.testing.assert_allclose(multipliers[:, :2], prices[:, :2], rtol=1e-10)
    np.testing.assert_allclose(np.einsum("lr,lrn->ln", multipliers, rows), field, atol=1e-10)
    np.testing.assert_allclose(found, 0, atol=1e-12)


def test_a_bad_lane_gets_no_direction_and_spoils_no_other():
    equality = np.array([False, False, False, True])
    at, wanted = corners(equality), np.arange(LANES) != 2
    clean, _ = directions(at, wanted, equality, SIGMA)
    at.field[0, 0], at.rows[1, 3, 0] = np.nan, np.inf
    at.rows[~at.active] = np.nan
    found, multipliers = directions(at, wanted, equality, SIGMA)
    assert not found[:2].any() and np.isfinite(multipliers).all()
    np.testing.assert_array_equal(found[2], at.field[2])
    scale = np.linalg.norm(at.field[3:], axis=1, keepdims=True)
    np.testing.assert_allclose(found[3:] / scale, clean[3:] / scale, atol=1e-5)
