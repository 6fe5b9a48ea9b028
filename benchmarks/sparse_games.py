"""Games with many constraints, each on a few variables, written with no hint of their structure."""

import functools
import itertools
import pathlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.model import Game, Player

Profile = tuple[Array, ...]
Params = dict[str, Any]

# Driving. A car's columns are its position x and y, heading, speed, turn rate and throttle.
TIME_STEP, CLEARANCE = 0.15, 2.5
CAR_LOWER = np.array([-np.inf, -1, -np.inf, 0, -1, -4])
CAR_UPPER = np.array([np.inf, 4.5, np.inf, 15, 1, 3])

# Hydro. A firm's columns are its release, thermal output and reservoir level.
FIRM_UPPER = np.array([150.0, 200.0, 800.0])
RAMP = 15.0  # The most that thermal output changes in an hour
GRID_PER_FIRM = 230.0  # The grid carries this much for each firm.
PRICE_SLOPE = 0.4  # Of the price in the firms' mean output
FUEL_CURVATURE = 0.05

# Traffic. The integral of the delay t (1 + 0.15 (f/c)⁴) is t (f + 0.03 c (f/c)⁵).
CONGESTION = 0.03


def driving(cars: int, steps: int) -> Game:
    """Cars merge into one lane and keep apart, which is not convex. `params` is one scene."""

    def cost(v: int, x: Profile, p: Params) -> Array:
        _, y, heading, speed, turn, throttle = x[v].T
        pace = (speed - p["wanted"][v]) ** 2
        return jnp.sum(y**2 + 5 * heading**2 + pace + 5 * turn**2 + 0.5 * throttle**2)

    def dynamics(v: int, x: Profile, p: Params) -> Array:
        state, turn, throttle = x[v][:, :4], x[v][:, 4], x[v][:, 5]
        last = jnp.vstack([p["start"][v], state[:-1]])
        heading, speed = last[:, 2], last[:, 3]
        rates = [speed * jnp.cos(heading), speed * jnp.sin(heading), turn, throttle]
        return state - last - TIME_STEP * jnp.stack(rates, axis=1)

    def apart(x: Profile, p: Params) -> Array:
        gaps = [one[:, :2] - other[:, :2] for one, other in itertools.combinations(x, 2)]
        return CLEARANCE**2 - jnp.sum(jnp.stack(gaps) ** 2, axis=-1)

    players = [
        Player(
            functools.partial(cost, v),
            shape=(steps, 6),
            lower=CAR_LOWER,
            upper=CAR_UPPER,
            equality=functools.partial(dynamics, v),
            name=f"car_{v + 1}",
        )
        for v in range(cars)
    ]
    scene = {name: values[0] for name, values in driving_scenes(cars, 1, seed=0).items()}
    return Game(players, inequality=apart, params=scene)


