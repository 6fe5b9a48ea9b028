"""Clear a market: from its numbers to the game's parameters, and from a solution to prices."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gnejax as gx
from gnejax.grid.case import totals
from gnejax.grid.dispatch import Dispatch
from gnejax.grid.game import Params, Variables, Wiring, grid_game
from gnejax.grid.loops import find_loops
from gnejax.grid.market import Market

# A clearing takes about 20 steps. One that cannot balance would use up any number.
_OPTIONS: dict[str, Any] = {"method": gx.Newton(), "max_steps": 300}
_FREELY_MERGED = 8  # Up to this many sellers, one program serves every merger: a small dense block.
_BATCH_VARIABLES = 2**21  # Bounds the memory of one call's parameters and results


class Setting(NamedTuple):
    """One clearing of a market."""

    scenario: int
    cournot: bool = False
    merged: bool = False
    markups: np.ndarray | None = None  # Of each generator
    upgrade: np.ndarray | float = 0  # MW added to each line's limits


class Clearing:
    """A market's game. It leaves out what cannot move, and the islands that have no price.

    `group` numbers the firms as they are after a merger. Batches and single solves compile apart,
    so `batched` chooses one for all calls. A game with `shortfall` has no costs, and instead lets
    each bus miss its balance by as little as it can. Use it with float64 on.
    """

    def __init__(
        self,
        market: Market,
        group: np.ndarray | None = None,
        *,
        batched: bool = False,
        shortfall: bool = False,
    ) -> None:
        self.market, case, self._shortfall = market, market.case, shortfall
        self._batched = batched
        periods, lines = len(market.periods), case.lines
        self._blocks = np.flatnonzero(case.movable[case.blocks.generator])
        self._unit = unit = case.blocks.generator[self._blocks]
        self.loads = np.flatnonzero(case.load > 0)
        self._lines = np.flatnonzero(lines.in_service & case.live[lines.start])
        self._fixed_output = np.where(case.movable, 0, case.generators.lower)
        span = case.generators.upper - case.generators.lower
        self._ramped = np.flatnonzero(case.movable & (market.ramp < span) & (periods > 1))
        self._budgeted = np.flatnonzero(case.movable & np.isfinite(market.energy))

        bus = case.generators.bus
        seller = np.where(market.owner < 0, -1, market.owner * case.islands + case.island[bus])
        sellers = np.unique(seller[case.movable & (seller >= 0)])
        self._firm, self._island = np.divmod(sellers, case.islands)
        self._group = np.arange(len(market.firms)) if group is None else group
        joint = self._group[self._firm] * case.islands + self._island
        _, first, member = np.unique(joint, return_index=True, return_inverse=True)
        self._head = first[member]  # After the merger, a group's first seller decides for all.
        pairs = np.eye(len(sellers), dtype=bool) | (self._head[:, None] == np.arange(len(sellers)))
        if len(sellers) <= _FREELY_MERGED:
            pairs = np.tril(self._island[:, None] == self._island)
        pair_seller, pair_head = np.nonzero(pairs)

        row = np.cumsum(case.live) - 1
        start, end, buses = row[lines.start[self._lines]], row[lines.end[self._lines]], row[-1] + 1
        self._wiring = Wiring(
            shapes=Variables(
                blocks=(periods, len(unit)),
                demand=(periods, len(self.loads)),
                flows=(periods, len(self._lines)),
                sales=(periods, len(sellers)),
                changes=(periods - 1, len(self._ramped)),
                shortfall=(periods, int(buses) * shortfall),
            ),
            buses=int(buses),
            block_bus=row[bus[unit]],
            block_seller=_position(seller[unit], sellers),
            block_ramp=_position(unit, self._ramped),
            block_budget=_position(unit, self._budgeted),
            demand_bus=row[self.loads],
            start=start,
            end=end,
            loops=find_loops(start, end, np.flatnonzero(~lines.is_dc[self._lines])),
            pair_seller=pair_seller,
            pair_head=pair_head,
        )
        self._common = self._common_params()
        self._game = grid_game(self._wiring, self._common | self._own_params(Setting(0)))

    def _common_params(self) -> Params:
        market, case, loops = self.market, self.market.case, self._wiring.loops
        lines, count = self._lines[loops.line], loops.loop.max(initial=-1) + 1
        reactance = case.lines.reactance[lines]
        unit = totals(np.abs(reactance), loops.loop, count)  # Puts a loop's equation in MW
        priced = not self._shortfall
        return {
            "weight": market.hours / market.hours.mean(),
            "coefficients": case.blocks.coefficients[1:, self._blocks] * priced,
            "highest_price": np.float64(market.highest_price * priced),
            "fixed_load": (case.fixed_load - case.by_bus(self._fixed_output))[case.live],
            "loop_reactance": loops.sign * reactance / unit[loops.loop],
            "loop_shift": totals(loops.sign * case.lines.shift[lines], loops.loop, count) / unit,
        }

    def _own_params(self, setting: Setting) -> Params:
        market, case, wiring = self.market, self.market.case, self._wiring
        load = market.load[setting.scenario]
        demand, ramp = load[:, self.loads], market.ramp[self._ramped]
        least, most = (0, np.inf) if market.elasticity else (demand, demand)
        backward, forward = case.flow_limits(setting.upgrade)[:, self._lines]
        lower = Variables(
            blocks=case.blocks.lower[self._blocks],
            demand=least,
            flows=backward,
            sales=-np.inf,
            changes=-ramp,
            shortfall=-np.inf,
        )
        upper = Variables(case.blocks.upper[self._blocks], most, forward, np.inf, ramp, np.inf)
        power = market.steepness(case.by_island(load))[:, self._island] * setting.cournot
        energy = market.energy[self._budgeted] * market.energy_factor[setting.scenario]
        heads = self._head if setting.merged else np.arange(len(self._head))
        markups = np.ones(len(market.owner)) if setting.markups is None else setting.markups
        return {
            "lower": wiring.join(lower),
            "upper": wiring.join(upper),
            "steepness": market.steepness(demand) * (not self._shortfall),
            "markup": markups[self._unit],
            "power": power,
            "owns": 1.0 * (heads[wiring.pair_seller] == wiring.pair_head),
            "contracts": self._contracts(setting.merged),
            "energy": energy / market.hours.mean(),
        }

    def _contracts(self, merged: bool) -> np.ndarray:
        """Each seller's K, less the output that it cannot change."""
        market, case = self.market, self.market.case
        fixed = np.zeros((len(market.firms) + 1, case.islands))
        np.add.at(fixed, (market.owner, case.island[case.generators.bus]), self._fixed_output)
        net = market.contracts - fixed[:-1]
        if not merged:
            return net[:, self._firm, self._island]
        # A group's first seller carries them all, since a partner may have no seller there.
        joint = totals(net.swapaxes(1, 2), self._group, len(market.firms))
        is_first = self._head == np.arange(len(self._firm))
        return joint[:, self._island, self._group[self._firm]] * is_first

    def _start(self, setting: Setting) -> np.ndarray:
        """Units at mid range, demand at the reference price, and no flow."""
        wiring, blocks = self._wiring, self.market.case.blocks
        middle = (blocks.lower + blocks.upper)[self._blocks] / 2
        sales = totals(middle, wiring.block_seller, len(self._firm))
        demand = self.market.load[setting.scenario][:, self.loads]
        return wiring.join(Variables(middle, demand, 0, sales, 0, 0))

    def solve(self, setting: Setting, upgrade: Any = None) -> gx.Solution:
        """One clearing, which is differentiable in the MW added to each line's limits."""
        params = self._common | self._own_params(setting)
        if upgrade is not None:
            flows = self._wiring.split(np.arange(self._wiring.size)).flows
            room = jnp.zeros(self._wiring.size).at[flows].set(upgrade[self._lines])
            params |= {"lower": params["lower"] - room, "upper": params["upper"] + room}
        return gx.solve(self._game, (self._start(setting),), params=params, **_OPTIONS)

    def variables(self, solution: gx.Solution) -> Variables:
        return self._wiring.split(solution.flat)

    def prices(self, solution: gx.Solution) -> Any:
        """(..., periods, live buses)"""
        weight, buses = self._common["weight"], self._wiring.buses
        balances = solution.multipliers.own_equality[0][..., : len(weight) * buses]
        return balances.reshape(*balances.shape[:-1], -1, buses) / weight[:, None]

    def clear(self, settings: Sequence[Setting], progress: bool | None = False) -> Dispatch:
        """With `settings` along the first axis."""
        return Dispatch.joined(self.in_parts(settings, progress))

    def in_parts(
        self, settings: Sequence[Setting], progress: bool | None = False
    ) -> Iterator[Dispatch]:
        """The same, a few settings at a time."""
        size = max(_BATCH_VARIABLES // self._wiring.size, 1)
        for first in range(0, len(settings), size):
            part = settings[first : first + size]
            if self._batched:
                params = self._common | _stacked(map(self._own_params, part))
                x0 = (_stacked(map(self._start, part)),)
                batch = gx.solve_batch(self._game, x0, params=params, progress=progress, **_OPTIONS)
            else:
                batch = _stacked(map(self.solve, part))
            yield self._dispatch(batch)

    def _dispatch(self, batch: gx.Solution) -> Dispatch:
        case, at, limits = self.market.case, self.variables(batch), batch.multipliers
        lines, buses = len(case.lines.start), len(case.buses)
        prices = np.full((*at.blocks.shape[:2], buses), np.nan)
        prices[..., case.live] = self.prices(batch)
        shadow = self._wiring.split(limits.lower[0] + limits.upper[0]).flows
        return Dispatch(
            prices=prices,
            output=totals(at.blocks, self._unit, len(case.movable)) + self._fixed_output,
            demand=totals(at.demand, self.loads, buses),
            flows=totals(at.flows, self._lines, lines),
            shadow_prices=totals(shadow / self._common["weight"][:, None], self._lines, lines),
            residual=np.where(batch.converged, batch.residual, np.nan),
        )


def _stacked(trees: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _position(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each value stands in the sorted `among`, or -1."""
    return np.where(np.isin(values, among), np.searchsorted(among, values), -1)
