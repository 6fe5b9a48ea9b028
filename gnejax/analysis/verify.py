"""Check a profile against the definition of an equilibrium: nobody gains by moving alone.

Nothing here uses the solvers or their residual. SciPy's SLSQP minimises each player's cost, from
the given point and from perturbed ones, and any cheaper feasible point that it visits is evidence.

A gain is set against the gain that an error in x would explain. With g the player's gradient, H
its derivative in all variables, s the variables' sizes and d the move,

    relative gain = gain / (|g|ᵀs + (|d| + tol s)ᵀ |H| s)

which has no unit, ignores constants in the cost, and is of the order of the relative error in x.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.model.flat import Model
from gnejax.model.game import Game, whole_number
from gnejax.model.layout import float_type, is_traced
from gnejax.model.problem import Data, Problem, bind
from gnejax.optimality.solution import Solution

_ROUNDING = 8 * np.finfo(np.float64).eps
_RADII = (0.1, 1.0, 3.0, 10.0)  # How far successive restarts stray, in sizes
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
        profile = _Profile(model, jax.device_put(data), flat, size, lower, upper, tol)
        violation = profile.violation()
        gains, relative = np.full((2, layout.players), np.nan)
        moved = flat.copy()
        random = np.random.default_rng(seed)
        for v in range(0 if np.isnan(violation) else layout.players):
            search = _Search(profile, v)
            if np.isfinite(search.cost):
                search.run(restarts, random)
                gains[v], relative[v], moved[search.own] = search.gain, search.relative, search.best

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
    largest = size.max()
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


def _slopes(model: Model, data: Data, v: Array, x: Array, rows: Array) -> Array:
    """Player v's cost and the given rows: each a value, followed by its padded own gradient."""
    problem, layout = Problem(model, data), model.layout
    cost, gradient = model.form.respond(data.env, v, x)

    def values(step: Array) -> Array:
        return problem.constraints(x + jnp.where(layout.owner == v, step[layout.position], 0))[rows]

    still = jnp.zeros(layout.width)
    table = jnp.column_stack([values(still), jax.jacfwd(values)(still)])
    return jnp.vstack([jnp.append(cost, gradient), table])


def _curvature(model: Model, data: Data, v: Array, x: Array, size: Array) -> Array:
    """|H| s, where H is the derivative of player v's own gradient in all the variables."""
    hessian = jax.jacrev(lambda x: model.form.respond(data.env, v, x)[1])(x)
    return jnp.where(jnp.isfinite(hessian), jnp.abs(hessian), 0) @ size


def _rows(model: Model, data: Data, x: Array, size: Array) -> Array:
    """Every row's value, and how much it changes when x changes by `size`."""
    problem = Problem(model, data)
    slopes = problem.jacobian(x).map(lambda g: jnp.where(jnp.isfinite(g), jnp.abs(g), 0))
    return jnp.stack([problem.constraints(x), slopes.times(size)])


class _Profile:
    """The point under test, and the game's compiled functions."""

    def __init__(
        self,
        model: Model,
        data: Data,
        x: np.ndarray,
        size: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        tol: float,
    ) -> None:
        self.model, self.data, self.x, self.size = model, data, x, size
        self.lower, self.upper, self.tol = lower, upper, tol
        self.values, self.spans = self.call(_rows, x, size)

    def call(self, function: Callable[..., Array], *arguments: Any) -> np.ndarray:
        return np.asarray(self.model.compiled(function, self.model)(self.data, *arguments))

    def violation(self) -> float:
        if not np.isfinite(self.x).all():
            return np.nan
        miss = np.where(self.model.equality, np.abs(self.values), np.maximum(self.values, 0))
        outside = np.maximum(self.lower - self.x, self.x - self.upper) / self.size
        return float(np.append(np.where(miss == 0, 0, miss / self.spans), outside).max(initial=0))