def driving_scenes(cars: int, count: int, seed: int = 0) -> Params:
    """Random scenes: `start` (count, cars, 4) and the `wanted` speeds (count, cars).

    A scene depends only on `cars`, `seed` and its index.
    """
    noise = np.random.default_rng(seed).uniform(-1, 1, (count, cars, 5))
    middle = np.array([[7 * (v // 2), 3.5 * (v % 2), 0, 8, 8.5] for v in range(cars)])
    drawn = middle + noise * [1.5, 0.3, 0.05, 1, 1.5]
    return {"start": drawn[..., :4], "wanted": drawn[..., 4]}


def coasting(scene: Params, steps: int) -> tuple[np.ndarray, ...]:
    """The `x0` in which every car goes straight on, for one scene or a batch of them."""
    x, y, heading, speed = np.moveaxis(np.asarray(scene["start"]), -1, 0)[..., None]
    distance = speed * TIME_STEP * np.arange(1, steps + 1)
    x, y = x + distance * np.cos(heading), y + distance * np.sin(heading)
    plans = np.stack(np.broadcast_arrays(x, y, heading, speed, 0.0, 0.0), axis=-1)
    return tuple(np.moveaxis(plans, -3, 0))


def hydro(firms: int, hours: int, seed: int = 0) -> Game:
    """Cournot firms, each with a reservoir and a thermal plant.

    Its `params` are `demand` (hours,), `fuel` (firms,), `level` (firms,) at the start, and
    `inflow` (firms, hours).
    """
    random = np.random.default_rng(seed)
    params = {
        "demand": 180 + 60 * np.sin(2 * np.pi * np.arange(hours) / 24) + random.normal(0, 8, hours),
        "fuel": random.uniform(40, 110, firms),
        "level": random.uniform(200, 500, firms),
        "inflow": random.uniform(20, 80, (firms, 1)) * random.uniform(0.8, 1.2, (firms, hours)),
    }

    def supply(x: Profile) -> Any:
        return sum(own[:, 0] + own[:, 1] for own in x)

    def cost(v: int, x: Profile, p: Params) -> Array:
        release, thermal, _ = x[v].T
        price = p["demand"] - PRICE_SLOPE / firms * supply(x)
        fuel = p["fuel"][v] * thermal + FUEL_CURVATURE * thermal**2
        return jnp.sum(fuel - price * (release + thermal))

    def balance(v: int, x: Profile, p: Params) -> Array:
        release, _, level = x[v].T
        last = jnp.append(p["level"][v], level[:-1])
        return level - (last + p["inflow"][v] - release)

    def limits(v: int, x: Profile, p: Params) -> Array:
        _, thermal, level = x[v].T
        change = jnp.diff(thermal)
        return jnp.concatenate([change - RAMP, -change - RAMP, p["level"][v] - level[-1:]])

    players = [
        Player(
            functools.partial(cost, v),
            shape=(hours, 3),
            lower=0,
            upper=FIRM_UPPER,
            inequality=functools.partial(limits, v),
            equality=functools.partial(balance, v),
            name=f"firm_{v + 1}",
        )
        for v in range(firms)
    ]
    return Game(players, inequality=lambda x, p: supply(x) - GRID_PER_FIRM * firms, params=params)


class Network(NamedTuple):
    """Roads, and the trips on them. Every node is an origin."""

    incidence: np.ndarray  # (nodes, links): 1 where a link leaves a node, -1 where it enters
    supply: np.ndarray  # (origins, nodes): the trips that start at a node, less those that end
    capacity: np.ndarray
    free_flow_time: np.ndarray
    published_flow: np.ndarray


def read_network(folder: str | pathlib.Path) -> Network:
    """Read `links.csv` and `trips.csv`.

    The first has a header and the columns `from`, `to`, `capacity`, `free_flow_time` and
    `equilibrium_flow`, with nodes numbered from 1. The second is the bare matrix of trips, with a
    row for each origin.
    """
    links = np.genfromtxt(pathlib.Path(folder, "links.csv"), delimiter=",", names=True)
    trips = np.loadtxt(pathlib.Path(folder, "trips.csv"), delimiter=",")
    nodes = np.arange(1, len(trips) + 1)[:, None]
    return Network(
        incidence=(nodes == links["from"]).astype(float) - (nodes == links["to"]),
        supply=np.diag(trips.sum(axis=1)) - trips,
        capacity=links["capacity"],
        free_flow_time=links["free_flow_time"],
        published_flow=links["equilibrium_flow"],
    )


def traffic(folder: str | pathlib.Path) -> Game:
    """Each origin routes its trips. One of its conservation rows is redundant.

    Only the links' total flows are unique.
    """
    roads = read_network(folder)

    def cost(x: Profile) -> Array:
        flow = sum(x)
        queue = CONGESTION * roads.capacity * (flow / roads.capacity) ** 5
        return jnp.sum(roads.free_flow_time * (flow + queue))

    def conservation(v: int, x: Profile) -> Any:
        return roads.incidence @ x[v] - roads.supply[v]

    players = [
        Player(
            cost,
            shape=len(roads.capacity),
            lower=0,
            equality=functools.partial(conservation, v),
            name=f"origin_{v + 1}",
        )
        for v in range(len(roads.supply))
    ]
    return Game(players)
