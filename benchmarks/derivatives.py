"""What a gradient costs on the 2020 market, in time and in memory.

    python -m benchmarks.derivatives

The loss is the first genco's cost, and the gradient is with respect to all the parameters.
"""

import functools
import time
from typing import Any

import jax
import numpy as np
from jax import Array

import gnejax as gx
from gnejax.games.seasonal import brazil_2020

REPEATS = 200
STEP_LIMITS = (200, 20_000)


def loss(game: gx.Game, max_steps: int, params: Any) -> Array:
    return gx.solve(game, params=params, max_steps=max_steps).costs[0]


def median_seconds(programs: list[Any], params: Any) -> np.ndarray:
    """The programs take turns, so that other load on the machine falls on all alike."""
    seconds = np.zeros((REPEATS, len(programs)))
    for repeat, index in np.ndindex(seconds.shape):
        began = time.perf_counter()
        jax.block_until_ready(programs[index](params))
        seconds[repeat, index] = time.perf_counter() - began
    return np.median(seconds, axis=0)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    game = brazil_2020()
    params = jax.device_put(game.params)
    losses = [functools.partial(loss, game, limit) for limit in STEP_LIMITS]
    value = jax.jit(losses[0]).lower(params).compile()
    both = [jax.jit(jax.value_and_grad(f)).lower(params).compile() for f in losses]
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both[0](params))):
        raise SystemExit("The solve failed, so there is nothing to time.")
    alone, together = median_seconds([value, both[0]], params)
    print("| Measure | Result |\n| --- | --- |")
    print(f"| Solve | {1e3 * alone:.2f} ms |")
    print(f"| Value and gradient | {1e3 * together:.2f} ms, {together / alone:.2f} times a solve |")
    for limit, program in zip(STEP_LIMITS, both, strict=True):
        # XLA fixes a program's buffers when it compiles, so this bounds every run of it.
        memory: Any = program.memory_analysis()
        print(f"| Working memory, `max_steps={limit}` | {memory.temp_size_in_bytes:,} bytes |")


if __name__ == "__main__":
    main()
