"""What version 0.1.0 wrote for the invented market still reads, and is still what is written."""

import json

import numpy as np
import pytest
from market_files import FILES
from typer.testing import CliRunner

from gnejax.cli import app
from gnejax.market import read_market, read_others

BASE = [str(FILES / f"base-{name}.csv") for name in ("periods", "players")]
RELEASED = json.loads((FILES / "released-results.json").read_text())


def assert_keeps(new, old, key=""):
    """Every key and value of `old` is in `new`."""
    if isinstance(old, dict):
        for name, value in old.items():
            assert_keeps(new[name], value, name)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_keeps(*pair, key)
    elif key in ("residual", "steps", "gains", "relative_gains"):  # These depend on the solver.
        assert type(new) is type(old)
    else:
        assert new == (pytest.approx(old, rel=1e-6) if isinstance(old, float) else old), key


def test_the_base_result_in_format_1():
    result = CliRunner().invoke(app, ["seasonalize", *BASE, "--format", "json"])
    document = json.loads(result.stdout)
    assert_keeps(document, RELEASED)
    assert np.round(document["allocation"][0], 1)[[0, 1, 8]].tolist() == [339.4, 284.9, 767.8]
    assert round(document["income"][0]["revenue"] / 1e6, 2) == 651.03


def test_a_released_allocation_reads():
    market = read_others(read_market(*BASE), "Alfa", FILES / "released-allocation.csv")
    np.testing.assert_allclose(market.others, np.sum(RELEASED["allocation"][1:], axis=0))
    assert not market.notes
