"""Work in several threads leaves the warning filters as they were, and mutes nobody else."""

import concurrent.futures
import threading
import warnings

import cvxpy
import matplotlib
import numpy as np
import openpyxl
import pytest

from gnejax.methods.parts import lp_host
from gnejax.muting import muted
from gnejax.reports.charts import chart_style
from gnejax.tables import sheets

PATIENCE = 30  # Seconds


def overlapping(work, monkeypatch, owner, name):
    """Do the work in two threads. The first to reach `owner.name` is also the first to finish."""
    inside, first_done = [threading.Event(), threading.Event()], threading.Event()
    original, own = getattr(owner, name), threading.local()

    def paused(*arguments, **options):
        inside[own.turn].set()
        assert (first_done if own.turn else inside[1]).wait(PATIENCE)
        warnings.warn("needless", stacklevel=1)
        return original(*arguments, **options)

    def run(turn):
        own.turn = turn
        assert not turn or inside[0].wait(PATIENCE)
        try:
            return work()
        finally:
            first_done.set()

    monkeypatch.setattr(owner, name, paused)
    before = list(warnings.filters)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        results = list(pool.map(run, (0, 1)))
    assert warnings.filters == before
    return results


@pytest.mark.filterwarnings("error:needless")
def test_two_lp_solves(monkeypatch):
    program = lp_host._Program(np.eye(2), np.ones(2), np.eye(2))
    solve = lambda: lp_host._solve([program])
    for found in overlapping(solve, monkeypatch, cvxpy.Problem, "solve"):
        np.testing.assert_allclose(found, [[0, 1]], atol=1e-7)


@pytest.mark.filterwarnings("error:needless")
def test_two_workbooks(monkeypatch, tmp_path):
    openpyxl.Workbook().save(path := tmp_path / "empty.xlsx")
    read = lambda: sheets._worksheets(path, path.read_bytes())
    assert list(map(len, overlapping(read, monkeypatch, openpyxl, "load_workbook"))) == [1, 1]


@pytest.mark.filterwarnings("error:Glyph")
def test_many_charts():
    def draw(_):
        with chart_style():
            threading.Event().wait(0.01)
            warnings.warn("Glyph 1 missing", stacklevel=1)

    before = list(warnings.filters), matplotlib.rcParams["font.size"]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(draw, range(8)))
    assert (warnings.filters, matplotlib.rcParams["font.size"]) == before


def test_other_threads_and_other_messages_are_heard():
    with pytest.warns() as heard, muted("needless"):
        warnings.warn("needless here", stacklevel=1)
        warnings.warn("needed", stacklevel=1)
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            pool.submit(warnings.warn, "needless there").result()
    assert [str(warning.message) for warning in heard] == ["needed", "needless there"]
