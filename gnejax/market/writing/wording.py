"""The sentences and tables that the terminal and the report share."""

from gnejax.market.study import Study
from gnejax.reports.formats import Scale, TextTable, counted, scale_for


def headline(study: Study) -> str:
    """What was solved."""
    market = study.market
    periods = counted(len(market.periods), "period")
    if market.is_response:
        text = f"Best response of {market.players[0]} over {periods}"
    else:
        text = f"Equilibrium of {counted(len(market.players), 'genco')} over {periods}"
    if market.scenarios:
        text += f", for expected income across {counted(len(market.scenarios), 'scenario')}"
    return text


def checks(study: Study) -> list[str]:
    """Why the allocation can be trusted."""
    solution, verification = study.solution, study.verification
    steps = counted(int(solution.steps), "step")
    lines = [f"Converged in {steps}, with residual {float(solution.residual):.1e}."]
    if verification.is_equilibrium:
        lines.append(
            "Verified: the limits hold, and no genco gains by moving alone "
            f"(largest relative gain {verification.relative_gains.max():.1e})."
        )
    if study.starts is not None:
        lines.append(
            f"{study.starts.converged.sum():,} of {len(study.starts.converged):,} random starts "
            f"converged, to within {study.spread:.1e} of this allocation (relative)."
        )
    if study.foresight is not None:
        lines.append(
            f"{study.foresight.converged.sum():,} of {len(study.foresight.converged):,} scenarios "
            "converged as games of their own."
        )
    return lines


def income_tables(study: Study) -> list[TextTable]:
    """The title, headings and rows of the income table, and of its distribution if it has one."""
    income, scenarios = study.income, study.scenario_incomes
    money = scale_for(income.to_numpy())
    above = 100 * income["income"] / income["flat_reference"]
    columns = {
        "Revenue": income["revenue"].map(money),
        "Flat reference": income["flat_reference"].map(money),
        "Income": income["income"].map(money),
        "% of reference": above.map(Scale(1, 2, "")),
        "Gain over flat": income["gain_over_flat"].map(money),
    }
    title = "Income" if scenarios is None else "Expected income"
    tables = {f"{title} against the flat reference": columns}
    if scenarios is not None:
        known = scenarios["income_with_foresight"].to_numpy().reshape(-1, len(income))
        labels = {"worst": "Worst", "p05": "5%", "p50": "Median", "p95": "95%", "best": "Best"}
        tables["Income across the scenarios"] = {
            **{label: income[name].map(money) for name, label in labels.items()},
            "Mean": income["income"].map(money),
            "Mean with foresight": map(money, study.market.expected(known)),
        }
    return [
        TextTable(
            money.title(title),
            ["Genco", *table],
            [list(row) for row in zip(income.index, *table.values(), strict=True)],
        )
        for title, table in tables.items()
    ]
