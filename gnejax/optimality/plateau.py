"""Whether a point on a plateau is an equilibrium.

Where a force has underflowed or saturated, as in the tail of a logit demand, every derivative is
zero and no local test can tell the point from a minimum. So the variables that feel nothing are
moved along a ladder of distances, towards zero and away from it. The point is refuted if a rung is
cheaper, or if the force at the plateau's edge was lost to rounding and the way ahead is clear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.linalg.precision import precision
from gnejax.model.problem import Problem
from gnejax.model.trees import choose
from gnejax.optimality.stationary import Stationary, first_found, is_found

# In units of the distance to zero, which the rungs crowd around as they do around the point.
_LADDER = np.concatenate(
    [
        4.0 ** np.arange(-5, -1),
        np.arange(1, 8) / 8,
        1 - 4.0 ** -np.arange(2, 16),
        [1],
        1 + 4.0 ** np.arange(-5, 11),
    ]
)
# The force is probed eps^0.6 of the way from the plateau: far above the rounding of x, so that a
# power of the distance does not look like a step.
_WIDTH_POWER = 0.6
_MOST_OFFSET = 30.0  # Of that way, against the edge's own size: a distant start must not blur it.
_NEGLIGIBLE = 1e3  # In roundings of the strongest force: room for those of a long formula
_LEVEL = 1.5  # At 4 times the distance, even a square root has grown by more than this.
_STEEP = 1e3  # More than a power of x grows when x does by half
_TAIL_NOISE = 2.5  # A force of a few roundings is known to about a factor of 2.


class _Seen(NamedTuple):
    """What the rungs so far have shown."""

    cheaper: Array  # The first that is, or NaN
    flat: Array  # The last before a force was felt
    sloping: Array  # The first at which one was, or x
    strongest: Array  # Of the forces


class _Bracket(NamedTuple):
    """Two points, on either side of a plateau's edge."""

    flat: Array
    sloping: Array
    force: Array  # At `sloping`


def numb_variables(at: Stationary) -> Array:
    """The movable variables on which no force acts, and none would after a small move."""
    problem, scales = at.problem, at.scales
    felt = scales.sensitivity + jnp.abs(at.point.field) + jnp.abs(at.reduced)
    felt += at.local.own_slope.map(jnp.abs).times(jnp.ones_like(felt)) * scales.size
    return (felt < precision(felt.dtype).faint) & (problem.lower < problem.upper)


def survey(at: Stationary) -> tuple[Array, Array, Array]:
    """A cheaper point or NaN, whether some player can do better, and whether without end."""
    problem, x, numb = at.problem, at.point.x, numb_variables(at)
    ways = jnp.where(x > 0, -1, 1).astype(x.dtype) * jnp.array([[1], [-1]], x.dtype)

    def walk(way: Array) -> tuple[Array, Array, Array, Array]:
        room = jnp.where(way > 0, problem.upper - x, x - problem.lower)
        unit = jnp.minimum(jnp.where(way * x < 0, jnp.abs(x), at.scales.size), room) * numb

        def rung(seen: _Seen, short: Array) -> tuple[_Seen, None]:
            # Measured from the far end, so that the rungs near zero keep their digits.
            y = jnp.clip((x + way * unit) - short * way * unit, problem.lower, problem.upper)
            force, flat = jnp.abs(_slope(problem, x, y)), seen.sloping == x
            return _Seen(
                cheaper=jnp.where(
                    is_found(at.better(y)) & ~is_found(seen.cheaper), y, seen.cheaper
                ),
                flat=jnp.where(flat & ~(force > 0), y, seen.flat),
                sloping=jnp.where(flat & (force > 0), y, seen.sloping),
                strongest=jnp.maximum(jnp.nan_to_num(force, posinf=0), seen.strongest),
            ), None

        nothing = _Seen(jnp.full_like(x, jnp.nan), x, x, jnp.zeros_like(x))
        seen, _ = jax.lax.scan(rung, nothing, jnp.asarray(1 - _LADDER, x.dtype))
        edge = jnp.abs(seen.sloping - x)
        walled = (edge > 0) & (edge < 2 * _LADDER[0] * unit)
        clear = ~walled & (room > at.near) & ~_blocked(at, way)
        return seen.cheaper, _fades(problem, x, seen), clear, (edge == 0) & jnp.isinf(room)

    cheaper, fades, clear, endless = jax.lax.map(walk, ways)
    sliding = numb & fades[::-1] & clear
    return first_found(cheaper), is_found(cheaper).any() | sliding.any(), (sliding & endless).any()


