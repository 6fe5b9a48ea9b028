"""`equilibria` against Nashpy's enumerations, on seeded bimatrix games up to 5 × 5.

    python -m benchmarks.enumeration

Payoffs are normal draws, so the games are non-degenerate. It fails unless each list is complete,
equals Nashpy's by vertices, and includes Nashpy's by supports, which can lose some to rounding.
"""

import itertools
import time

import nashpy
import numpy as np

import gnejax as gx
from benchmarks.measuring import measure_compiled
from gnejax.muting import muted

GAMES = 200
SHAPES = [(2, 2), (2, 5), (3, 3), (4, 3), (4, 4), (5, 4), (5, 5), (5, 5)]
AGREEMENT = 1e-8  # In a probability


def bimatrix(shape: tuple[int, int]) -> gx.Game:
    """Both players maximise. `params` holds their payoffs, `(2, rows, columns)`."""
    players = [
        gx.Player(
            lambda x, payoffs, v=v: -x[0] @ payoffs[v] @ x[1],
            (size,),
            lower=0,
            equality=lambda x, _, v=v: x[v].sum() - 1,
        )
        for v, size in enumerate(shape)
    ]
    return gx.Game(players, params=np.zeros((2, *shape)))


def includes(ours: np.ndarray, theirs: list[tuple[np.ndarray, np.ndarray]]) -> bool:
    gaps = (np.abs(ours - np.concatenate(pair)).max(axis=1) for pair in theirs)
    return all(gap.min(initial=np.inf) < AGREEMENT for gap in gaps)


def compare(game: gx.Game, payoffs: np.ndarray) -> tuple[float, ...]:
    """Whether the lists agree, our count and that by supports, and our time and Nashpy's."""
    began = time.perf_counter()
    found = gx.equilibria(game, payoffs)
    between = time.perf_counter()
    vertices = list(nashpy.Game(*payoffs).vertex_enumeration())
    seconds = between - began, time.perf_counter() - between
    with muted(r"\s*An even number"):
        supports = list(nashpy.Game(*payoffs).support_enumeration())
    same = len(found) == len(vertices) and includes(found.flat, vertices + supports)
    return same and found.complete, len(found), len(supports), *seconds


def main() -> None:
    measure_compiled()
    games = {shape: bimatrix(shape) for shape in SHAPES}
    rows: dict[tuple[int, int], list[tuple[float, ...]]] = {shape: [] for shape in games}
    differing = []
    for seed, shape in zip(range(GAMES), itertools.cycle(SHAPES), strict=False):
        result = compare(games[shape], np.random.default_rng(seed).normal(size=(2, *shape)))
        rows[shape].append(result)
        if not result[0]:
            differing.append(seed)

    print("| Shape | Games | Agree | Equilibria | Nashpy's by supports | Median time | Nashpy's |")
    print("| --- " * 7 + "|")
    for (height, width), results in rows.items():
        agreed, count, by_supports = np.sum(results, axis=0)[:3]
        ours, peer = 1e3 * np.median(results, axis=0)[3:]
        print(
            f"| {height} × {width} | {len(results)} | {agreed:.0f} | {count:.0f} "
            f"| {by_supports:.0f} | {ours:.0f} ms | {peer:.0f} ms |"
        )
    if differing:
        raise SystemExit(f"The lists differ for the seeds {differing}.")


if __name__ == "__main__":
    main()
