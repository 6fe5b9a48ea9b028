"""The report's pictures, each as the address of an embedded SVG image."""

import base64
import contextlib
import io
import threading
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gnejax.market.model import Market
from gnejax.market.study import Study
from gnejax.market.writing.wording import Scale
from gnejax.muting import muted

_BLUE, _RED, _GREY = "#1f5fa8", "#b3401e", "#7a828c"
_ABOVE: Any = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4, "frameon": False}
_STYLE: Any = {
    "legend.columnspacing": 0.8,
    "legend.handlelength": 1.0,
    "legend.handletextpad": 0.4,
    "font.size": 9,
    "font.sans-serif": ["Arial", "Helvetica", "DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GREY,
    "svg.fonttype": "none",
    "svg.hashsalt": "gnejax",
    "text.parse_math": False,
    "text.usetex": False,
}

_styling = threading.RLock()  # Threads that overlap in `rc_context` would leave the style on.


@contextlib.contextmanager
def chart_style() -> Iterator[None]:
    """Draw inside this. The browser sets the text, so no glyph is really missing."""
    with _styling, mpl.rc_context(_STYLE), muted("Glyph .* missing"):
        yield


def allocation_chart(study: Study, v: int) -> str:
    """Genco v's allocation between its bounds."""
    market = study.market
    axes, guarantee = _by_period(market), market.guarantee[v]
    for ratio in (market.low[v], market.high[v]):
        axes.axhline(ratio * guarantee, color=_RED, linestyle="--", linewidth=1)
    axes.axhline(guarantee, color=_GREY, linewidth=1)
    if study.foresight is not None and study.foresight.converged.all():
        _band(axes, market, study.foresight.x[:, v], _BLUE)
    axes.plot(study.solution.x[v], color=_BLUE, marker="o", markersize=3.5)
    return _embedded(axes)


def price_chart(market: Market) -> str:
    """Each submarket's mean price."""
    axes = _by_period(market)
    lines = axes.plot(market.expected(market.prices), marker="o", markersize=2.5)
    axes.legend(lines[:8], [name[:12] for name in market.submarkets[:8]], **_ABOVE)
    return _embedded(axes)


def generation_chart(study: Study) -> str:
    """The pool's generation, and the guarantee that all gencos place against it."""
    market = study.market
    axes = _by_period(market)
    if market.scenarios:
        _band(axes, market, market.generation, _GREY)
    axes.plot(market.expected(market.generation), color=_GREY, label="Generation")
    axes.plot(study.solution.x.sum(axis=0) + market.others, color=_BLUE, label="Total allocation")
    axes.legend(**_ABOVE)
    return _embedded(axes)


def income_chart(market: Market, incomes: np.ndarray, money: Scale) -> str:
    """The probability of each range of one genco's income."""
    axes, values = _axes(), incomes / money.divisor
    bins = int(np.clip(np.sqrt(len(values)), 10, 30))
    margin = 1e-6 * np.abs(values).max()  # Incomes that are equal but for rounding share a bin.
    extent = values.min() - margin, values.max() + margin
    axes.hist(
        values, bins, range=extent, weights=100 * market.probabilities, color=_BLUE, rwidth=0.9
    )
    axes.axvline(market.expected(values), color=_RED, linewidth=2)
    axes.locator_params(axis="x", nbins=4)
    axes.xaxis.set_major_formatter("{x:z,.10g}")
    axes.set(xlabel=money.title("Income"), ylabel="Probability, %")
    return _embedded(axes)


def _axes() -> Axes:
    return Figure(figsize=(3.9, 2.4), layout="constrained").add_subplot()


def _by_period(market: Market) -> Axes:
    axes, labels = _axes(), [label[:12] for label in market.periods]
    room = 44 // (max(map(len, labels)) + 1)
    step = -(-len(labels) // room)
    axes.set_xticks(range(0, len(labels), step), labels[::step])
    axes.set_xlabel("Period")
    return axes


def _band(axes: Axes, market: Market, values: np.ndarray, colour: str) -> None:
    edges = market.quantiles(values, [0.1, 0.9])
    axes.fill_between(range(values.shape[1]), *edges, color=colour, alpha=0.15, linewidth=0)


def _embedded(axes: Axes) -> str:
    axes.yaxis.set_major_formatter("{x:z,.10g}")
    image = io.BytesIO()
    assert isinstance(axes.figure, Figure)
    axes.figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
