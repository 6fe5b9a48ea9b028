"""Run a script in a new interpreter, for settings that JAX reads only at its start."""

import os
import pathlib
import subprocess
import sys
import textwrap


def assert_runs(script, **settings):
    """In float64 on the CPU, from the tests' folder, with these environment variables."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"} | settings,
        cwd=pathlib.Path(__file__).parent,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout + done.stderr
