"""The decision report."""

import numpy as np
import pandas as pd

from gnejax.market.study import Study
from gnejax.market.writing import charts
from gnejax.market.writing.wording import checks, headline, income_tables
from gnejax.reports.charts import chart_style
from gnejax.reports.formats import scale_for
from gnejax.reports.page import render_page

_CHARTED = 12  # The largest gencos get charts. The tables hold all.


def as_html(study: Study, sensitivity: pd.DataFrame) -> str:
    market, x = study.market, study.solution.x
    charted = np.sort(np.argsort(-market.guarantee, kind="stable")[:_CHARTED])
    incomes = market.incomes(market.shares(x))
    money = scale_for(study.income.to_numpy())
    with chart_style():
        pictures = {
            "allocations": [
                (market.players[v], charts.allocation_chart(study, v)) for v in charted
            ],
            "prices": charts.price_chart(market),
            "generation": charts.generation_chart(study),
            "incomes": [
                (market.players[v], charts.income_chart(market, incomes[:, v], money))
                for v in (charted if market.scenarios else ())
            ],
        }
    # Each genco's row for its own submarket, as (players, periods)
    grid = sensitivity.to_numpy().reshape(len(x), len(market.submarkets), -1, 2)
    own = grid[np.arange(len(x)), market.submarket]
    limits = study.limits
    bounds = limits[limits["limit"] != "budget"]
    return render_page(
        "gnejax.market.writing",
        f"Seasonalization: {headline(study)}",
        market=market,
        study=study,
        x=x,
        headline=headline(study),
        checks=checks(study),
        income_tables=income_tables(study),
        pictures=pictures,
        limits=limits,
        at_bound={(row.player, row.period): row.limit for row in bounds.itertuples()},
        differentiable=np.isfinite(own).all(),
        income_change=own[..., 0],
        allocation_change=own[..., 1],
    )
