"""The market tool: an analyst's files in, an allocation and a report out."""

from gnejax.market.example import write_template
from gnejax.market.model import Market
from gnejax.market.reading.market import read_market
from gnejax.market.reading.others import read_others
from gnejax.market.sensitivity import price_sensitivity
from gnejax.market.solving import seasonalize
from gnejax.market.study import Study
from gnejax.market.writing.results import write_results
from gnejax.tables.errors import InputError, SolveError

__all__ = [
    "InputError",
    "Market",
    "SolveError",
    "Study",
    "price_sensitivity",
    "read_market",
    "read_others",
    "seasonalize",
    "write_results",
    "write_template",
]
