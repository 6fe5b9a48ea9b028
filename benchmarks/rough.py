"""Games with kinks and jumps: a race checked by IPOPT, and CVaR beside its epigraph form.

    python -m benchmarks.rough [ROW ...]

All solves have default settings, in float64. First calls are timed in fresh processes, from
building the game to its answer.
"""

import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import gnejax as gx
from benchmarks.measuring import (
    Row,
    compare,
    duration,
    in_fresh_process,
    print_table,
    row_parser,
    timed,
)
from benchmarks.rough_games import Race, capacities, investors, race_start
from benchmarks.sparse_peers import STAY_CLOSE, Ipopt

STARTS, LEAST_SOLVED = 100, 90
GAIN, VIOLATION = 1e-6, 1e-7  # What counts as a better response, of costs near 100
SCENARIOS, MOST_RATIO, REPEATS = 1000, 3, 3


class BestResponse:
    """IPOPT on one car's own problem, from its part of an answer. The rival's states are fixed."""

    def __init__(self, **options: Any) -> None:
        import casadi

        renamed = {"where": "if_else", "minimum": "fmin", "maximum": "fmax", "abs": "fabs"}
        renamed |= {"arctan": "atan", "sin": "sin", "cos": "cos", "tan": "tan"}
        race = Race(types.SimpleNamespace(**{a: getattr(casadi, b) for a, b in renamed.items()}))
        plan, rival = (
            casadi.SX.sym(name, rows, race.STEPS) for name, rows in (("x", 10), ("r", 8))
        )
        start = casadi.SX.sym("start", 8)
        state, cost, equalities, rows = start, 0, [], []
        for t in range(race.STEPS):
            control, later = plan[:2, t], plan[2:, t]
            cost += race.effort(state, control)
            equalities.append(casadi.vertcat(*race.move(state, control)) - later)
            rows += [*race.rate_rows(state, control), race.overlap(later, rival[:, t])]
            state = later
        problem = {
            "x": casadi.vec(plan),
            "p": casadi.vertcat(start, casadi.vec(rival)),
            "f": cost + race.result(state, rival[:, -1]),
            "g": casadi.vertcat(*equalities, *rows),
        }
        limits = np.tile(np.concatenate([race.CONTROL_LIMITS, race.STATE_LIMITS]), race.STEPS)
        least = np.repeat([0, -np.inf], [8 * race.STEPS, len(rows)])
        bounds = {"lbx": -limits, "ubx": limits, "lbg": least, "ubg": 0}
        self._ipopt = Ipopt(problem, bounds, max_iter=200, **options)

    def gain(self, own: Any, rival: Any, cost: float) -> float:
        """What IPOPT's last controls save when they are driven, or NaN if they break a limit.

        IPOPT need not have converged: at a jump it seldom does.
        """
        race, ipopt, others = Race(np), self._ipopt, np.asarray(rival["state"][1:])
        x0 = np.hstack([own["control"], own["state"][1:]]).ravel()
        found = ipopt.solver(x0=x0, p=np.append(own["state"][0], others), **ipopt.bounds)
        state, worst = np.asarray(own["state"][0]), 0.0
        for control, other in zip(found["x"].full().reshape(-1, 10)[:, :2], others, strict=True):
            cost -= race.effort(state, control)
            rates, state = race.rate_rows(state, control), np.array(race.move(state, control))
            worst = max(worst, *rates, race.overlap(state, other), abs(state[5]) - 1)
        return cost - race.result(state, others[-1]) if worst <= VIOLATION else np.nan


def invest(epigraph: bool, repeats: int) -> tuple[float, int]:
    """The time of a first call, or of later ones, which is NaN if it is wrong; and the steps."""
    jax.config.update("jax_enable_x64", True)
    building, game = timed(lambda: investors(SCENARIOS, epigraph))
    seconds, solution = timed(lambda: gx.solve(game))
    seconds += building
    if repeats:
        seconds, solution = timed(lambda: gx.solve(game), repeats)
    built = [solution.x[v]["capacity"] for v in (0, 1)]
    right = solution.converged and np.allclose(built, capacities(SCENARIOS), rtol=1e-6)
    return seconds if right else np.nan, int(solution.steps)


class Suite:
    ROWS = ("race", "cvar")

    def race(self) -> Iterator[Row]:
        game, random, solved = Race().game(), np.random.default_rng(0), []
        for start, controls in (race_start(random) for _ in range(STARTS)):
            params = {"start": start}
            solution = gx.solve(game, game.rollout(list(controls), params=params), params=params)
            solved += [jax.tree.map(np.asarray, solution)] * bool(solution.converged)
        states = np.array([[own["state"][:, 4] for own in each.x] for each in solved])
        on_jumps = (np.abs(states[..., None] - Race.CORNER) < 1e-8).any((1, 2, 3)).sum()
        steps = np.median([each.steps for each in solved])
        text = f"{len(solved)} solved, {on_jumps} of them on a jump; median {steps:g} steps"
        met = "yes" if len(solved) >= LEAST_SOLVED else "**no**"
        yield Row(f"{STARTS} racing starts", text, "", "", f"≥ {LEAST_SOLVED}", met)

        for name, options in ("kept close", STAY_CLOSE), ("by default", {}):
            peer = BestResponse(**options)
            gains = np.array(
                [[peer.gain(s.x[v], s.x[1 - v], s.costs[v]) for v in (0, 1)] for s in solved]
            )
            text = f"{(gains > GAIN).sum()} better, of {np.isfinite(gains).sum()} that are feasible"
            text += f"; the most gained is {np.nanmax(gains):.2g}"
            met = "**no**" if (gains > GAIN).any() else "yes"
            yield Row(f"IPOPT's responses, {name}", "", text, "", "None better", met)

    def cvar(self) -> Iterator[Row]:
        for name, repeats in ("first call", 0), ("compiled", REPEATS):
            ours, theirs = (
                in_fresh_process(invest, epigraph, repeats, compiled=bool(repeats))
                for epigraph in (False, True)
            )
            written, epigraph = (
                f"{duration(time) if time > 0 else 'fails'}, {steps} steps"
                for time, steps in (ours, theirs)
            )
            work, ratio = f"CVaR by `maximum`, {SCENARIOS:,} scenarios, {name}", ours[0] / theirs[0]
            yield compare(work, written, f"Its epigraph form: {epigraph}", ratio, most=MOST_RATIO)


def main() -> None:
    options = row_parser(__doc__, Suite.ROWS).parse_args()
    jax.config.update("jax_enable_x64", True)
    print_table(Suite(), options.rows or Suite.ROWS, ["jax", "casadi"])


if __name__ == "__main__":
    main()
