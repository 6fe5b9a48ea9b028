"""What the benchmarks share: timing, fresh processes, and a Markdown table of ratios."""

import argparse
import concurrent.futures
import importlib.metadata
import importlib.util
import multiprocessing
import os
import pathlib
import platform
import resource
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gnejax.drivers.many import cores
from gnejax.execution.choice import VARIABLE


class Row(NamedTuple):
    work: str
    ours: str
    against: str
    ratio: str
    target: str = ""
    met: str = ""


def duration(seconds: float) -> str:
    if round(seconds, 0) >= 1000:  # Three digits of seconds would need an exponent.
        return f"{seconds / 60:.0f} min"
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return "not run" if np.isnan(seconds) else f"{seconds / 1e-6:.3g} µs"


def compare(
    work: str, ours: Any, against: str, ratio: float, least: float = 0, most: float = np.inf
) -> Row:
    """A row whose ratio has to be at least `least`, or at most `most`."""
    target = f"≥ {least:,}×" if least else f"≤ {most}×" if most < np.inf else ""
    if np.isnan(ratio):
        return Row(work, str(ours), against, "", target)
    met = "" if not target else "yes" if least <= ratio <= most else "**no**"
    shown = f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"
    return Row(work, str(ours), against, shown if np.isfinite(ratio) else "", target, met)


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time of a call, and its result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def in_fresh_process(function: Callable[..., Any], *arguments: Any, compiled: bool = True) -> Any:
    """Unless `compiled`, it runs as a user's first call does."""
    context, set_up = multiprocessing.get_context("spawn"), measure_compiled if compiled else None
    with concurrent.futures.ProcessPoolExecutor(1, context, set_up) as pool:
        return pool.submit(function, *arguments).result()


def measure_compiled() -> None:
    """In float64 with no cache. A first call then compiles, so the next ones are warm."""
    os.environ[VARIABLE] = "always"
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def peak_bytes() -> int:
    """This process's peak resident memory. On Linux, getrusage would include the parent's."""
    status = pathlib.Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def row_parser(description: str | None, rows: Sequence[str]) -> argparse.ArgumentParser:
    """A command line that takes some of these names, as `rows`."""

    def known(name: str) -> str:
        if name not in rows:
            message = f"there is no row {name!r}; choose from {', '.join(rows)}"
            raise argparse.ArgumentTypeError(message)
        return name

    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", type=known, metavar="ROW", help=", ".join(rows))
    return parser


def require_peers(parser: argparse.ArgumentParser, packages: Sequence[str]) -> None:
    """End the command unless these are installed."""
    if missing := [name for name in packages if not importlib.util.find_spec(name)]:
        parser.error(f"{' and '.join(missing)} must be installed: pip install '.[bench]'")


def print_table(suite: Any, names: Sequence[str], packages: Sequence[str]) -> None:
    """Print the rows that these methods of `suite` yield, and then what they ran on."""
    began = time.perf_counter()
    print("| Work | gnejax | Against | Ratio | Target | Met |\n" + "| --- " * 6 + "|")
    for name in names:
        for found in getattr(suite, name)():
            print(f"| {' | '.join(found)} |", flush=True)
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    print(
        f"\n{platform.machine()}, {cores()} cores, {jax.local_device_count()} × "
        f"{jax.local_devices()[0].device_kind}; Python {sys.version.split()[0]}, {versions}; "
        f"load average {os.getloadavg()[1]:.1f}; {time.perf_counter() - began:.0f} s in all."
    )
