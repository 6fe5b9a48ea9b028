"""Anderson acceleration: the mix of the last few paths whose offsets are least."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.dynamic import riccati
from gnejax.dynamic.closed_loop import Path
from gnejax.dynamic.ilq.backward import Laws
from gnejax.linalg.precision import finite, precision
from gnejax.model.trees import choose

_DEPTH = 8  # Earlier paths in a mix. Each takes care of about one slow mode.
# A mix may go this many times as far as the paths and the offsets do. Down an exponential wall
# all offsets are alike, and their mix would leap thousands of times as far.
_REACH = 10


class Earlier(NamedTuple):
    """The last paths and their offsets, newest first, and how many of them count."""

    paths: Path
    offsets: Array
    known: Array

    @classmethod
    def none(cls, path: Path) -> "Earlier":
        paths = jax.tree.map(lambda a: jnp.zeros((_DEPTH, *a.shape), a.dtype), path)
        return cls(paths, paths.u, jnp.int32(0))

    def forgotten(self, when: Array) -> "Earlier":
        return self._replace(known=jnp.where(when, 0, self.known))

    def with_newest(self, path: Path, offsets: Array) -> "Earlier":
        paths, each = jax.tree.map(
            lambda old, new: jnp.concatenate([new[None], old[:-1]]), self[:2], (path, offsets)
        )
        return Earlier(paths, each, self.known + 1)

    def move(self, path: Path, laws: Laws, weights: Array) -> Path:
        """The change in the reference that the laws are to track.

        A mix that goes against the agents' own steps would lead to a saddle, and is not used.
        """
        counts = (np.arange(_DEPTH, dtype=np.int32) < self.known)[:, None, None]
        changes = jax.tree.map(
            lambda old, new: jnp.where(counts, old - new, 0), self[:2], (path, laws.offsets)
        )
        shares = _least_squares(changes[1] * weights, -laws.offsets * weights)
        mixed, offset_change = jax.tree.map(lambda each: jnp.tensordot(shares, each, 1), changes)
        mixed = mixed._replace(u=mixed.u - laws.offsets - offset_change)
        length = jnp.abs(weights * mixed.u).max()
        reach = _REACH * jnp.abs(weights * jnp.vstack([changes[0].u, laws.offsets[None]])).max()
        mixed = jax.tree.map(lambda a: a * jnp.where(length > reach, reach / length, 1), mixed)

        feedforward = mixed.u + jnp.einsum("tmn,tn->tm", laws.gains, mixed.z[:-1])
        is_uphill = (feedforward * laws.offsets * weights**2).sum() > 0
        return choose(is_uphill, Path(jnp.zeros_like(path.z), -laws.offsets), mixed)


def _least_squares(terms: Array, target: Array) -> Array:
    """The shares of these terms that sum most nearly to the target."""
    rows = terms.reshape(len(terms), -1)
    gram, ridge = rows @ rows.T, precision(terms.dtype).eps ** 0.5
    diagonal = jnp.where(jnp.diag(gram) > 0, ridge * jnp.diag(gram), 1)
    return finite(riccati.solve(gram + jnp.diag(diagonal), rows @ target.reshape(-1, 1))[:, 0])
