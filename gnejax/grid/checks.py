"""Why a market did not clear, and what to know about one that did."""

import functools

import jax
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from gnejax.grid.case import Case, some, totals
from gnejax.grid.clearing import Clearing, Setting
from gnejax.grid.dispatch import Dispatch, at_limit
from gnejax.grid.market import Market
from gnejax.tables.errors import InputError, SolveError

_SHORT = 1e-4  # MW: a smaller imbalance may be the error of the solve that looks for it.
_RANK = 1e-9  # A price that moves by less than this share of the others does not move.


def explain_failure(market: Market, scenario: int) -> InputError | SolveError:
    """Name the bus that cannot balance, if there is one. This solves a second game."""
    case, clearing = market.case, Clearing(market, shortfall=True)
    solution = jax.device_get(clearing.solve(Setting(scenario)))
    shortfall = clearing.variables(solution).shortfall
    if not solution.converged:
        return SolveError(
            f"The market did not clear{market.when(scenario)}. Check whether a phase shifter or a "
            "DC line forces more through a loop than its lines can carry."
        )
    if np.abs(shortfall).max() < _SHORT:
        return SolveError(
            f"The market did not clear{market.when(scenario)}, although the grid can balance. "
            "Look for limits that leave no room, or numbers of very different sizes."
        )
    period = int(np.abs(shortfall).max(axis=1).argmax())
    short = shortfall[period] * np.sign(shortfall[period, np.abs(shortfall[period]).argmax()])
    order = np.argsort(-short.round(6), kind="stable")[: (short > _SHORT).sum()]
    fault = "too little" if shortfall[period, order[0]] > 0 else "too much"
    return InputError(
        f"{case.source}: the grid cannot balance{market.when(scenario, period)}. Within the limits "
        f"on lines, ramps and energy, there is {short[order].sum():,.4g} MW {fault} at "
        f"{some('bus', case.buses[case.live][order])}."
    )


def remarks(market: Market, dispatch: Dispatch) -> list[str]:
    """Warnings about angle limits that the answer exceeds, and prices that it leaves open."""
    case, lines, found = market.case, market.case.lines, []
    angles = lines.reactance * dispatch.flows + lines.shift
    beyond = ((angles < lines.least_angle) | (angles > lines.most_angle)).any(axis=(0, 1))
    if len(rows := np.flatnonzero(beyond & lines.in_service)):
        found.append(
            f"{case.source}, mpc.branch {some('row', rows + 1)}: the flow exceeds the angle "
            "limits angmin and angmax, which the model ignores."
        )
    if (loose := _PriceFreedom(market).buses(dispatch)).any():
        found.append(
            f"The price may not be unique at {some('bus', case.buses[loose])}: no unit or consumer "
            "at the margin sets it. The one shown clears the market, and profits depend on it."
        )
    return found


class _PriceFreedom:
    """Prices are a level for each AC network, plus a pattern for each congested branch.

    Whoever is strictly between their limits fixes one combination of these. What is left is free.
    """

    def __init__(self, market: Market) -> None:
        self._market, case, lines = market, market.case, market.case.lines
        self._is_branch = lines.in_service & ~lines.is_dc
        self._ends = _incidence(case)
        branches = self._ends[self._is_branch]
        network = connected_components(abs(branches).T @ abs(branches))[1]
        self._levels = network[:, None] == np.unique(network[case.live])
        self._rest = np.delete(np.arange(len(network)), np.unique(network, return_index=True)[1])
        laplacian = (branches.T / lines.reactance[self._is_branch]) @ branches
        self._laplacian = sparse.csc_array(laplacian)[self._rest][:, self._rest]

    def buses(self, dispatch: Dispatch) -> np.ndarray:
        """Those whose price is free in some period."""
        case, blocks = self._market.case, self._market.case.blocks
        filled = dispatch.output[..., blocks.generator] - blocks.origin
        marginal = ~at_limit(filled, blocks.lower, blocks.upper)
        fixed = totals(marginal, case.generators.bus[blocks.generator], len(case.buses)) > 0
        if self._market.elasticity:
            fixed |= ~at_limit(dispatch.demand, np.zeros(1), np.full(1, np.inf))
        states = np.concatenate([fixed, dispatch.congested(case)], axis=-1)
        distinct = {state.tobytes(): state for state in states.reshape(-1, states.shape[-1])}
        free = [self._free(*np.split(state, [len(case.buses)])) for state in distinct.values()]
        return np.any(free, axis=0)

    def _free(self, fixed: np.ndarray, congested: np.ndarray) -> np.ndarray:
        lines, full = self._market.case.lines, self._ends[congested & self._is_branch]
        patterns = np.zeros(full.shape[::-1])
        if patterns.size:
            patterns[self._rest] = self._factors.solve(full.toarray().T[self._rest])
        basis = np.hstack([self._levels, patterns / np.abs(patterns).max(axis=0)])
        links = self._ends[lines.is_dc & lines.in_service & ~congested]
        held = np.vstack([basis[fixed], links @ basis, np.zeros(basis.shape[1])])
        freedom = basis @ linalg.null_space(np.linalg.qr(held, mode="r"), _RANK)
        return np.abs(freedom).max(axis=1, initial=0) > _RANK**0.5

    @functools.cached_property
    def _factors(self) -> SuperLU:
        return splu(self._laplacian)


def _incidence(case: Case) -> sparse.csr_array:
    """(lines, buses): 1 at a line's start and -1 at its end."""
    buses = sparse.eye_array(len(case.buses), format="csr")
    return buses[case.lines.start] - buses[case.lines.end]
