"""Tables in a terminal."""

from collections.abc import Iterable

from rich import box
from rich.console import Console
from rich.table import Table


def plain_console() -> Console:
    """Wide enough that no number is ever cut short; names are never read as markup."""
    return Console(width=100_000, markup=False, emoji=False, highlight=False)


def print_table(
    console: Console, title: str, headings: list[str], rows: Iterable[list[str]]
) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left")
    for row in rows:
        table.add_row(*row)
    console.print(f"\n{title}", style="bold")
    console.print(table)
