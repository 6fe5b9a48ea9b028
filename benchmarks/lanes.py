"""Count the share of lane-steps that do useful work where lanes run in step, as on a GPU."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax

import gnejax as gx
from gnejax.drivers import chunks
from gnejax.solving import loop


@contextlib.contextmanager
def as_on_accelerator() -> Iterator[list[int]]:
    """Run batches as a GPU would, and list the width of each step that a chunk takes.

    Build the game inside, since a game keeps the programs that it has compiled.
    """
    widths: list[int] = []
    step = loop._Rounds._step

    @jax.custom_batching.custom_vmap
    def counted(live: Any) -> Any:
        return live

    @counted.def_vmap
    def count(width: int, batched: Any, live: Any) -> tuple[Any, bool]:
        jax.debug.callback(lambda moving: widths.append(width * bool(moving)), live.any())
        return live, True

    def counting_step(self: Any, walk: Any, view: Any, limits: Any) -> Any:
        return step(self, walk, view._replace(live=counted(view.live)), limits)

    with (
        mock.patch.object(chunks, "is_accelerator", lambda _: True),
        mock.patch.object(loop._Rounds, "_step", counting_step),
    ):
        yield widths


def useful_share(solve: Callable[[], gx.Solution]) -> tuple[float, Any]:
    """The steps that the lanes took, over the steps that were run for them, and the solution."""
    with as_on_accelerator() as widths:
        found = solve()
        jax.effects_barrier()
    return float(found.steps.sum() / sum(widths)), found
