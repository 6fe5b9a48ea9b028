"""The decision report."""

import numpy as np
import pandas as pd

from gnejax.market.study import CVAR_TAIL, Study
from gnejax.market.writing import charts, tables, wording
from gnejax.reports.charts import chart_style
from gnejax.reports.page import render_page

_CHARTED = 12  # The largest gencos get charts. The tables hold all.
_DECLARABLE = 5e-5  # A total that is closer than this to the guarantee prints as 100.00%.


def as_html(study: Study, sensitivity: pd.DataFrame) -> str:
    market, x = study.market, study.x
    # Each genco's row for its own submarket, as (players, periods)
    grid = sensitivity.to_numpy().reshape(len(x), len(market.submarkets), -1, 2)
    own = grid[np.arange(len(x)), market.submarket]
    placed = x @ market.hours / (market.guarantee * market.hours.sum())
    low, high = (side[market.chooses] for side in market.bounds)
    return render_page(
        "gnejax.market.writing",
        f"Seasonalization: {wording.headline(study)}",
        market=market,
        study=study,
        wording=wording,
        tables=tables,
        pictures=_pictures(study),
        period_names=dict(zip(market.periods, wording.period_names(market), strict=True)),
        tail=CVAR_TAIL,
        off_in_energy=not market.hour_weighted and np.abs(placed - 1).max() > _DECLARABLE,
        flat_is_allowed=(low <= 1).all() and (high >= 1).all(),
        limits=study.limits,
        differentiable=np.isfinite(own).all(),
        income_change=own[..., 0],
        allocation_change=own[..., 1],
    )


def _pictures(study: Study) -> dict[str, object]:
    market = study.market
    charted = np.sort(np.argsort(-market.guarantee, kind="stable")[:_CHARTED])
    incomes = market.incomes(market.shares(study.x))
    money = wording.money_scale(market, study.income.to_numpy())
    with chart_style():
        return {
            "allocations": [
                (market.players[v], charts.allocation_chart(study, v)) for v in charted
            ],
            "gsf": charts.gsf_chart(study),
            "prices": charts.price_chart(market),
            "generation": charts.generation_chart(study),
            "incomes": [
                (market.players[v], charts.income_chart(market, incomes[:, v], money))
                for v in (charted if market.scenarios else ())
            ],
        }