class _Search:
    """One player's search for a cheaper strategy, which remembers the best that it has seen.

    A deviation may break a constraint by as much as x does, so that x is always a candidate.
    """

    def __init__(self, profile: _Profile, v: int) -> None:
        model, layout = profile.model, profile.model.layout
        self.profile, self.v = profile, np.int32(v)
        self.own = own = slice(layout.offsets[v], layout.offsets[v + 1])
        self.x, self.size = profile.x[own], profile.size[own]
        self.lower = np.minimum(profile.lower[own], self.x)
        self.upper = np.maximum(profile.upper[own], self.x)

        local = v * model.own_rows + np.arange(model.own_rows)
        dense = layout.players * model.own_rows + np.flatnonzero(model.binds[:, v])
        self.rows = np.concatenate([local, dense])
        # One length for all players, so that one program serves them.
        longest = model.own_rows + model.binds.sum(axis=0).max()
        self.padded = np.pad(self.rows, (0, longest - len(self.rows)))
        self.equality = model.equality[self.rows]

        table = self.evaluate(self.x)
        self.cost, self.slopes = table[0, 0], np.abs(_finite(table[:, 1:]))
        self.allowed = np.where(self.equality, table[1:, 0], np.maximum(table[1:, 0], 0))
        self.leeway = 1e-3 * min(profile.tol, 1e-6) * (self.slopes[1:] @ self.size)
        self.leeway += _ROUNDING * profile.spans[self.rows]
        self.curvature = profile.call(_curvature, self.v, profile.x, profile.size)[: len(self.x)]
        self.best, self.gain, self.relative = self.x, 0.0, 0.0

    def evaluate(self, y: np.ndarray) -> np.ndarray:
        x = self.profile.x.copy()
        x[self.own] = y
        table = self.profile.call(_slopes, self.v, x, self.padded)
        return table[: 1 + len(self.rows), : 1 + len(y)]

    def visit(self, y: np.ndarray) -> np.ndarray:
        """Evaluate at y, with the rows shifted by what is allowed, and note any gain."""
        table = self.evaluate(y).copy()
        table[1:, 0] -= self.allowed
        gain, miss = self.cost - table[0, 0], table[1:, 0]
        noise = _ROUNDING * abs(self.cost)
        if gain > noise and (np.where(self.equality, np.abs(miss), miss) <= self.leeway).all():
            move = np.abs(y - self.x) + self.profile.tol * self.size
            explained = self.slopes[0] @ self.size + move @ self.curvature
            self.relative = max(self.relative, (gain - noise) / explained)
            if gain > self.gain:
                self.best, self.gain = y, gain
        return table

    def run(self, restarts: int, random: np.random.Generator) -> None:
        self.descend(self.x, self.size)
        # |x| is a poor unit for an entry that is small now but large in the best response.
        width = self.upper - self.lower
        wide = np.where(width > 0, np.minimum(width, self.profile.size.max()), self.size)
        for k in range(restarts):
            unit = self.size if k % 2 else wide
            step = _RADII[k % len(_RADII)] * unit * random.standard_normal(len(unit))
            start = self.x + step
            start = np.where((start < self.lower) | (start > self.upper), self.x - step, start)
            if k % len(_RADII) == len(_RADII) - 1:
                anywhere = self.lower + width * random.random(len(unit))
                start = np.where(np.isfinite(width), anywhere, start)
            self.descend(np.clip(start, self.lower, self.upper), unit)

    def descend(self, start: np.ndarray, unit: np.ndarray) -> None:
        """Run SLSQP on z = (y - x) / unit, with the cost and each row scaled to order 1."""
        from scipy.optimize import Bounds, minimize

        for _ in range(20):
            first = self.visit(start)
            if np.isfinite(first[:, 0]).all():
                break
            start = (start + self.x) / 2
        spans = np.maximum(self.slopes, np.abs(_finite(first[:, 1:]))) @ unit
        spans[0] += self.curvature @ unit
        spans[spans == 0] = 1

        @functools.lru_cache(maxsize=1)
        def scaled(key: bytes) -> np.ndarray:
            table = self.visit(np.clip(self.x + unit * np.frombuffer(key), self.lower, self.upper))
            table[0, 0] -= self.cost
            table[:, 1:] *= unit
            table /= spans[:, None]
            if not np.isfinite(table).all():
                # Where a function is undefined, a high value sends the line search back.
                table[:, 0] = np.nan_to_num(table[:, 0], nan=1e10, posinf=1e10, neginf=-1e10)
                table[:, 1:] = np.nan_to_num(table[:, 1:], posinf=1e3, neginf=-1e3)
            return table

        def constraint(kind: str, rows: np.ndarray) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda z: -scaled(z.tobytes())[rows, 0],
                "jac": lambda z: -scaled(z.tobytes())[rows, 1:],
            }

        equalities = 1 + np.flatnonzero(self.equality)
        normals = _finite(first[equalities, 1:]) * unit / spans[equalities, None]
        kinds = {
            "eq": equalities[_independent(normals)],
            "ineq": 1 + np.flatnonzero(~self.equality),
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            minimize(
                lambda z: scaled(z.tobytes())[0, 0],
                (start - self.x) / unit,
                jac=lambda z: scaled(z.tobytes())[0, 1:].copy(),
                method="SLSQP",
                bounds=Bounds((self.lower - self.x) / unit, (self.upper - self.x) / unit),
                constraints=[constraint(kind, rows) for kind, rows in kinds.items() if len(rows)],
                options={"ftol": 1e-14, "maxiter": 100},
            )


def _independent(normals: np.ndarray) -> np.ndarray:
    """The indices of a largest independent set of rows. SLSQP gives up on dependent equalities."""
    from scipy.linalg import qr

    if not len(normals):
        return np.zeros(0, int)
    triangle, order = qr(normals.T, mode="r", pivoting=True)
    return order[: np.count_nonzero(np.abs(np.diagonal(triangle)) > 1e-10)]


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)
