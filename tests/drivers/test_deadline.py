"""`time_limit`, on a clock that ticks each time it is read, so that no result depends on speed."""

import functools
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnejax as gx
from benchmarks.watching import compilations
from gnejax.drivers import deadline
from gnejax.dynamic import Agent, DynamicGame, simulate, solve_feedback

LATE = gx.Status.OUT_OF_TIME


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    ticking = types.SimpleNamespace(perf_counter=itertools.count().__next__)
    monkeypatch.setattr(deadline, "time", ticking)
    return ticking


@functools.cache
def valley():
    """Rosenbrock's, which takes some dozens of steps from (-1.2, 1)."""
    return gx.Game(
        [gx.Player(lambda x: 100 * (x[0][1] - x[0][0] ** 2) ** 2 + (1 - x[0][0]) ** 2, 2)]
    )


@pytest.mark.parametrize("method", [gx.Newton(), gx.Rosen()], ids=["Newton", "Rosen"])
def test_a_solve_stops_in_time_at_the_iterate_that_it_has_reached(method, clock):
    solve = functools.partial(gx.solve, valley(), [[-1.2, 1]], method=method)
    solve(max_steps=1, time_limit=1e3)  # Traces it, which the clock does not count
    began = clock.perf_counter()
    late = solve(time_limit=30)
    assert clock.perf_counter() - began < 40
    assert late.status == LATE and not late.converged and not late.normalized
    assert "time_limit" in late.message and late.steps > 2
    iterates = solve(max_steps=300, history=True).history
    assert_allclose(late.flat, iterates.flat[late.steps])
    assert_allclose(late.residual, iterates.residual[late.steps], rtol=0.5)


def test_one_slow_spell_does_not_bar_work_but_a_slow_ending_does():
    slow = deadline.Duration()
    slow.add(90)
    assert deadline.Deadline(100).leaves_time_for(slow)
    assert not deadline.Deadline(100).leaves_time_for(then=[slow])


@pytest.mark.parametrize(("limit", "usable"), [(0.005, 0.004), (0.1, 0.096)])
def test_some_time_is_kept_for_a_stall(limit, usable, clock):
    clock.perf_counter = lambda: 0.0
    ends = deadline.Deadline(limit)
    for seconds, is_early in [(usable - 1e-6, True), (usable + 1e-6, False)]:
        clock.perf_counter = lambda seconds=seconds: seconds
        assert ends.leaves_time_for() == is_early


def test_with_time_to_spare_nothing_changes():
    solve = functools.partial(gx.solve, valley(), [[-1.2, 1]], method=gx.Newton(), compile=False)
    for options in ({}, {"max_steps": 3}):
        jax.tree.map(assert_array_equal, solve(time_limit=1e6, **options), solve(**options))


def test_a_point_that_there_is_no_time_to_check_is_not_converged():
    """The start is a maximum. Only a later stage finds that out, and moves on."""
    game = gx.Game([gx.Player(lambda x: jnp.cos(x[0]), lower=-4, upper=4)])
    ends = [gx.solve(game, [0.0], time_limit=limit) for limit in range(1, 200, 3)]
    assert ends[0].status == LATE and ends[-1].converged
    for end in ends:
        assert end.status == LATE or abs(end.x[0]) == pytest.approx(np.pi)


@functools.cache
def carts():
    def cart(v):
        return Agent(
            lambda t, x, u: jnp.cosh(x[v][0] - x[1 - v][0] / 2) + u[v] ** 2,
            dynamics=lambda t, x, u: jnp.array([x[1], u]),
            change_cost=lambda t, change: change**2,
            lower={"control": -1},
        )

    return DynamicGame([cart(0), cart(1)], 5, [[2, 0], [-1, 0]], timed=True, dt=0.5)


@pytest.mark.parametrize("feedback", [False, True])
def test_a_simulation_falls_back_on_its_plans_after_a_late_step(feedback):
    game = carts()
    play = functools.partial(simulate, game, 3, feedback=feedback)
    in_time = play(time_limit=1e6)
    assert in_time.converged.all() and in_time.seconds.shape == (3,)
    assert_allclose(in_time.x[0]["state"], play().x[0]["state"], atol=1e-8)

    x0 = game.rollout([[0.1, 0.2, 0.3, 0.4, 0.5], 0])
    with compilations() as events:
        late = play(x0, time_limit=1e-3)
    assert (late.status == LATE).all() and list(late.age) == [1, 2, 3]
    assert_allclose(late.x[0]["control"], [0.1, 0.2, 0.3])
    assert not events


def test_a_compiled_planner_compiles_nothing_in_a_loop_of_ones_own():
    game = carts()
    solver, params = gx.compile(game, time_limit=1e6), None
    with compilations() as events:
        plan = solver()
        for t in range(60):
            params = game.next_params(plan, np.array([[2, 0], [-1, t / 10]]), params)
            plan = game.shift(plan, params)
            found = solver(plan, params=params, time_limit=1 if t % 2 else None)
            assert int(found.status) == (LATE if t % 2 else gx.Status.CONVERGED)
            plan = plan if t % 2 else found
        assert np.asarray(solver(game.rollout(params=params), params=params).converged)
    assert not events
    assert params["time"] == 60


def test_mistakes_say_what_to_do():
    for call in (gx.solve, solve_feedback, functools.partial(simulate, steps=2)):
        with pytest.raises(TypeError, match="limit the work with max_steps"):
            jax.jit(functools.partial(call, carts(), time_limit=1))()
        with pytest.raises(ValueError, match="time_limit must lie in"):
            call(carts(), time_limit=0)
        for slip in (True, "1"):
            with pytest.raises(TypeError, match="a number of seconds"):
                call(carts(), time_limit=slip)

    follower = gx.Game([gx.Player(lambda y, lead: (y[0] - lead) ** 2)], params=0.0)
    leader = gx.Game([gx.Player(lambda x: (gx.solve(follower, params=x[0]).x[0] - 1) ** 2)])
    with pytest.raises(ValueError, match="cannot interrupt"):
        gx.solve(leader, time_limit=1)
