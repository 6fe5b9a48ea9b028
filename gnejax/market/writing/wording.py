"""The sentences, names and units that the terminal and the report share."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from gnejax.market.model import Market
from gnejax.market.reading.calendar import period
from gnejax.market.study import Study
from gnejax.reports.formats import Scale, counted, scale_for
from gnejax.tables.names import listing

POWER = "average MW"
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_MONTH_HOURS = (28 * 24 - 1, 31 * 24 + 1)  # Summer time added an hour, or took one.


def month_names(market: Market) -> list[str]:
    """`Jan` or `Jan 2025` for each period; or nothing, if they are not months."""
    periods = [period(label) for label in market.periods]
    long_enough = (market.hours >= _MONTH_HOURS[0]) & (market.hours <= _MONTH_HOURS[1])
    if not all(1 <= p.number <= 12 for p in periods) or not (periods[0].year or long_enough.all()):
        return []
    return [_MONTHS[p.number - 1] + f" {p.year}" * bool(p.year) for p in periods]


def period_names(market: Market) -> list[str]:
    return month_names(market) or list(market.periods)


def price_unit(market: Market) -> str:
    return f"{market.currency}/MWh" if market.currency else "price units"


def money_scale(market: Market, values: ArrayLike, digits: int = 6) -> Scale:
    """A scale whose name has the currency in it."""
    scale = scale_for(values, digits)
    if market.currency:
        return dataclasses.replace(scale, name=f"{market.currency} {scale.name}".strip())
    return dataclasses.replace(scale, name=f"{scale.name} of " * bool(scale.name) + "price × MWh")


def headline(study: Study) -> str:
    """What was solved."""
    market = study.market
    months = month_names(market)
    periods = counted(len(market.periods), "month" if months else "period")
    if len(months) > 1 and period(market.periods[0]).year:
        periods += f", {months[0]} to {months[-1]}"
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


def rules(market: Market) -> list[str]:
    """The rules that were applied, a sentence each."""
    if market.hour_weighted:
        budget = "a genco places at most its guarantee's energy, counting each period's hours"
    else:
        budget = (
            "a genco's plain mean over the periods is at most its guarantee, whatever their hours"
        )
    lines = [f"Bounds: {_bounds(market)}.", f"Budget: {budget}."]
    if market.follower_ratio:
        part = market.follower_ratio / (1 + market.follower_ratio)
        who = f"{listing(market.followers)}, with" if market.followers else "gencos with"
        lines.append(
            f"Followers: {who} {part:.1%} of the pool's guarantee, place the average of those "
            "who choose, weighted by guarantee."
        )
    else:
        lines.append("Followers: none.")
    edges = zip(("at least", "at most"), market.price_limits, strict=True)
    if held := [f"{word} {edge:g}" for word, edge in edges if edge is not None]:
        lines.append(f"Prices: held to {' and '.join(held)} {price_unit(market)}.")
    return lines


def _bounds(market: Market) -> str:
    low, high = (side[market.chooses] for side in market.bounds)
    if market.band and market.profile is not None:
        least, most = market.band
        span = "exactly" if least == most == 1 else f"{_percent(least)} to {_percent(most)} of"
        text = f"{span} the profile, from {market.profile_source}"
        tighter = (low > least * market.profile).any() or (high < most * market.profile).any()
        return text + ", and tighter where other bounds were given" * bool(tighter)
    text = f"{_percent(low.min())} to {_percent(high.max())} of the guarantee"
    by = [
        name for axis, name in enumerate(("genco", "period")) if np.ptp([low, high], axis + 1).any()
    ]
    return f"set by {' and '.join(by)}, within {text}" if by else f"{text} in every period"


def _percent(ratio: float) -> str:
    return f"{round(100 * ratio, 1):g}%"
