"""A study as tables in a terminal."""

from gnejax.grid.study import Study
from gnejax.grid.writing import wording
from gnejax.reports.terminal import plain_console, print_table

_MOST_ROWS = 30


def show(study: Study) -> None:
    """Print the tables, and last the findings, where they stay in view."""
    console, ranking = plain_console(), study.congested_lines
    console.print(wording.headline(study), style="bold")
    tables = [wording.bus_table(study), wording.generator_table(study), *wording.firm_tables(study)]
    tables += [wording.line_table(study)] * (not ranking.empty)
    for title, headings, rows in (*tables, wording.summary_table(study)):
        print_table(console, title, headings, rows[:_MOST_ROWS])
        if len(rows) > _MOST_ROWS:
            console.print(f"... and {len(rows) - _MOST_ROWS:,} more rows, which --out writes.")
    calm = ["No line is congested."] * ranking.empty
    console.print("", *wording.findings(study), *calm, *wording.checks(study), sep="\n")
