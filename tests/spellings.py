"""One convex tariff in many spellings. It is zero at zero, and has `rates` between its `edges`."""

import jax
import jax.numpy as jnp
import numpy as np

TIERS = 3


def draw(random, *shape):
    return {
        "edges": np.cumsum(random.uniform(1, 3, (*shape, TIERS - 1)), -1),
        "rates": np.cumsum(random.uniform(1, 4, (*shape, TIERS)), -1),
    }


def starts(edges, rates):
    """Where each tier begins, and the tariff there."""
    first = jnp.append(0, edges)
    return first, jnp.append(0, jnp.cumsum(jnp.diff(first) * rates[:-1]))


def lines(q, edges, rates):
    first, base = starts(edges, rates)
    return base + rates * (q - first)


def by_maximum(q, edges, rates):
    return rates[0] * q + jnp.diff(rates) @ jnp.maximum(q - edges, 0)


def by_where(q, edges, rates):
    a, b, c = lines(q, edges, rates)
    return jnp.where(q < edges[0], a, jnp.where(q < edges[1], b, c))


def by_masks(q, edges, rates):
    (a, b, c), (low, high) = lines(q, edges, rates), edges
    return (q <= low) * a + ((q > low) & (q <= high)) * b + (q / high - 1 > 0) * c


def by_select(q, edges, rates):
    low, high = edges
    return jnp.select([q < low, (q >= low) & (q < high), q >= high], list(lines(q, edges, rates)))


def by_piecewise(q, edges, rates):
    low, high = edges
    pieces = [lambda q, k=k: lines(q, edges, rates)[k] for k in range(TIERS)]
    return jnp.piecewise(q, [q < low, (q >= low) & (q < high), q >= high], pieces)


def by_interp(q, edges, rates):
    knots = jnp.concatenate([jnp.array([-50.0]), edges, jnp.array([50.0])])
    return jnp.interp(q, knots, jax.vmap(lambda k: by_maximum(k, edges, rates))(knots))


def in_tier(tier, q, edges, rates):
    first, base = starts(edges, rates)
    return base[tier] + rates[tier] * (q - first[tier])


def by_digitize(q, edges, rates):
    return in_tier(jnp.digitize(q, edges), q, edges, rates)


def by_count(q, edges, rates):
    return in_tier((q > edges).sum(), q, edges, rates)


def by_sort(q, edges, rates):
    return jnp.sort(lines(q, edges, rates))[-1]


def by_scan(q, edges, rates):
    def fill(left, tier):
        width, rate = tier
        used = jnp.where(left > width, width, left)
        return left - used, rate * used

    left, paid = jax.lax.scan(fill, q, (jnp.diff(edges, prepend=0), rates[:-1]))
    return paid.sum() + rates[-1] * left


def by_cond(q, edges, rates):
    a, b, c = (lambda q, k=k: lines(q, edges, rates)[k] for k in range(TIERS))
    return jax.lax.cond(q > edges[1], c, lambda q: jax.lax.cond(q > edges[0], b, a, q), q)


SPELLINGS = {name[3:]: f for name, f in list(globals().items()) if name.startswith("by_")}
