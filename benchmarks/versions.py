"""Time batches on the newest JAX against JAX 0.10, and print a Markdown table of ratios.

    python -m benchmarks.versions --oldest .venv-oldest/bin/python [ROW ...]

This interpreter is the newest. Each runs this checkout in a process of its own, and the two take
turns, so that a change in the machine's load falls on both. Only right answers count.
"""

import contextlib
import functools
import json
import pathlib
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import gnejax as gx
from benchmarks.measuring import Row, compare, duration, measure_compiled, print_table, row_parser
from benchmarks.throughput import STARTS
from benchmarks.throughput import Suite as Throughput
from benchmarks.truth import is_right

ROWS = ("market", "internet")
PAIRS = 15  # A batch takes a fraction of a second, so a steady median is cheap.
MOST = 1.25  # The target for the newest JAX's time over the oldest's


def serve() -> None:
    """Answer each row's name on standard input with one batch's timing, as a line of JSON."""
    measure_compiled()
    games = Throughput(with_peer=False)
    cases = {"market": (games.game, games.truth), "internet": (games.network, games.network_truth)}
    for name in sys.stdin:
        game, truth = cases[name.strip()]
        wall, cpu = time.perf_counter(), time.process_time()
        found = gx.solve_batch(game, starts=STARTS, progress=False)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        right = int((found.converged & is_right(found.flat, truth)).sum())
        timing = {"wall": wall, "cpu": cpu, "right": right, "jax": jax.__version__}
        print(json.dumps(timing), flush=True)


@contextlib.contextmanager
def interpreter(python: str) -> Iterator[Callable[[str], dict[str, Any]]]:
    """A function that times one batch in a lasting process of that Python."""
    command = [str(pathlib.Path(python).absolute()), "-m", "benchmarks.versions", "--serve"]
    root, pipe = pathlib.Path(__file__).parents[1], subprocess.PIPE
    with subprocess.Popen(command, cwd=root, stdin=pipe, stdout=pipe, text=True) as process:

        def batch(name: str) -> dict[str, Any]:
            assert process.stdin and process.stdout
            print(name, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline() or sys.exit(f"{python} gave no timing."))

        yield batch


class Suite:
    """One method per row. `clock` is "wall" or "cpu"."""

    def __init__(self, newest: Callable[..., Any], oldest: Callable[..., Any], clock: str) -> None:
        self.sides, self.clock = (newest, oldest), clock

    def _rows(self, name: str) -> Iterator[Row]:
        first = [side(name) for side in self.sides]  # These compile.
        pairs = [[side(name) for side in self.sides] for _ in range(PAIRS)]
        seconds = np.array([[run[self.clock] / max(run["right"], 1) for run in p] for p in pairs])
        ours, against = (
            f"JAX {run['jax']}: {duration(each)} ({run['right']:,}/{STARTS:,} right)"
            for run, each in zip(first, np.median(seconds, axis=0), strict=True)
        )
        ratio = np.median(seconds[:, 0] / seconds[:, 1]) if first[0]["right"] else np.inf
        yield compare(f"{name}, {self.clock} time per solve", ours, against, ratio, most=MOST)

    market = functools.partialmethod(_rows, "market")
    internet = functools.partialmethod(_rows, "internet")


def main() -> None:
    parser = row_parser(__doc__, ROWS)
    parser.add_argument("--oldest", metavar="PYTHON", help="the path of a Python with JAX 0.10")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall", help="cpu if not idle")
    parser.add_argument("--serve", action="store_true", help="be one side of another run")
    options = parser.parse_args()
    if options.serve:
        return serve()
    if not (options.oldest and pathlib.Path(options.oldest).is_file()):
        parser.error("--oldest must be the path of a Python. `make test-oldest` sets one up.")
    with interpreter(sys.executable) as newest, interpreter(options.oldest) as oldest:
        print_table(Suite(newest, oldest, options.clock), options.rows or ROWS, ["gnejax"])


if __name__ == "__main__":
    main()
