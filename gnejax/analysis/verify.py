"""Check a profile against the definition of an equilibrium: nobody gains by moving alone.

Nothing here uses the solvers or their residual. A local search minimises each player's cost, from
the given point and from perturbed ones, and any cheaper feasible point that it visits is evidence.

A gain is set against the gain that an error in x would explain. With g the player's gradient, H
its derivative in all variables, s the variables' sizes and d the move,

    relative gain = gain / (|g|ᵀs + (|d| + tol s)ᵀ |H| s)

which has no unit, ignores constants in the cost, and is of the order of the relative error in x.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from gnejax.analysis.deviations import slsqp
from gnejax.analysis.deviations.evidence import Evidence, Profile
from gnejax.analysis.deviations.functions import SMALL_PLAYER, SparseFunctions, functions_of
from gnejax.model.flat import Model
from gnejax.model.game import Game, whole_number
from gnejax.model.layout import float_type, is_traced
from gnejax.model.problem import bind
from gnejax.optimality.solution import Solution

_SHOWN = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """What `verify` found. It prints who would deviate, where to and for how much.

    Attributes:
        is_equilibrium: Whether x is feasible and no relative gain is above `tol`.
        feasible: Whether `violation` is at most `tol`.
        violation: The largest relative violation of a bound or constraint.
        gains: How much each player can save, in its own cost units. NaN if its cost is not finite.
        relative_gains: The same without units: roughly the relative error in x that it implies.
        deviations: Each player's best response to the others' part of x. Shaped like x.
        names: The players' names.
        tol: The tolerance used.
    """

    is_equilibrium: bool
    feasible: bool
    violation: float
    gains: np.ndarray
    relative_gains: np.ndarray
    deviations: Any
    names: tuple[str, ...]
    tol: float

    def __bool__(self) -> bool:
        return self.is_equilibrium

    def __repr__(self) -> str:
        if self.is_equilibrium:
            return (
                "An equilibrium: x is feasible, and the largest relative gain found is "
                f"{self.relative_gains.max():.1e} (tol {self.tol:g})."
            )
        lines = ["Not an equilibrium."]
        if np.isnan(self.violation):
            return f"{lines[0]}\n  x, or a constraint at x, is not finite."
        if not self.feasible:
            lines.append(f"  x is infeasible, by {self.violation:.2g} (relative).")
        movers = [
            v for v in np.argsort(-self.relative_gains) if not self.relative_gains[v] <= self.tol
        ]
        lines += [f"  {self._describe(v)}" for v in movers[:_SHOWN]]
        if len(movers) > _SHOWN:
            lines.append(f"  So would {len(movers) - _SHOWN} more players.")
        return "\n".join(lines)

    def _describe(self, v: int) -> str:
        if np.isnan(self.gains[v]):
            return f"The cost of {self.names[v]} is not finite."
        where = np.array2string(np.ravel(self.deviations[v]), precision=6, threshold=12)
        if not np.ndim(self.deviations[v]):
            where = f"{self.deviations[v]:.7g}"
        return (
            f"{self.names[v]} would move to {where} and gain {self.gains[v]:.4g} "
            f"(relative {self.relative_gains[v]:.1e})."
        )


def verify(
    game: Game,
    x: Any,
    params: Any = None,
    *,
    tol: float | None = None,
    scale: Any = None,
    restarts: int = 4,
    seed: int = 0,
) -> Verification:
    """Look for a player who gains by leaving `x`. The search is local for non-convex players.

    It runs on the host in float64, whatever the precision in force.

    Args:
        game: The game.
        x: One strategy per player, or the `Solution` of one solve.
        params: As for `solve`.
        tol: The relative error in x to put up with: 1e-6, or 1e-3 if float32 is in force.
        scale: The variables' typical sizes, one number or shaped like `x`. By default `|x|`.
        restarts: Perturbed starts for each player, besides the one at `x`.
        seed: Seeds the perturbations.
    """
    x = x.x if isinstance(x, Solution) else x
    if is_traced((x, params)):
        raise TypeError("verify runs SciPy on the host; call it outside jit, vmap and grad.")
    dtype = float_type()
    if tol is None:
        tol = 1e-6 if dtype == np.float64 else 1e-3
    if not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}.")
    restarts = whole_number(restarts, "restarts", least=0)

    with jax.enable_x64(True), np.errstate(all="ignore"):
        model, data = bind(game, params)
        layout = model.layout
        flat = layout.flatten(x, "x")
        lower, upper = map(np.asarray, model.form.bounds(data.env))
        size = sizes(flat, dtype, upper - lower) if scale is None else _given(scale, model)
        functions = functions_of(model, jax.device_put(data))
        profile = Profile(functions, flat, size, lower, upper, tol)
        violation = profile.violation()
        gains, relative = np.full((2, layout.players), np.nan)
        moved = flat.copy()
        random = np.random.default_rng(seed)
        for v in range(0 if np.isnan(violation) else layout.players):
            player = Evidence(profile, v)
            if np.isfinite(player.cost):
                _search(player, restarts, random)
                gains[v], relative[v], moved[player.own] = player.gain, player.relative, player.best

    feasible = bool(violation <= tol)
    return Verification(
        is_equilibrium=feasible and bool((relative <= tol).all()),
        feasible=feasible,
        violation=violation,
        gains=gains,
        relative_gains=relative,
        deviations=layout.unflatten(moved),
        names=game.names,
        tol=tol,
    )


def sizes(flat: np.ndarray, dtype: Any, width: Any = np.inf) -> np.ndarray:
    """|x|. Zero has no size, so an entry that is zero but for rounding borrows one."""
    relative, absolute = (1e-9, 1e-12) if dtype == np.float64 else (1e-6, 1e-7)
    size = np.abs(flat).astype(np.float64)
    largest = float(size.max())
    if largest <= absolute:
        size, largest = np.zeros_like(size), 1.0
    borrowed = np.where(width > 0, np.minimum(width, largest), largest)
    return np.where(size > relative * borrowed, size, borrowed)


def _given(scale: Any, model: Model) -> np.ndarray:
    if isinstance(scale, list | tuple) or np.ndim(scale):
        size = model.layout.flatten(scale, "scale")
    else:
        size = np.full(model.layout.size, float(scale))
    if not ((size > 0) & np.isfinite(size)).all():
        raise ValueError("scale must be positive and finite.")
    return size


def _search(player: Evidence, restarts: int, random: np.random.Generator) -> None:
    if len(player.x) > SMALL_PLAYER and isinstance(player.profile.functions, SparseFunctions):
        from gnejax.analysis.deviations import sqp  # It imports SciPy and Clarabel.

        sqp.search(player, restarts, random)
    else:
        slsqp.search(player, restarts, random)
