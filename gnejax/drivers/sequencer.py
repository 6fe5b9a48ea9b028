"""Take lanes through a plan's stages, for every caller who can see their outcomes."""

from typing import Protocol

import numpy as np

from gnejax.solving.plan import Plan


class Runner(Protocol):
    """Holds some lanes, and what the last stage has concluded for each."""

    def run(self, number: int, chosen: np.ndarray) -> np.ndarray:
        """Run this stage on these lanes, and return the stage that each is due for next."""


def run_stages(plan: Plan, runner: Runner, lanes: int) -> None:
    """The earliest stage that is due goes first, so that lanes gather at the later ones."""
    due = np.zeros(lanes, int)
    while (number := int(due.min())) < len(plan.stages):
        chosen = np.flatnonzero(due == number)
        due[chosen] = runner.run(number, chosen)
