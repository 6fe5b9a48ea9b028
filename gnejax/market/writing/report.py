"""The decision report: one HTML file that needs no other, and no script."""

from importlib import resources

import jinja2
import numpy as np
import pandas as pd

from gnejax.market.study import Study
from gnejax.market.writing import charts
from gnejax.market.writing.wording import checks, headline, income_tables, scale_for

_CHARTED = 12  # The largest gencos get charts. The tables hold all.


def as_html(study: Study, sensitivity: pd.DataFrame) -> str:
    market, x = study.market, study.solution.x
    charted = np.sort(np.argsort(-market.guarantee, kind="stable")[:_CHARTED])
    incomes = market.incomes(market.shares(x))
    money = scale_for(study.income.to_numpy())
    with charts.chart_style():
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
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = (resources.files("gnejax.market.writing") / "report.html").read_text("utf-8")
    return environment.from_string(template).render(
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
        scale_for=scale_for,
        zip=zip,
    )
