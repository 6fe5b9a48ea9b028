"""The manual's code runs, its links resolve, and it covers the public interface."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gnejax as gx

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def code_of(page):
    """The page's Python blocks, each on its own line numbers so that tracebacks point at them."""
    text, code = read(page), ""
    for block in PYTHON_BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    return code


@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path):
    # A process of its own, as a reader has: in float32 unless the page turns float64 on.
    script = tmp_path / f"{page.stem}_page.py"
    script.write_text(code_of(page), encoding="utf-8")
    env = {**os.environ, "JAX_ENABLE_X64": "0", "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=env, capture_output=True, timeout=900
    )
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", read(page), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_readme_lists_every_page_and_notebook():
    readme = read(ROOT / "README.md")
    paths = [path.relative_to(ROOT).as_posix() for path in [*PAGES[1:], *ROOT.glob("*/*.ipynb")]]
    assert [path for path in paths if f"({path})" not in readme] == []


def test_reference_names_the_whole_interface():
    reference = read(ROOT / "docs" / "reference.md")
    names = [*gx.__all__, "compile", *gx.games.__all__, *gx.Solution.__annotations__]
    assert [name for name in names if not re.search(rf"`(gnejax\.)?{name}\b", reference)] == []


def test_every_status_is_explained():
    statuses = read(ROOT / "docs" / "statuses.md")
    assert [s for s in gx.Status if f"| {s.value} | `{s.name}` |" not in statuses] == []
