"""The default method."""

import dataclasses

from gnejax.methods.base import Method
from gnejax.methods.newton import Newton
from gnejax.methods.spectral import Spectral
from gnejax.model.flat import Model


@dataclasses.dataclass(frozen=True)
class Auto(Spectral):
    """Scaled cone EGNE with an adapted η, then `Newton` for the starts that it does not finish.

    A game in which a player's own constraint involves the others goes straight to `Newton`.
    """

    def stages(self, model: Model) -> tuple[Method, ...]:
        return (Newton(),) if model.coupled else (self, Newton())
