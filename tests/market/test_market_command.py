"""The command line, as a user runs it."""

import io
import re
import subprocess
import sys

import numpy as np
import pytest
from market_files import EXACT, EXACT_FILE, PERIODS, PLAYERS, brazilian, save, with_cell
from typer.testing import CliRunner

from gnejax.cli import app


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False)


def test_no_arguments_solve_2020(tmp_path):
    command = [sys.executable, "-m", "gnejax", "seasonalize"]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", cwd=tmp_path, check=True)
    rows = [line.replace(",", "").split() for line in done.stdout.splitlines()]
    allocation = np.array([row[1:] for row in rows if row and row[0].isdigit()], float)
    np.testing.assert_allclose(allocation.T, EXACT, atol=0.051)
    assert "Table 2: at most 0.058% of any entry, and 8.7" in done.stdout
    assert float(re.search(r"residual (\S+)\.", done.stdout)[1]) < 1e-9
    assert "Flat reference" in done.stdout


def test_brazilian_files_give_the_exact_equilibrium_from_random_starts(run, tmp_path):
    save(tmp_path / "a.csv", [["Sazonalização"], *brazilian(PERIODS, 1)], ";", "cp1252")
    save(tmp_path / "b.csv", brazilian(PLAYERS, 2), ";", "cp1252")
    result = run("seasonalize a.csv b.csv --method cone --starts 8 --format csv")
    assert result.exit_code == 0
    assert "from 8 starts" in result.stderr
    assert result.stdout.splitlines()[0] == EXACT_FILE.read_text().splitlines()[0]
    table = np.loadtxt(io.StringIO(result.stdout), delimiter=",", skiprows=1)
    np.testing.assert_allclose(table.T, [range(1, 13), *EXACT], rtol=1e-7)


def test_a_failed_solve_exits_with_1_and_writes_nothing(run, tmp_path):
    result = run("seasonalize --method cone --max-steps 1 --out results")
    assert (result.exit_code, result.stdout) == (1, "")
    assert "error: No equilibrium was found" in result.stderr
    assert not (tmp_path / "results").exists()


def test_the_template_is_the_2020_market_and_replaces_nothing_unasked(run, tmp_path):
    assert run("template mine").exit_code == 0
    players = tmp_path / "mine" / "players.csv"
    players.write_text("my work")
    assert run("template mine").exit_code == 2
    assert players.read_text() == "my work"
    assert run("template mine --force").exit_code == 0
    assert [line.split(",") for line in players.read_text().splitlines()] == PLAYERS


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.csv", "both PERIODS and PLAYERS"),
        ("a.csv b.csv", "b.csv, row 3, column 'physical_guarantee': -1 is negative"),
        ("--respond genco_1", "go together"),
        ("--respond genco_1 --others none.csv", "none.csv: cannot be read"),
        ("--prices b.csv", "b.csv: no header"),
        ("--band 0.8 1.2", "--band needs a profile"),
        ("--follower nobody", "there is no genco 'nobody'"),
        ("--low 1.5", "exceeds the budget"),
        ("--out a.csv/results", "a.csv: is not a directory"),
    ],
)
def test_wrong_input_exits_with_2(run, tmp_path, arguments, message):
    save(tmp_path / "a.csv", PERIODS)
    save(tmp_path / "b.csv", with_cell(PLAYERS, 3, "physical_guarantee", -1))
    result = run(f"seasonalize {arguments}")
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
