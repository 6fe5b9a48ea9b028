"""The plots show the numbers of the solve, and the geometry of the game."""

import dataclasses

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

import gnejax as gx
from gnejax import plot

matplotlib.use("Agg")
SEGMENT = gx.games.segment()


@pytest.fixture(scope="module")
def batch():
    """Three lanes end at (0.75, 0.25) and one at (0.6, 0.4)."""
    x0 = np.array([0.0, -1, 0.2, -0.5]), np.array([0.0, -0.5, -1, 0.5])
    weights = np.array([[0.5, 0.5]] * 3 + [[0.2, 0.8]])
    method = gx.EGNE(direction="cone")
    return gx.solve_batch(SEGMENT, x0, weights=weights, method=method, max_steps=50, history=True)


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, kind):
    ax.figure.draw_without_rendering()
    return [artist for artist in ax.collections if isinstance(artist, kind)]


def test_convergence_draws_each_lane_up_to_its_last_step(batch, ax):
    assert plot.convergence({"all": batch, "one": batch[0]}, ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["all", "one"]
    assert ax.get_yscale() == "log"
    assert len({line.get_color() for line in ax.lines}) == 2
    for lane, line in zip([0, 1, 2, 3, 0], ax.lines, strict=True):
        end = batch.steps[lane] + 1
        np.testing.assert_array_equal(line.get_xdata(), batch.history.evaluations[lane, :end])
        np.testing.assert_array_equal(line.get_ydata(), batch.history.residual[lane, :end])


def test_convergence_to_a_known_answer(batch, ax):
    plot.convergence(batch[0], answer=(0.75, 0.25), against="steps", ax=ax)
    steps, distance = ax.lines[0].get_data()
    assert list(steps) == list(range(batch.steps[0] + 1))
    assert distance[0] == pytest.approx(np.hypot(0.75, 0.25))
    assert distance[-1] < 1e-6


def test_field_shows_the_arrows_the_feasible_set_and_the_paths(batch, ax):
    assert plot.field(SEGMENT, batch, weights=[0.2, 0.8], ax=ax) is ax
    (arrows,) = drawn(ax, Quiver)
    truth = np.arctan2(0.8 * (0.5 - arrows.Y), 0.2 * (1 - arrows.X))
    np.testing.assert_allclose(np.arctan2(arrows.V, arrows.U), truth, atol=1e-9)
    grey, edge = (contour.get_paths()[0] for contour in drawn(ax, ContourSet))
    assert grey.contains_point((0.8, 0.5))
    assert not grey.contains_point((0, 0))
    np.testing.assert_allclose(edge.vertices.sum(axis=1), 1)
    for line, end in zip(ax.lines, batch.flat, strict=True):
        np.testing.assert_array_equal(line.get_xydata()[-1], end)


def test_field_of_one_player_with_bounds_and_an_equality(ax):
    player = gx.Player(lambda x: x[0] @ x[0], 2, 0, [1e-3, 1e3], name="solo")
    game = gx.Game([player], equality=lambda x: x[0][1] - 1e6 * x[0][0])
    plot.field(game, ax=ax)
    line = drawn(ax, ContourSet)[-1].get_paths()[0].vertices
    np.testing.assert_allclose(line[:, 1], 1e6 * line[:, 0], atol=1e-6)
    assert ax.get_xlim() == pytest.approx((-0.15e-3, 1.15e-3))
    assert ax.get_ylabel() == "solo, entry 1"


def test_field_without_constraints_follows_params_and_limits(ax):
    plot.field(gx.games.rotation(1), limits=((-2, 2), (-1, 1)), params={"c": 0.0}, ax=ax)
    (arrows,) = drawn(ax, Quiver)
    np.testing.assert_allclose((arrows.U * arrows.X + arrows.V * arrows.Y)[:100], 0, atol=1e-12)
    assert not drawn(ax, ContourSet)
    assert ax.get_xlim() == (-2, 2)


def test_equilibria_are_grouped_and_counted(batch, ax):
    assert plot.equilibria(batch, variables=(1, 0), ax=ax) is ax
    points = np.asarray(ax.collections[0].get_offsets())
    np.testing.assert_allclose(points, [[0.25, 0.75], [0.4, 0.6]], atol=1e-6)
    assert [text.get_text() for text in ax.texts] == ["×3", "×1"]


def test_failed_lanes_are_not_drawn_as_equilibria(batch, ax):
    plot.equilibria(dataclasses.replace(batch, converged=np.zeros(4, bool)), ax=ax)
    assert len(ax.collections[0].get_offsets()) == 0
    assert "0 of 4" in ax.get_title()


def test_each_plot_makes_a_figure_if_given_none(batch):
    made = [plot.convergence(batch), plot.field(SEGMENT), plot.equilibria(gx.distinct(batch))]
    assert len({ax.figure for ax in made}) == 3
    for ax in made:
        pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: plot.convergence(dataclasses.replace(b, history=None)), "history=True"),
        (lambda b: plot.convergence(b, against="time"), "against must be"),
        (lambda b: plot.convergence(b, answer=[1, 2, 3]), "answer has 3 entries"),
        (lambda b: plot.convergence([b]), "dict of them"),
        (lambda b: plot.field(gx.games.river_basin()), "this one has 3"),
        (lambda b: plot.field(SEGMENT, limits=((1, 0), (0, 1))), "limits must be"),
        (lambda b: plot.equilibria(b, variables=(0, 2)), "variables must be"),
        (lambda b: plot.equilibria(b[0]), "batch axis"),
    ],
)
def test_mistakes_are_named(batch, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(batch)
