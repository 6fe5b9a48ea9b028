"""Time dynamic games, and print a Markdown table of ratios.

    python -m benchmarks.dynamic [ROW ...]

Everything is float64 with default settings. The game is the driving game of `sparse_games.py`.
"""

import functools
import importlib.util
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import gnejax as gx
from benchmarks import dynamic_games, sparse_games
from benchmarks import dynamic_peers as peers
from benchmarks.measuring import (
    Row,
    compare,
    duration,
    measure_compiled,
    print_table,
    row_parser,
    timed,
)
from benchmarks.sparse import requiring, scene_list
from benchmarks.truth import ACCURACY

CARS, HORIZON, STEPS = 3, 20, 50
SCENES, RACED = 100, 10  # All are solved and driven. The first few are driven by IPOPT too.
REPEATS = 3  # Of a short timing, whose median is taken
AS_FAST = 1.1  # Two timings of one program differ by about this.
CHANGE = 0.01  # A small one: this share of the way to another random scene
LINEAR_GAMES = 10


class Suite:
    """Each public method yields rows of the table."""

    def __init__(self) -> None:
        self.game = dynamic_games.driving(CARS, HORIZON)
        self.scenes = scene_list(sparse_games.driving_scenes(CARS, SCENES))
        self.name = f"{CARS} cars × {HORIZON} steps"

    def _cold(self, scene: Any) -> gx.Solution:
        return gx.solve(self.game, self.game.rollout(params=scene), params=scene)

    def written(self) -> Iterator[Row]:
        by_hand, seconds, same = sparse_games.driving(CARS, HORIZON), [], 0
        for scene in self.scenes:
            starts = self.game.rollout(params=scene), sparse_games.coasting(scene, HORIZON)
            (ours, found), (theirs, other) = (
                timed(functools.partial(gx.solve, game, x0, params=scene), REPEATS)
                for game, x0 in zip((self.game, by_hand), jax.device_get(starts), strict=True)
            )
            seconds.append((ours, theirs))
            gap = np.abs(dynamic_games.as_table(found.x) - np.array(other.x)).max()
            same += bool(found.converged and other.converged and gap <= ACCURACY)
        ours, theirs = np.median(seconds, axis=0)
        work = f"One solve, {self.name}; the same answer in {same} of {SCENES} scenes"
        against = f"Written by hand: {duration(theirs)}"
        yield compare(work, duration(ours), against, ours / theirs, most=AS_FAST)

    def warm(self) -> Iterator[Row]:
        steps, converged = [], True
        for scene, other in zip(self.scenes, self.scenes[1:] + self.scenes[:1], strict=True):
            near = jax.tree.map(lambda a, b: a + CHANGE * (b - a), scene, other)
            pair = gx.solve(self.game, self._cold(scene), params=near), self._cold(near)
            steps.append([int(found.steps) for found in pair])
            converged &= all(found.converged for found in pair)
        warm, cold = np.mean(steps, axis=0)
        work = f"Mean steps of a warm solve after a change of {CHANGE:.0%}, {SCENES} scenes"
        row = compare(work, f"{warm:.1f}", f"Cold: {cold:.1f}", warm / cold, most=0.33)
        yield requiring(row, "all converged", converged)

    def _drive(self, scene: Any) -> gx.dynamic.Simulation:
        return gx.dynamic.simulate(self.game, STEPS, params=scene)

    def receding(self) -> Iterator[Row]:
        work, solves = f"A receding-horizon step, {self.name}, mean", RACED * STEPS
        self._drive(self.scenes[0])
        rivals = [peers.RecedingIpopt(CARS, HORIZON, barrier) for barrier in peers.BARRIERS]
        ours, theirs = [], []
        for scene in self.scenes[:RACED]:
            seconds, run = timed(functools.partial(self._drive, scene), REPEATS)
            ours.append(
                peers.Drive(seconds, int(run.solutions.steps.sum()), int((~run.converged).sum()))
            )
            theirs.append([rival.drive(scene, STEPS) for rival in rivals])
        us, them = np.sum(ours, axis=0), min(np.sum(theirs, axis=0), key=lambda total: total[0])

        def shown(total: Any) -> str:
            seconds, iterations, failures = total
            each = f"{duration(seconds / solves)}, {iterations / solves:.1f} steps"
            return f"{each}, {failures:.0f} failed"

        row = compare(work, shown(us), f"Warm IPOPT: {shown(them)}", us[0] / them[0], most=0.5)
        yield requiring(row, "none failed", not us[2])

    def limits(self) -> Iterator[Row]:
        runs = [jax.device_get(self._drive(scene)) for scene in self.scenes]
        worst = np.array(
            [
                peers.worst_violation(dynamic_games.as_table(run.x), scene["start"])
                for run, scene in zip(runs, self.scenes, strict=True)
            ]
        )
        broken, failed = (~(worst <= ACCURACY)).sum(), sum((~run.converged).sum() for run in runs)
        yield Row(
            f"{SCENES} runs of {STEPS} steps, {self.name}",
            f"{broken} break a limit; worst miss {worst.max():.0e}; {failed} solves failed",
            *("", "", "None breaks a limit", "**no**" if broken else "yes"),
        )

    def feedback(self) -> Iterator[Row]:
        gaps, seconds = [], []
        for seed in range(LINEAR_GAMES):
            matrices = dynamic_games.linear_quadratic(seed)
            ours, found = timed(functools.partial(gx.dynamic.feedback_gains, *matrices), REPEATS)
            gains = peers.nash_lqr(*matrices)
            gaps.append(np.abs(np.vstack(found.gains) - gains).max() if found.converged else np.inf)
            seconds.append(ours)
        yield Row(
            f"Feedback gains of {LINEAR_GAMES} random games, 3 players and 6 states",
            duration(float(np.median(seconds))),
            f"NashOpt's `NashLQR`: gains differ by at most {max(gaps):.0e}",
            *("", f"≤ {ACCURACY:.0e}", "yes" if max(gaps) <= ACCURACY else "**no**"),
        )


ROWS = ("written", "warm", "receding", "limits", "feedback")
PEERS = {"receding": "casadi", "feedback": "nashopt"}


def main() -> None:
    parser = row_parser(__doc__, ROWS)
    rows = parser.parse_args().rows or ROWS
    needed = [PEERS[row] for row in rows if row in PEERS]
    if missing := [name for name in needed if not importlib.util.find_spec(name)]:
        parser.error(f"{' and '.join(missing)} must be installed: pip install '.[bench]'")
    measure_compiled()
    print_table(Suite(), rows, ["jax", *needed])


if __name__ == "__main__":
    main()
