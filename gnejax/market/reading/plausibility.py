"""Warnings about numbers that are each valid, but unlikely together."""

import numpy as np

from gnejax.market.model import Market

_USUAL_GSF = (0.6, 1.5)  # Of a year. Outside it a unit is wrong, or part of the pool is missing.
_USUAL_PERIOD = (
    4  # No period's generation or profile is this many times the median, or its inverse.
)
_USUAL_PRICE = 100  # Nor a price, whose legal cap is about a dozen times its floor.
_GSF_APART = 1.5  # A given flat GSF is within this factor of generation over the guarantees.
_MARKS = "Check its unit and its thousands mark."


def implausible(market: Market, periods_place: str, generation_place: str) -> list[str]:
    """A sentence for each doubt."""
    notes = _span(market, periods_place)
    generation, guarantee = market.expected(market.generation), market.guarantee.sum()
    mean = np.average(generation, weights=market.hours)
    if not _USUAL_GSF[0] <= mean / guarantee <= _USUAL_GSF[1]:
        energy = _USUAL_GSF[0] <= mean / market.hours.mean() / guarantee <= _USUAL_GSF[1]
        hint = (
            "If it is in MWh, write (MWh) in its heading."
            if energy
            else "Check the units and thousands marks, and that both files cover the whole pool."
        )
        notes.append(
            f"{generation_place}: generation averages {mean:,.6g}, which is "
            f"{float(f'{100 * mean / guarantee:.3g}'):,g}% of the guarantees, {guarantee:,.6g}. "
            + hint
        )
    flat, implied = market.expected(market.flat_gsf), generation / guarantee
    for t in np.flatnonzero((flat > _GSF_APART * implied) | (implied > _GSF_APART * flat))[:1]:
        notes.append(
            f"{periods_place}: flat_gsf is {flat[t]:.4g} in period {market.periods[t]}, but "
            f"generation over the guarantees is {implied[t]:.4g}. If it is in percent, write (%) "
            "in its heading."
        )
    notes += _outlier(market, "generation", market.generation, _USUAL_PERIOD)
    if market.profile is not None:
        notes += _outlier(market, "the profile", market.profile[None], _USUAL_PERIOD)
    # A scenario's own marginal cost may be anything from zero to the cost of a deficit.
    prices = market.expected(market.prices)
    for name, column in zip(market.submarkets, prices.T, strict=True):
        if not market.scenarios:
            what = f"the price of submarket {name}"
            notes += _outlier(market, what, column[None], _USUAL_PRICE, np.median(prices))
    return notes


def _span(market: Market, place: str) -> list[str]:
    count, hours = len(market.periods), market.hours
    if count == 12 or not ((hours >= 28 * 24) & (hours <= 31 * 24)).all():
        return []
    if count < 12:
        return [f"{place}: covers {count} of a year's 12 months."]
    return [f"{place}: covers {count} months with one budget. To solve one year, pass --year."]


def _outlier(
    market: Market, what: str, values: np.ndarray, factor: float, usual: float | None = None
) -> list[str]:
    """About the first of `(scenarios, periods)` that is far from the usual value."""
    usual = np.median(values) if usual is None else usual
    far = (values > factor * usual) | (values < usual / factor)
    return [
        f"In period {market.periods[t]}"
        + (f" of scenario {market.scenarios[s]!r}" if len(values) > 1 else "")
        + f", {what} is {values[s, t]:,.6g}, against a median of {usual:,.6g}. {_MARKS}"
        for s, t in np.argwhere(far)[:1]
    ]
