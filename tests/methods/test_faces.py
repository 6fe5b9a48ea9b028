"""`Auto` skips the judge along a face, and still takes the steps that it would take judged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gnejax as gx
from gnejax.solving import loop

SIZE, ROWS, GAMES = 8, 3, 64
NAMES = ("target", "coupling", "normals")


def potential(np, x, p):
    return np.sum(np.exp(x - p["target"]) - x) + np.sum((p["coupling"] @ x) ** 2) / 2


def rows(x, p):
    return p["normals"] @ x - 0.4 * p["normals"].sum(-1)


@pytest.fixture(scope="module")
def solved():
    """Random games with a potential, solved with no history, and with one, which judges all."""
    random = np.random.default_rng(0)
    params = {
        "target": random.uniform(-1, 3, (GAMES, SIZE)),
        "coupling": random.normal(0, 0.4, (GAMES, SIZE, SIZE)),
        "normals": random.uniform(0, 1, (GAMES, ROWS, SIZE)),
    }
    build = lambda: gx.Game.stacked(
        lambda _, x, p: potential(jnp, x.ravel(), p),
        SIZE // 2,
        2,
        lower=0,
        upper=1,
        inequality=lambda x, p: rows(x.ravel(), p)[1:],
        equality=lambda x, p: rows(x.ravel(), p)[:1],
        params={name: params[name][0] for name in NAMES},
    )
    judged, assess = [], loop.assess

    def counting(*arguments):
        jax.debug.callback(lambda: judged.append(1))
        return assess(*arguments)

    settings = {"starts": GAMES, "params": params, "max_steps": 400}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(loop, "assess", counting)
        one = gx.solve(build(), max_steps=400)  # A game keeps its trace, and so the counting.
        jax.effects_barrier()
    game = build()
    quick, careful = (gx.solve_batch(game, history=flag, **settings) for flag in (False, True))
    return params, quick, careful, len(judged) / one.steps


def test_most_steps_skip_the_judge(solved):
    assert solved[3] < 0.6


def test_the_steps_are_the_same(solved):
    _, quick, careful, _ = solved
    assert quick.converged.all() and careful.converged.all()
    np.testing.assert_allclose(quick.flat, careful.flat, atol=1e-9)
    assert np.mean(quick.evaluations == careful.evaluations) > 0.9  # Rounding may tip a few.
    assert np.abs(quick.steps - careful.steps).max() <= 2


def test_the_answers_are_scipys_and_do_not_drift_off_the_rows(solved):
    params, quick, _, _ = solved
    assert 0.1 < np.isin(quick.flat, [0, 1]).mean() < 0.9
    assert 0.1 < (quick.multipliers.inequality > 0).mean() < 0.9
    for lane, found in enumerate(quick.flat):
        p = {name: params[name][lane] for name in NAMES}
        truth = scipy.optimize.minimize(
            lambda x, p=p: potential(np, x, p),
            np.full(SIZE, 0.4),
            method="SLSQP",
            bounds=[(0, 1)] * SIZE,
            constraints=[
                {"type": "eq", "fun": lambda x, p=p: rows(x, p)[:1]},
                {"type": "ineq", "fun": lambda x, p=p: -rows(x, p)[1:]},
            ],
            tol=1e-14,
        )
        np.testing.assert_allclose(found, truth.x, atol=1e-5)
        assert abs(rows(found, p)[0]) < 1e-13 and rows(found, p).max() < 1e-13


def test_a_subclass_takes_every_step_itself():
    class Counting(gx.Auto):
        def step(self, problem, memory, view):
            return super().step(problem, memory, view)._replace(evaluations=jnp.int32(1000))

    game = gx.Game([gx.Player(lambda x: jnp.cosh(x[0] - 1))])
    found = gx.solve(game, method=Counting())
    np.testing.assert_allclose(found.flat, 1)
    assert found.evaluations // 1000 == found.steps > 1
