"""What more room on each congested line would save consumers, once the firms have responded."""

import logging
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jax import Array

from gnejax.grid.clearing import Clearing, Setting
from gnejax.grid.dispatch import Dispatch, consumer_surplus

# Of a line's flow: short enough that the same limits bind, and far above the solver's error
_STEP = 1e-5
_AGREEMENT = 1e-3  # Between the derivatives and a difference, against the sizes of their terms
_NOISE = 1e-12  # Of the consumers' surplus, from one solve to the next
_log = logging.getLogger(__name__)


def rank_lines(clearing: Clearing, settings: list[Setting], dispatch: Dispatch) -> pd.DataFrame:
    """`Study.congested_lines`, for the `dispatch` of these settings."""
    market, case = clearing.market, clearing.market.case
    congested, ends = dispatch.congested(case), np.sort([case.lines.start, case.lines.end], axis=0)
    lines = np.flatnonzero(congested.any(axis=(0, 1)))
    size = np.abs(dispatch.flows).max(axis=(0, 1))
    alone = lines[:, None] == np.arange(len(size))
    joint = (ends[:, lines, None] == ends[:, None]).all(axis=0) & alone.any(axis=0) & (size > 0)
    twinned = joint.sum(axis=1) > 1
    together = (joint * size)[twinned] / (joint @ size)[twinned, None]
    directions = np.concatenate([alone, together])
    slopes = np.zeros((len(market.probabilities), len(directions)))
    if len(lines):
        _log.info("Ranking the congested lines")
    with jax.enable_x64(True):
        for setting, full in zip(settings, congested, strict=True):
            if len(moving := np.flatnonzero(directions @ full.any(axis=0))):
                steps = _STEP * np.maximum(directions[moving] @ size, 1)
                slopes[setting.scenario, moving] = _slopes(
                    clearing, setting, directions[moving], steps
                )
    saving, shared = np.split(market.expected(slopes), [len(lines)])
    joint_saving = saving.copy()
    joint_saving[twinned] = shared
    table = pd.DataFrame(
        {
            "from_bus": case.buses[case.lines.start[lines]],
            "to_bus": case.buses[case.lines.end[lines]],
            "limit": size[lines],
            "congested_share": market.mean(congested[..., lines]),
            "shadow_price": market.mean(dispatch.shadow_prices[..., lines]),
            "saving": saving,
            "joint_saving": joint_saving,
        },
        pd.Index([case.line_names[line] for line in lines], name="line", dtype=object),
    )
    return table.sort_values("saving", ascending=False, kind="stable")


def _slopes(
    clearing: Clearing, setting: Setting, directions: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The slope of one scenario's surplus, as the limits rise along each direction.

    One gradient gives them all, unless limits are tied, as on twin circuits. The surplus then has
    a kink, which a step in a random direction shows, and each slope needs a step of its own.
    """
    market = clearing.market
    load = market.load[setting.scenario]

    def surplus(upgrade: Array) -> Array:
        solution = clearing.solve(setting, upgrade)
        prices = clearing.prices(solution)[:, (load[0] > 0)[market.case.live]]
        demand = clearing.variables(solution).demand
        return market.hours @ consumer_surplus(market, load[:, clearing.loads], demand, prices)

    def after(upgrades: Sequence[np.ndarray]) -> np.ndarray:
        found = clearing.clear([setting._replace(upgrade=upgrade) for upgrade in upgrades])
        rates = consumer_surplus(market, load, found.demand, np.nan_to_num(found.prices))
        return np.where(np.isnan(found.residual), np.nan, rates @ market.hours)

    now, gradient = map(np.asarray, jax.value_and_grad(surplus)(np.zeros(directions.shape[1])))
    probe = (np.random.default_rng(0).uniform(0.5, 1.5, len(steps)) * steps) @ directions
    miss = abs(after([probe])[0] - now - gradient @ probe)
    if miss <= _AGREEMENT * np.abs(gradient) @ probe / len(steps) + _NOISE * abs(now):
        slopes = directions @ gradient
        return np.where(np.abs(slopes) <= _NOISE * abs(now), 0, slopes)
    changes = after(list(directions * steps[:, None])) - now
    return np.where(np.abs(changes) <= _NOISE * abs(now), 0, changes / steps)
