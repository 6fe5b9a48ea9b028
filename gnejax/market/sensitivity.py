"""How the equilibrium moves with each price, by implicit differentiation."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import gnejax as gx
from gnejax.market.study import Study

_RISE = 0.01
_ENTRIES_AT_ONCE = 10_000_000  # Bounds the memory of the directions that run together.
_log = logging.getLogger(__name__)


def price_sensitivity(study: Study) -> pd.DataFrame:
    """The first-order effects of a 1% rise in one submarket's price in one period.

    The price rises in every scenario, and all the gencos in the game adjust. There is a row per
    player, submarket and period: `income_change` is for the whole year, and `allocation_change`
    for that period. Both are NaN if the equilibrium is not isolated, for it has no derivative then.
    """
    market = study.market
    _log.info("Differentiating with respect to prices")
    periods, submarkets = shape = market.prices.shape[1:]
    rows = pd.MultiIndex.from_product(
        [market.players, market.submarkets, market.periods], names=["player", "submarket", "period"]
    )

    def outcome(factor: Array) -> tuple[Array, Array]:
        params = {"prices": factor * study.game.params["prices"]}
        x = gx.solve(study.game, study.solution.x, params=params).x
        return market.expected(market.incomes(market.shares(x), factor)), x

    @jax.jit
    def effects() -> Array:
        _, linear = jax.linearize(outcome, jnp.ones(shape))

        def effect(index: Array) -> Array:
            submarket, period = jnp.divmod(index, periods)
            income, x = linear(jnp.zeros(shape).at[period, submarket].set(_RISE))
            return jnp.stack([income, x[:, period]], axis=-1)

        count = periods * submarkets
        room = _ENTRIES_AT_ONCE // (market.generation.size * len(market.players))
        together = max(n for n in range(1, count + 1) if count % n == 0 and n <= max(room, 1))
        return jax.lax.map(effect, jnp.arange(count), batch_size=together)

    with jax.enable_x64(True):
        isolated = gx.regularity(study.game, study.solution).isolated
        values = np.asarray(effects()).swapaxes(0, 1).reshape(-1, 2) if isolated else np.nan
    return pd.DataFrame(values, rows, ["income_change", "allocation_change"])
