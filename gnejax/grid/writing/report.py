"""The report on market power."""

from gnejax.grid.study import Study
from gnejax.grid.writing import charts, wording
from gnejax.reports.charts import chart_style
from gnejax.reports.page import render_page


def as_html(study: Study) -> str:
    market, name = study.market, study.model.capitalize()
    cases = {"Competitive": study.competitive, name: study.dispatch}
    if study.merger:
        cases["Merger"] = study.merger.dispatch
    with chart_style():
        grids = charts.grid_pictures(market, cases)
        prices = charts.price_chart(market, cases) if len(market.periods) > 1 else None
        profits = charts.profit_chart(study, name) if study.model != "competitive" else None
    return render_page(
        "gnejax.grid.writing",
        f"Market power: {wording.headline(study)}",
        study=study,
        market=market,
        wording=wording,
        ranking=study.congested_lines,
        grids=grids,
        prices=prices,
        profits=profits,
    )
