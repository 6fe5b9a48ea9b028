"""The answer, and the chance of finding it, do not depend on the units."""

import functools

import jax
import numpy as np
import pytest
from known_games import CASES, STARTS

import gnejax as gx

UNITS = [(1e-6, 1e-8), (1e-6, 1e8), (1e6, 1e-8), (1e6, 1e8), (1e-3, 1.0), (1e3, 1.0)]


def scalings(case):
    """`(unit, cost)` for all variables together, and then for the first and the last alone."""
    alone = 1 + (1e4 - 1) * np.eye(case.variables)[[0, -1]]
    return [*UNITS, *((unit, 1.0) for unit in alone)]


@functools.cache
def in_all_units(name, own_starts):
    """One batch, with `STARTS` lanes for each scaling."""
    case = CASES[name]
    each = [case.in_units(*scaling) for scaling in scalings(case)]
    varying = {key: np.repeat([p[key] for p in each], STARTS, 0) for key in ("unit", "cost")}
    params = each[0] | varying
    if not own_starts:
        return gx.solve_batch(case.game, starts=len(each) * STARTS, params=params)
    starts = [case.starts(p["unit"]) for p in each]
    x0 = jax.tree.map(lambda *parts: np.concatenate(parts), *starts)
    return gx.solve_batch(case.game, x0, params=params)


def check(name, number, own_starts):
    lanes = in_all_units(name, own_starts)[number * STARTS : (number + 1) * STARTS]
    unit, _ = scalings(CASES[name])[number]
    CASES[name].check(lanes, unit)


@pytest.mark.parametrize("own_starts", [True, False], ids=["x0", "drawn"])
@pytest.mark.parametrize(("unit", "cost"), UNITS)
@pytest.mark.parametrize("name", CASES)
def test_strategies_and_costs_rescaled(name, unit, cost, own_starts):
    check(name, UNITS.index((unit, cost)), own_starts)


@pytest.mark.parametrize("own_starts", [True, False], ids=["x0", "drawn"])
@pytest.mark.parametrize("which", [0, -1])
@pytest.mark.parametrize("name", CASES)
def test_one_variable_in_other_units(name, which, own_starts):
    check(name, len(UNITS) + (which == -1), own_starts)


@pytest.mark.parametrize("unit", [1e-6, 1e6, (1e4, 1.0)])
def test_units_do_not_change_what_the_weights_select(unit):
    case = CASES["segment"]
    params = case.in_units(unit, 1e8)
    batch = gx.solve_batch(case.game, starts=STARTS, params=params, weights=[0.2, 0.8])
    assert batch.converged.all()
    np.testing.assert_allclose(batch.flat / params["unit"], [[0.6, 0.4]] * STARTS, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_starts_a_million_times_off_reach_a_degenerate_answer(unit):
    case = CASES["four-equilibria"]
    batch = gx.solve_batch(case.game, starts=512, params=case.in_units(unit, 1e8))
    case.check(batch, unit)
    assert batch.converged.mean() >= 0.99, batch.message
