"""Time first calls against an earlier revision and the peers, and print a Markdown table of ratios.

    python -m benchmarks.first_call [ROW ...] [--before REVISION] [--pairs N]

Each call runs in a new process, in float64, with default settings and no compilation cache. The two
revisions take turns. `first_cases.py` has the calls, and checks their answers.
"""

import functools
import io
import os
import pathlib
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import (
    Row,
    compare,
    duration,
    print_table,
    require_peers,
    row_parser,
    timed,
)
from gnejax.execution.choice import VARIABLE

ROOT = pathlib.Path(__file__).parents[1]
BEFORE = "ecd586a"  # The last release that compiled every solve
PEERS = ("nashopt", "casadi", "cvxpy")
COMMANDS = ("seasonalize", "compete")


class Work(NamedTuple):
    label: str
    most: float = np.inf  # The target, as a share of the earlier revision's time
    peer: str = ""
    peer_cases: tuple[str, ...] = ()  # The fastest counts.
    peer_most: float = np.inf


WORK = {
    "market": Work("The 2020 market", 0.333, "NashOpt", ("nashopt lm", "nashopt trf"), 1),
    "driving": Work("Driving, 3 cars × 20 steps", 0.2, "IPOPT", ("ipopt",)),
    "hydro": Work("Hydro, 4 firms × 48 hours", 0.2, "Clarabel", ("clarabel",)),
    "retry": Work("A driving scene whose first attempt fails", 0.2),
    "crash": Work("A driving scene with no feasible plan", 0.2),
    "design": Work("`design` of a leader over four followers", 0.2),
    "gradient": Work("A driving solve with its gradient", 0.25),
    "jit": Work("The same under `jit`", 0.5),
    "starts": Work("1,024 starts of the market", 0.5),
    "scenes": Work("1,024 driving scenes", 0.5),
    "seasonalize": Work("`gnejax seasonalize`", 0.5),
    "compete": Work("`gnejax compete`", 0.5),
    "markets": Work("10,000 market solves in a row", 1.1),
    "drives": Work("10,000 driving solves in a row", 1.1),
    "week": Work("Hydro, 10 firms × 168 hours"),
    "stackelberg": Work("A Stackelberg duopoly"),
}


def seconds_of(case: str, package: pathlib.Path) -> float:
    """With the `gnejax` in this folder. A command's time is that of its whole process."""
    settings = {
        "PYTHONPATH": os.pathsep.join(map(str, (package, ROOT))),
        "JAX_ENABLE_X64": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        VARIABLE: "auto",
    }
    module = "gnejax" if case in COMMANDS else "benchmarks.first_cases"
    line = [sys.executable, "-P", "-m", module, case]
    run = functools.partial(subprocess.run, env=os.environ | settings, capture_output=True)
    whole, done = timed(lambda: run(line, text=True))
    if done.returncode:
        sys.exit(f"{case} failed with the gnejax in {package}:\n{done.stderr}")
    return whole if case in COMMANDS else float(done.stdout.split()[-1])


class Suite:
    """Has a method for each name in `WORK`."""

    def __init__(self, revision: str, folder: pathlib.Path, pairs: int) -> None:
        self._revision, self._folder, self._pairs = revision, folder, pairs

    def __getattr__(self, name: str) -> Callable[[], Iterator[Row]]:
        return functools.partial(self._rows, name, WORK[name])

    def _rows(self, name: str, work: Work) -> Iterator[Row]:
        sides = [(name, ROOT), (name, self._folder), *((case, ROOT) for case in work.peer_cases)]
        rounds = [[seconds_of(*side) for side in sides] for _ in range(self._pairs)]
        now, before, *peers = np.median(rounds, axis=0)
        against = f"{self._revision}: {duration(before)}"
        yield compare(work.label, duration(now), against, now / before, most=work.most)
        if peers:
            against = f"{work.peer}: {duration(min(peers))}"
            yield compare("The same", duration(now), against, now / min(peers), most=work.peer_most)


def main() -> None:
    parser = row_parser(__doc__, list(WORK))
    parser.add_argument("--before", default=BEFORE, metavar="REVISION", help="of this repository")
    parser.add_argument("--pairs", type=int, default=3, help="runs of each side, for the median")
    options = parser.parse_args()
    require_peers(parser, PEERS)
    archive = subprocess.run(
        ["git", "archive", options.before, "gnejax"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        parser.error(f"cannot read {options.before}: {archive.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder, ROOT / "gnejax"])
        suite = Suite(options.before, pathlib.Path(folder), options.pairs)
        print_table(suite, options.rows or list(WORK), ["jax", *PEERS, "clarabel"])


if __name__ == "__main__":
    main()
