"""Smooth forms of the operations that have kinks and jumps.

A kink has a *switch* c, such as a - b for max(a, b), and a *side* θ in [0, 1]. Replacing max(a, b)
by θ a + (1 - θ) b gives a smooth function. It has the true value wherever θ is 1 for c > 0 and 0
for c < 0, and at c = 0 its gradients in θ's range are the subgradients. Likewise a norm ‖u‖ becomes
θᵀu, where u = r θ for a length r ≥ 0, and ‖θ‖ ≤ 1, with equality unless r = 0.

A jump in a player's own cost or rows can hold it as a constraint would. It then exerts a *force* λ,
the multiplier of that constraint.
"""

import enum
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.graphs.origins import Origin


class Kind(enum.IntEnum):
    """Of an entry in the vector of sides."""

    KINK = 0  # θ of an operation that is continuous
    JUMP = 1  # θ of a test, across which the function may or may not jump
    FORCE = 2  # λ. A run of these follows each run of `JUMP` in one player's function.
    DIRECTION = 3  # θ of a norm
    LENGTH = 4  # r of a norm. A negative one asks for the norm as it is written.


class Run(NamedTuple):
    """Consecutive entries in the vector of sides."""

    origin: Origin
    kind: Kind
    entries: int


class Switches:
    """Hands out sides from one vector, in order, and keeps what goes with each.

    Without that vector, each side is the natural one, which JAX's own derivative takes.

    Attributes:
        switches: For each run: what its sides should maximise, by their product with it. With
            natural sides, it is a value that vanishes on the kink.
        sides: For each run.
    """

    def __init__(self, given: Array | None, has_forces: bool) -> None:
        self.given, self.has_forces, self._taken = given, has_forces, 0
        self.runs: list[Run] = []
        self.switches: list[Array] = []
        self.sides: list[Array] = []

    def take(self, count: int) -> Array:
        """The next of the given sides."""
        assert self.given is not None
        self._taken += count
        return self.given[self._taken - count : self._taken]

    def keep(self, origin: Origin, kind: Kind, switch: Array, side: Array) -> None:
        self.runs.append(Run(origin, kind, side.size))
        self.switches.append(switch.ravel())
        self.sides.append(side.ravel())

    def _side(self, natural: Any, dtype: Any) -> Array:
        side = jax.lax.stop_gradient(jnp.asarray(natural, dtype))
        return (
            side if self.given is None else self.take(side.size).reshape(side.shape).astype(dtype)
        )

    def _decide(self, origin: Origin, kind: Kind, switch: Array, natural: Any) -> Array:
        side = self._side(natural, switch.dtype)
        self.keep(origin, kind, _finite(switch), side)
        return side

    def outcomes(self, origin: Origin, switches: Array, passed: Array) -> Array:
        """The weight of passing none, one, two ... of some tests, of which each implies the last.

        `switches` has the tests on its first axis, and `passed` is the natural count.
        """
        numbers = np.arange(len(switches), dtype=passed.dtype).reshape(-1, *[1] * passed.ndim)
        sides = self._decide(origin, Kind.JUMP, switches, passed > numbers)
        if self.has_forces:
            self._decide(origin, Kind.FORCE, switches, jnp.zeros_like(sides))
        return jnp.concatenate([1 - sides[:1], sides[:-1] - sides[1:], sides[-1:]])

    def absolute(self, origin: Origin, a: Array) -> Array:
        return _blend(self._decide(origin, Kind.KINK, a, a >= 0), a, -a)

    def extreme(self, origin: Origin, sign: int, a: Any, b: Any) -> Array:
        """The larger of a and b for a sign of 1, and the smaller for -1."""
        return self._ordered(origin, sign, a, b)[0]

    def _ordered(self, origin: Origin, sign: int, a: Any, b: Any) -> tuple[Array, Array]:
        switch = sign * jnp.subtract(a, b)
        side = self._decide(origin, Kind.KINK, switch, (jnp.sign(_finite(switch)) + 1) / 2)
        return _blend(side, a, b), _blend(side, b, a)

    def extreme_of(self, origin: Origin, sign: int, rows: Array) -> Array:
        """Along the first axis, by a tournament."""
        while half := len(rows) // 2:
            winners = self.extreme(origin, sign, rows[:half], rows[half : 2 * half])
            rows = jnp.concatenate([winners, rows[2 * half :]])
        return rows[0]

    def running_extreme(self, origin: Origin, sign: int, a: Array, **where: Any) -> Array:
        return jax.lax.associative_scan(functools.partial(self.extreme, origin, sign), a, **where)

    def sorted(self, origin: Origin, rows: Array) -> Array:
        """Along the first axis, by a sorting network."""
        for low, high in _exchanges(len(rows)):
            untouched = np.setdiff1d(np.arange(len(rows), dtype=np.int32), [low, high])
            parts = [*self._ordered(origin, -1, rows[low], rows[high]), rows[untouched]]
            rows = jnp.concatenate(parts)[np.argsort(np.concatenate([low, high, untouched]))]
        return rows

    def norm(self, origin: Origin, u: Array) -> Array:
        """Along the last axis."""
        squared = (u * u).sum(-1)
        nonzero = jnp.sqrt(jnp.where(squared > 0, squared, 1))
        exact = jnp.where(squared > 0, nonzero, squared)
        direction, length = self._side(u / nonzero[..., None], u.dtype), self._side(exact, u.dtype)
        if self.given is None:  # A mix of the components vanishes with them, and hardly ever else.
            mix = u @ np.sqrt(np.arange(2, 2 + u.shape[-1])).astype(u.dtype)
            along, excess = jnp.broadcast_to(mix[..., None], u.shape), mix
        else:
            along, excess = u - length[..., None] * direction, ((direction**2).sum(-1) - 1) / 2
        self.keep(origin, Kind.DIRECTION, along, direction)
        self.keep(origin, Kind.LENGTH, excess, length)
        return jnp.where(length < 0, exact, (direction * u).sum(-1))


def _finite(switch: Array) -> Array:
    """An infinite switch, as of a clip with no upper limit, only has to keep its sign."""
    return jnp.where(jnp.isfinite(switch), switch, jnp.where(switch > 0, 1, -1))


def _blend(side: Array, a: Any, b: Any) -> Array:
    """side a + (1 - side) b. A branch that is not finite has no part in it, unless it is all."""
    a_counts, b_counts = jnp.isfinite(a) | (side == 1), jnp.isfinite(b) | (side == 0)
    a, b = jnp.where(a_counts, a, b), jnp.where(b_counts, b, a)
    return side * a + (1 - side) * b


def _exchanges(count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pairs to put in order in each round of Batcher's (1968) odd-even merge sort."""
    for merged in 2 ** np.arange(1, max(count - 1, 0).bit_length() + 1):
        distance = half = merged // 2
        while distance:
            low = np.arange(count - distance, dtype=np.int32)
            leads = low // distance % 2 == (distance != half)
            low = low[leads & (low // merged == (low + distance) // merged)]
            if len(low):
                yield low, low + np.int32(distance)
            distance //= 2
