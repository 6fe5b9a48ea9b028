"""A grid with its owners, its demand and its periods."""

import dataclasses
import functools

import numpy as np

from gnejax.grid.case import Case, totals


@dataclasses.dataclass(frozen=True, eq=False)
class Market:
    """What `read_market` returns.

    Attributes:
        case: The grid.
        price: The reference price, at which each bus takes its load.
        elasticity: Of demand at that price, as a positive number; or 0.
        firms: Their names.
        owner: (generators,) each one's firm, or -1 for a price taker.
        contracts: (periods, firms, islands) MW sold forward.
        ramp: (generators,) the most MW of change from one period to the next, or infinity.
        energy: (generators,) the most MWh over all periods, or infinity.
        periods: Their names.
        hours: (periods,)
        scenarios: Their names. Without scenarios there are none, and the axes below have length 1.
        probabilities: (scenarios,)
        load_factor: (scenarios, periods)
        energy_factor: (scenarios,) multiplies every energy budget.
        sources: The files.
        notes: What was ignored or assumed.
    """

    case: Case
    price: float
    elasticity: float
    firms: tuple[str, ...]
    owner: np.ndarray
    contracts: np.ndarray
    ramp: np.ndarray
    energy: np.ndarray
    periods: tuple[str, ...]
    hours: np.ndarray
    scenarios: tuple[str, ...]
    probabilities: np.ndarray
    load_factor: np.ndarray
    energy_factor: np.ndarray
    sources: tuple[str, ...]
    notes: tuple[str, ...]

    @functools.cached_property
    def load(self) -> np.ndarray:
        """(scenarios, periods, buses) MW demanded at the reference price."""
        return self.load_factor[..., None] * self.case.load

    @property
    def highest_price(self) -> float:
        """What the first MW is worth. Demand that does not respond is valued at the reference."""
        return self.price * (1 + 1 / self.elasticity) if self.elasticity else self.price

    def steepness(self, load: np.ndarray) -> np.ndarray:
        """The fall in price per MW consumed, where this is the load: 1/γ. 0 with no response."""
        response = self.elasticity * load / self.price
        return np.divide(1, response, out=np.zeros_like(response), where=response > 0)

    def expected(self, values: np.ndarray) -> np.ndarray:
        """The mean over the first axis, which is the scenarios'."""
        return np.tensordot(self.probabilities, values, 1)

    def total(self, rates: np.ndarray) -> np.ndarray:
        """From (scenarios, periods, ...) per hour, the expected sum over all hours."""
        return np.tensordot(self.hours, self.expected(rates), 1)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The same, per hour."""
        return self.total(values) / self.hours.sum()

    def by_firm(self, values: np.ndarray) -> np.ndarray:
        """Sum (..., generators) into (..., firms)."""
        return totals(values, self.owner, len(self.firms))

    def merged(self, group: np.ndarray) -> "Market":
        """The market in which the firms of each group, numbered from 0, are one."""
        count, names = int(group.max()) + 1, np.array(self.firms, object)
        return dataclasses.replace(
            self,
            firms=tuple(" + ".join(names[group == g]) for g in range(count)),
            owner=np.append(group, -1)[self.owner],
            contracts=totals(self.contracts.swapaxes(1, 2), group, count).swapaxes(1, 2),
        )

    def when(self, scenario: int, period: int | None = None) -> str:
        """For a message: ` in period 'peak' of scenario 'dry'`, or as much of it as is needed."""
        parts = []
        if period is not None and len(self.periods) > 1:
            parts.append(f"period {self.periods[period]!r}")
        if self.scenarios:
            parts.append(f"scenario {self.scenarios[scenario]!r}")
        return " in " + " of ".join(parts) if parts else ""
