"""Run a batch on a Dask cluster.

A task is a block of lanes and holds all that it needs. Nothing is scattered, so the scheduler can
repeat elsewhere whatever a lost worker held.
"""

import functools
import itertools
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any

from gnejax.drivers.lanes import Job, Lanes
from gnejax.drivers.many import Machine
from gnejax.execution.choice import choosing, compile_choice
from gnejax.execution.settings import Settings
from gnejax.optimality.solution import Solution

_TASKS_PER_THREAD = 4  # Enough to even out the load
_IN_FLIGHT_PER_THREAD = 3  # Enough to hide the latency, and few enough to keep memory flat

_loading = threading.Lock()


def solve_on_cluster(
    client: Any, job: Job, lanes_of: Callable[[slice], Lanes]
) -> Iterator[tuple[slice, Solution]]:
    """Yield each block of lanes with its solutions, in the order in which they finish."""
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}.")
    import cloudpickle
    import distributed

    def threads() -> int:
        return max(sum(client.nthreads().values()), 1)

    # The game travels apart from the numbers, so that a worker knows it again and compiles once.
    game = client.submit(bytes, cloudpickle.dumps(job.game))
    rest = cloudpickle.dumps({**job.__getstate__(), "game": None})
    machine = Machine(job, threads=1)
    chunks = -(-job.count // (machine.chunk * _TASKS_PER_THREAD * threads()))
    size = min(machine.block, machine.chunk * chunks)
    blocks = (slice(first, first + size) for first in range(0, job.count, size))
    settings = Settings.current(), compile_choice()
    finished = distributed.as_completed(loop=client.loop)  # `wait` needs a default client.
    running: dict[Any, slice] = {}
    try:
        while True:
            room = max(_IN_FLIGHT_PER_THREAD * threads() - len(running), 0)
            for block in itertools.islice(blocks, room):
                lanes = pickle.dumps(lanes_of(block))
                future = client.submit(_solve_block, game, rest, lanes, *settings, pure=False)
                running[future] = block
                finished.add(future)
            if not running:
                return
            for future in finished.next_batch():
                solution = future.result()
                yield running.pop(future), solution
    finally:
        client.cancel(list(running))


def _solve_block(
    game: bytes, rest: bytes, lanes: bytes, settings: Settings, compile: bool | None
) -> Solution:
    # The settings come before unpickling, which would round arrays to float32.
    with settings.applied(), choosing(compile):
        with _loading:
            job = Job(**{**pickle.loads(rest), "game": _load_game(game, settings.x64)})
            machine = Machine(job, threads=1)  # Dask brings the threads.
        return machine.solve(pickle.loads(lanes))


@functools.lru_cache(maxsize=8)
def _load_game(pickled: bytes, x64: bool) -> Any:
    return pickle.loads(pickled)
