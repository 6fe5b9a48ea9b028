"""A study as tables in a terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from gnejax.market.study import Study
from gnejax.market.writing.wording import checks, headline, income_tables, scale_for

_SIDE_BY_SIDE = 6  # With more gencos, each takes a row instead of a column.


def show(study: Study, remarks: Sequence[str] = ()) -> None:
    """Print the allocation, the incomes, the checks and then `remarks`."""
    # Wide enough that no number is ever cut short; names are never read as markup.
    console = Console(width=100_000, markup=False, emoji=False, highlight=False)
    console.print(headline(study), style="bold")
    allocation, corner = study.allocation, "Period"
    if len(allocation.columns) > max(_SIDE_BY_SIDE, len(allocation) // 2):
        allocation, corner = allocation.T, "Genco"
    number = scale_for(allocation.to_numpy(), shorten=False)
    rows = ([label, *map(number, values)] for label, *values in allocation.itertuples(name=None))
    _table(console, "Allocation", [corner, *allocation.columns], rows)
    for table in income_tables(study):
        _table(console, *table)
    console.print("", *checks(study), *remarks, sep="\n")


def _table(console: Console, title: str, headings: list[str], rows: Iterable[list[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left")
    for row in rows:
        table.add_row(*row)
    console.print(f"\n{title}", style="bold")
    console.print(table)