def _slope(problem: Problem, x: Array, y: Array) -> Array:
    """That of the game itself, since y may lie beyond a kink.

    Where a branch far from x overflows, the branches that x lies on stand in.
    """
    form, y = problem.model.form, jnp.clip(y, problem.lower, problem.upper)
    slope = form.deviate(problem.env._replace(sides=None), y, x, follow=True)[1]
    if problem.env.sides is None:
        return slope
    return jnp.where(jnp.isnan(slope), form.deviate(problem.env, y, x, follow=True)[1], slope)


def _blocked(at: Stationary, way: Array) -> Array:
    """Whether an active row stops each variable from moving that way alone."""
    equality, signs = at.problem.model.equality, at.normals.map(jnp.sign)
    sided = (at.active & ~equality).astype(way.dtype)
    return signs.map(jnp.abs).combine(at.active.astype(way.dtype)) + way * signs.combine(sided) > 0


def _fades(problem: Problem, x: Array, seen: _Seen) -> Array:
    """Whether the force at the plateau's edge pushes towards x, and on the way is lost to rounding.

    A cost that truly becomes flat does so at a kink, from a force that is not small, or as a power
    of the distance. A lost force is negligible just before it reads zero, and has not been heading
    for zero there. With f(d) the force at a distance d before the plateau, it is level,
    f(4w) ≈ f(w), or a geometric tail, f(0) ≈ f(w) (f(w) / f(4w))^(1/3). Which of the two is seen
    depends on the width w, and on how XLA happens to round the function.
    """
    limits, edge = precision(x.dtype), seen.sloping - x

    def push(y: Array) -> Array:
        return jnp.sign(edge) * _slope(problem, x, y)

    def halve(_: Array, bracket: _Bracket) -> _Bracket:
        middle = _middle(bracket.flat, bracket.sloping)
        force = push(middle)
        felt, lost = _Bracket(bracket.flat, middle, force), bracket._replace(flat=middle)
        return choose(jnp.abs(force) > 0, felt, lost)

    whole = _Bracket(jnp.where(edge == 0, x, seen.flat), seen.sloping, jnp.zeros_like(x))
    _, end, final = jax.lax.fori_loop(0, jnp.finfo(x.dtype).bits, halve, whole)
    # The edge sets the width, unless it is zero but for underflow. Then the rung beyond it does.
    sizes = jnp.abs(end) + jnp.stack([jnp.zeros_like(end), jnp.abs(seen.sloping)])
    way = jnp.abs(x) + jnp.abs(edge)
    widths = limits.eps**_WIDTH_POWER * jnp.minimum(way, _MOST_OFFSET * sizes)
    offsets = jnp.concatenate([widths, 4 * widths, jnp.abs(end)[None] / 2])
    forces = jax.lax.map(push, end + jnp.sign(edge) * offsets)
    by_edge, by_rung, halfway = forces[0:4:2], forces[1:4:2], forces[4]
    last, before = jnp.where(halfway > _STEEP * final, by_edge, by_rung)
    negligible = _NEGLIGIBLE * limits.eps * seen.strongest
    level = (before < _LEVEL * last) & (last < negligible)
    extrapolated = last * jnp.cbrt(last / before)
    geometric = (before > last) & (extrapolated < _TAIL_NOISE * final) & (final < negligible)
    return (last > 0) & (level | geometric | (last < limits.faint))


def _middle(a: Array, b: Array) -> Array:
    """Halfway in exponent while the two differ much, so that an edge near zero is found too."""
    small, large = jnp.minimum(jnp.abs(a), jnp.abs(b)), jnp.maximum(jnp.abs(a), jnp.abs(b))
    geometric = jnp.sqrt(jnp.maximum(small, jnp.finfo(a.dtype).tiny)) * jnp.sqrt(large)
    apart = (large > 2 * small) & (jnp.sign(a) * jnp.sign(b) >= 0)
    return jnp.where(apart, jnp.sign(a + b) * geometric, (a + b) / 2)
