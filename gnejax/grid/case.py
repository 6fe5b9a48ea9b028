"""A grid as a lossless DC network. Every array follows the rows of the case file."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


class Generators(NamedTuple):
    """Limits in MW, which are 0 for a unit out of service. `bus` is a row of the bus table."""

    bus: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Blocks(NamedTuple):
    """The cost curves, as convex polynomials on intervals. A unit's output is its blocks' sum.

    A polynomial cost is one block. A piecewise-linear one has a block per segment, which fill in
    order because their slopes rise.
    """

    generator: np.ndarray
    origin: np.ndarray  # The output at which the block's own variable is 0
    lower: np.ndarray
    upper: np.ndarray
    coefficients: np.ndarray  # (powers, blocks), from the constant up


class Lines(NamedTuple):
    """The branches, and after them the DC lines. θ_start - θ_end = reactance × flow + shift."""

    start: np.ndarray
    end: np.ndarray
    in_service: np.ndarray
    is_dc: np.ndarray  # The operator sets such a line's flow freely.
    lower: np.ndarray  # MW from start to end; infinite without a rating
    upper: np.ndarray
    reactance: np.ndarray  # Radians per MW
    shift: np.ndarray  # Radians, as are the two below
    least_angle: np.ndarray
    most_angle: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A MATPOWER case.

    Attributes:
        source: The file.
        buses: The bus numbers.
        bus_names: Empty texts if the case has none.
        load: MW that respond to the price, at the reference price.
        fixed_load: MW that do not: `Gs`, and a negative `Pd`.
        notes: What was ignored or assumed.
    """

    source: str
    buses: np.ndarray
    bus_names: tuple[str, ...]
    load: np.ndarray
    fixed_load: np.ndarray
    generators: Generators
    blocks: Blocks
    lines: Lines
    notes: tuple[str, ...]

    @functools.cached_property
    def island(self) -> np.ndarray:
        """Each bus's island, from 0. DC lines join islands as branches do."""
        on, size = self.lines.in_service, len(self.buses)
        links = (np.ones(on.sum()), (self.lines.start[on], self.lines.end[on]))
        return connected_components(sparse.csr_array(links, (size, size)), directed=False)[1]

    @property
    def islands(self) -> int:
        return int(self.island.max()) + 1

    @functools.cached_property
    def live(self) -> np.ndarray:
        """The buses of the islands on which something can consume. The others have no price."""
        consumes = (self.load > 0) | (self.fixed_load != 0)
        consumes[self.generators.bus[self.generators.lower < 0]] = True
        return np.isin(self.island, self.island[consumes])

    @functools.cached_property
    def movable(self) -> np.ndarray:
        """The generators whose output the market decides."""
        units = self.generators
        return (units.lower < units.upper) & self.live[units.bus]

    @functools.cached_property
    def line_names(self) -> list[str]:
        """Each line's row in its own table, as `7` for a branch and `dc1` for a DC line."""
        dc = int(self.lines.is_dc.sum())
        branches = range(1, len(self.lines.start) - dc + 1)
        return [*map(str, branches), *(f"dc{row}" for row in range(1, dc + 1))]

    def flow_limits(self, upgrade: np.ndarray | float) -> np.ndarray:
        """(2, lines): the least and the most flow, with this many MW added each way.

        Parallel branches share their angle, so only the first to fill keeps its limits. Twins that
        both kept them would have no unique shadow prices, which slows the solver.
        """
        lines = self.lines
        limits = np.array([lines.lower - upgrade, lines.upper + upgrade])
        branches = np.flatnonzero(lines.in_service & ~lines.is_dc)
        order = branches[np.argsort(np.abs(lines.reactance[branches]) * limits[1, branches])]
        first = np.unique(self._corridor[order], return_index=True)[1]
        limits[:, np.delete(order, first)] = [[-np.inf], [np.inf]]
        return limits

    @functools.cached_property
    def _corridor(self) -> np.ndarray:
        """Equal for lines with the same ends and the same phase shift."""
        start, end = self.lines.start, self.lines.end
        keys = *np.sort([start, end], axis=0), self.lines.shift * np.sign(end - start) + 0.0
        return np.unique(np.transpose(keys), axis=0, return_inverse=True)[1].ravel()

    def cost(self, output: np.ndarray) -> np.ndarray:
        """Each generator's true cost per hour, for outputs of shape (..., generators)."""
        blocks = self.blocks
        filled = np.clip(output[..., blocks.generator] - blocks.origin, blocks.lower, blocks.upper)
        costs = np.polynomial.polynomial.polyval(filled, blocks.coefficients, tensor=False)
        return totals(costs, blocks.generator, output.shape[-1])

    def by_island(self, values: np.ndarray) -> np.ndarray:
        """Sum (..., buses) into (..., islands)."""
        return totals(values, self.island, self.islands)

    def by_bus(self, values: np.ndarray) -> np.ndarray:
        """Sum (..., generators) into (..., buses)."""
        return totals(values, self.generators.bus, len(self.buses))

    def describe_island(self, island: int) -> str:
        """For a message."""
        if self.islands == 1:
            return "the grid"
        return f"the island of {some('bus', self.buses[self.island == island])}"


def totals(values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """Sum the last axis by group. Entries of group -1 are left out."""
    sums = np.zeros((groups + 1, *values.shape[:-1]))
    np.add.at(sums, group, np.moveaxis(values, -1, 0))
    return np.moveaxis(sums[:-1], 0, -1)


def some(noun: str, numbers: np.ndarray, most: int = 8) -> str:
    """`bus 4` or `buses 4, 7` for a message, cut short if they are many."""
    plural = "" if len(numbers) == 1 else "es" if noun.endswith("s") else "s"
    more = f" and {len(numbers) - most:,} more" if len(numbers) > most else ""
    return f"{noun}{plural} {', '.join(map(str, numbers[:most]))}{more}"
