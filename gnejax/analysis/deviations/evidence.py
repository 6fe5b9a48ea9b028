"""What counts as a feasible deviation and as a gain, whichever search proposes it."""

from collections.abc import Iterator

import numpy as np

from gnejax.analysis.deviations.functions import SMALL_PLAYER, Functions, Sample, magnitudes

_ROUNDING = 8 * np.finfo(np.float64).eps  # Of a value that took a few operations
_NEGLIGIBLE = 1e-3  # Of `tol`: an error that cannot change the verdict
_LOOSEST = 1e-6  # A larger `tol` forgives x, but a deviation is still held to this one.
_RADII = (0.1, 1.0, 3.0, 10.0)  # How far successive restarts stray, in sizes


class Profile:
    """The point under test, with its variables' sizes and bounds and its rows' values and spans."""

    def __init__(
        self,
        functions: Functions,
        x: np.ndarray,
        size: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        tol: float,
    ) -> None:
        self.functions, self.x, self.size = functions, x, size
        self.lower, self.upper, self.tol = lower, upper, tol
        self.values, self.spans = functions.rows(x, size)

    def violation(self) -> float:
        """The largest relative violation of a bound or row."""
        if not np.isfinite(self.x).all():
            return np.nan
        miss = misses(self.values, self.functions.model.equality)
        outside = np.maximum(self.lower - self.x, self.x - self.upper) / self.size
        return float(np.append(np.where(miss == 0, 0, miss / self.spans), outside).max(initial=0))


class Evidence:
    """One player's problem, and the best deviation that any search has visited.

    A deviation may break a constraint by as much as x does, so that x is always a candidate.

    Attributes:
        size: The unit that x suggests for each variable.
        wide: Another, for an entry that is small now but large in the best response.
        precision: The relative error that a search may neglect.
        noise: The rounding of the cost.
        far_starts: Cheap points beyond its jumps, from which to search as well.
    """

    def __init__(self, profile: Profile, v: int) -> None:
        functions, model = profile.functions, profile.functions.model
        self.profile, self.v, self.own = profile, v, functions.own(v)
        self.x, self.size = profile.x[self.own], profile.size[self.own]
        self.lower = np.minimum(profile.lower[self.own], self.x)
        self.upper = np.maximum(profile.upper[self.own], self.x)
        width, self._largest = self.upper - self.lower, profile.size.max()
        self.wide = np.where(width > 0, np.minimum(width, self._largest), self.size)

        local = v * model.own_rows + np.arange(model.own_rows)
        dense = model.layout.players * model.own_rows + np.flatnonzero(model.binds[:, v])
        self.rows = np.concatenate([local, dense])
        self.equality = model.equality[self.rows]

        self.cost, gradient, values, jacobian = functions.sample(v, profile.x, self.rows)
        self.cost_slopes, self.row_slopes = magnitudes(gradient), magnitudes(jacobian)
        self.curvature = functions.curvature(v, profile.x, profile.size)
        self.precision = _NEGLIGIBLE * min(profile.tol, _LOOSEST)
        self.noise = _ROUNDING * abs(self.cost)
        self._allowed = np.where(self.equality, values, np.maximum(values, 0))
        self._leeway = self.precision * (self.row_slopes @ self.size)
        self._leeway += _ROUNDING * profile.spans[self.rows]
        self.far_starts: list[np.ndarray] = []
        self.best, self.gain, self.relative = self.x, 0.0, 0.0

    def among_others(self, y: np.ndarray) -> np.ndarray:
        """The profile in which this player plays y."""
        x = self.profile.x.copy()
        x[self.own] = y
        return x

    def visit(self, y: np.ndarray) -> Sample:
        """Evaluate at y, with the rows shifted by what is allowed, and note any gain."""
        sample = self.profile.functions.sample(self.v, self.among_others(y), self.rows)
        sample = sample._replace(values=sample.values - self._allowed)
        gain = self.cost - sample.cost
        if gain > self.noise and self.is_feasible(y, sample):
            self.relative = max(self.relative, (gain - self.noise) / self.explained(y))
            if gain > self.gain:
                self.best, self.gain = y, gain
        return sample

    def is_feasible(self, y: np.ndarray, sample: Sample) -> bool:
        """Whether a visited point meets its rows, but for a negligible error and their rounding."""
        growth = np.maximum(np.minimum(np.abs(y), self._largest) - self.size, 0)
        leeway = self._leeway + _ROUNDING * (magnitudes(sample.jacobian) @ growth)
        return bool((misses(sample.values, self.equality) <= leeway).all())

    def explained(self, y: np.ndarray) -> float:
        """|g|ᵀs + (|y - x| + tol s)ᵀ |H| s: the gain at y per unit of relative error in x."""
        move = np.abs(y - self.x) + self.profile.tol * self.size
        return self.cost_slopes @ self.size + move @ self.curvature

    def at_bounds(self) -> Iterator[np.ndarray]:
        """All variables on their lower bounds, then each alone if they are few; and the upper."""
        width = len(self.x)
        for bound in (self.lower, self.upper):
            alone = np.eye(width if 1 < width <= SMALL_PLAYER else 0, dtype=bool)
            for moves in (True, *alone):
                point = np.where(moves & np.isfinite(bound), bound, self.x)
                if (point != self.x).any():
                    yield point

    def restarts(
        self, count: int, random: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The far starts, then perturbed ones in the bounds, each with the unit to search in."""
        yield from ((start, self.wide) for start in self.far_starts)
        width = self.upper - self.lower
        for k in range(count):
            unit = self.size if k % 2 else self.wide
            step = _RADII[k % len(_RADII)] * unit * random.standard_normal(len(unit))
            start = self.x + step
            start = np.where((start < self.lower) | (start > self.upper), self.x - step, start)
            if k % len(_RADII) == len(_RADII) - 1:
                anywhere = self.lower + width * random.random(len(unit))
                start = np.where(np.isfinite(width), anywhere, start)
            yield self.clip(start), unit

    def clip(self, y: np.ndarray) -> np.ndarray:
        return np.clip(y, self.lower, self.upper)


def misses(values: np.ndarray, equality: np.ndarray) -> np.ndarray:
    """By how much each row is broken."""
    return np.where(equality, np.abs(values), np.maximum(values, 0))
