"""A study as tables in a terminal."""

from collections.abc import Sequence

from gnejax.market.study import Study
from gnejax.market.writing.tables import gain_table, income_tables
from gnejax.market.writing.wording import checks, headline, rules
from gnejax.reports.formats import scale_for
from gnejax.reports.terminal import plain_console, print_table

_SIDE_BY_SIDE = 6  # With more gencos, each takes a row instead of a column.


def show(study: Study, remarks: Sequence[str] = ()) -> None:
    """Print the gains, the allocation, the incomes, the rules, the checks and then `remarks`."""
    console = plain_console()
    console.print(headline(study), style="bold")
    print_table(console, *gain_table(study))
    allocation, corner = study.allocation, "Period"
    if len(allocation.columns) > max(_SIDE_BY_SIDE, len(allocation) // 2):
        allocation, corner = allocation.T, "Genco"
    number = scale_for(allocation.to_numpy(), shorten=False)
    rows = ([label, *map(number, values)] for label, *values in allocation.itertuples(name=None))
    print_table(console, "Allocation, in average MW", [corner, *allocation.columns], rows)
    for table in income_tables(study):
        print_table(console, *table)
    console.print("", *rules(study.market), "", *checks(study), *remarks, sep="\n")
