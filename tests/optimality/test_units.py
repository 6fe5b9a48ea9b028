"""The answer, and the chance of finding it, do not depend on the units."""

import numpy as np
import pytest
from known_games import CASES, STARTS

import gnejax as gx

UNITS = [(1e-6, 1e-8), (1e-6, 1e8), (1e6, 1e-8), (1e6, 1e8), (1e-3, 1.0), (1e3, 1.0)]


def solve_in(case, unit, cost, own_starts):
    params = case.in_units(unit, cost)
    if own_starts:
        return gx.solve_batch(case.game, case.starts(unit), params=params)
    return gx.solve_batch(case.game, starts=STARTS, params=params)


@pytest.mark.parametrize("own_starts", [True, False], ids=["x0", "drawn"])
@pytest.mark.parametrize(("unit", "cost"), UNITS)
@pytest.mark.parametrize("name", CASES)
def test_strategies_and_costs_rescaled(name, unit, cost, own_starts):
    case = CASES[name]
    case.check(solve_in(case, unit, cost, own_starts), unit)


@pytest.mark.parametrize("own_starts", [True, False], ids=["x0", "drawn"])
@pytest.mark.parametrize("which", [0, -1])
@pytest.mark.parametrize("name", CASES)
def test_one_variable_in_other_units(name, which, own_starts):
    case = CASES[name]
    unit = np.ones(case.variables)
    unit[which] = 1e4
    case.check(solve_in(case, unit, 1.0, own_starts), unit)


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
