"""One convex tariff in many spellings. It is zero at zero, and has `rates` between its `edges`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import gnejax as gx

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
IN_ROWS = (by_masks, by_digitize)


def tariff_market(written):
    """A firm for each spelling, which pays its tariff and some of its square, within a budget.

    Only a few budgets bind the tariff as it is spelled, since each takes time to trace.
    Unless `written`, a second variable that lies above each tier's line stands for the tariff.
    """
    firms = len(SPELLINGS)

    def player(v, spelling):
        def paid(x, p):
            return spelling(x[v][0], p["edges"][v], p["rates"][v]) if written else x[v][1]

        def cost(x, p):
            price = p["demand"][v] - x[v][0] - 0.6 * x[v - 1][0] + 0.2 * x[v - 2][0]
            return paid(x, p) + paid(x, p) ** 2 / 100 - x[v][0] * price

        def rows(x, p):
            tiers = lines(x[v][0], p["edges"][v], p["rates"][v])
            if not written:
                return [x[v][1] - p["budget"][v], tiers - x[v][1]]
            return (paid(x, p) if spelling in IN_ROWS else tiers) - p["budget"][v]

        return gx.Player(cost, 1 if written else 2, lower=0, inequality=rows)

    def draw_params(random):
        limits = {"demand": random.uniform(8, 26, firms), "budget": random.uniform(5, 30, firms)}
        return draw(random, firms) | limits

    players = [player(*each) for each in enumerate(SPELLINGS.values())]
    return gx.Game(players, params=draw_params(np.random.default_rng(0))), draw_params


def test_all_spellings_of_random_tariffs_agree_with_their_slack_form():
    (written, draw_params), (slack, _) = tariff_market(True), tariff_market(False)
    random, on_kinks = np.random.default_rng(2), 0

    def outputs(game, params):
        solution = gx.solve(game, params=params, method=gx.Newton())
        return jnp.stack([jnp.stack([own[0] for own in solution.x]), solution.costs])

    for _ in range(12):
        params, along = draw_params(random), draw_params(random)
        found, expected = (
            jax.jvp(functools.partial(outputs, game), (params,), (along,))
            for game in (written, slack)
        )
        assert_allclose(found, expected, rtol=1e-6, atol=1e-6, equal_nan=False)
        on_kinks += (np.abs(found[0][0][:, None] - params["edges"]) < 1e-8).any(1)
    assert on_kinks.all()
