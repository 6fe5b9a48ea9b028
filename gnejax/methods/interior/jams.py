"""What to do when the steps become short, which is called a jam.

The usual cure is to centre the iterate afresh. If the rows are affine and the players convex, the
boundary cuts steps short because the slacks and prices are too small against the answer's
(Wright, 1997, chapter 6), so they are also enlarged. A jam that this does not cure suggests that
the game has no answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gnejax.methods.interior.barrier import Barrier, Iterate
from gnejax.methods.interior.correctors import Direction
from gnejax.methods.interior.line_search import Trial, horizon, whole_step
from gnejax.model.trees import choose

# A jam is twelve cramped steps in a row, of which a short one counts for three, or a hopeless one.
# The first cramped step is reason to enlarge the first iterate of an affine game.
_CRAMPED, _SHORT, _HOPELESS = 0.1, 0.02, 1e-3
_MOST_CRAMPED, _SHORT_COUNTS = 12, 3
_GROWING = 2.0  # A short step that multiplies x by this is on its way, and no jam.
_RAY = 1e6  # Growth since the last centring that suggests a ray of ever better points
_NEAR = 1e-2  # Below this residual, centring afresh would lose more than it gains.


class Jams(NamedTuple):
    """The record of short steps, and what the next step must do about them."""

    due: Array  # Whether it centres
    target: Iterate  # Where
    enlarges: Array  # Whether it does so by Mehrotra's rule, which reads all of the target
    polishes: Array  # Whether it takes the whole steps of a warm start instead
    stuck: Array  # Whether the cures are used up
    on_a_ray: Array
    short: Array  # The count of cramped steps in a row
    fresh: Array  # Whether the last step was a plain centring
    size: Array  # The largest |x| after the last centring
    enlarged: Array  # Whether that has been tried
    polished: Array  # Likewise
    jammed: Array  # Whether there has been a jam since the first iterate was enlarged

    @classmethod
    def first(cls, at: Iterate) -> "Jams":
        no = jnp.array(False)
        return cls(
            due=~no,
            target=at,
            enlarges=no,
            polishes=no,
            stuck=no,
            on_a_ray=no,
            short=jnp.int32(0),
            fresh=no,
            size=jnp.abs(at.x).max(),
            enlarged=no,
            polished=no,
            jammed=no,
        )

    def cleared(self) -> "Jams":
        """For an iterate that has been placed by other means."""
        no = jnp.array(False)
        return self._replace(
            due=no, enlarges=no, polishes=no, stuck=no, on_a_ray=no, short=jnp.int32(0), fresh=no
        )

    def after_centring(self, at: Iterate, trial: Trial) -> "Jams":
        """After a move the scales that it used are stale, so a plain centring is done again."""
        moved = (self.target.x != at.x).any()
        return self.cleared()._replace(
            due=jnp.where(self.enlarges, trial.length < 1, moved),
            fresh=~self.enlarges,
            size=jnp.abs(trial.at.x).max(),
        )

    def aimed_at(self, x: Array, centring: Array) -> "Jams":
        """A second centring stays where the first one led."""
        return self._replace(target=self.target._replace(x=jnp.where(centring, x, self.target.x)))

    def after_step(
        self, barrier: Barrier, at: Iterate, direction: Direction, trial: Trial, shifted: Array
    ) -> "Jams":
        """After the Newton step from `at`."""
        problem, blocked = barrier.problem, trial.evaluations == 1
        enlarges = blocked & ~shifted & barrier.paired.any() & problem.model.polyhedral
        first_time, largest = (
            enlarges & ~self.enlarged & problem.model.linear,
            jnp.abs(trial.at.x).max(),
        )
        predicted = jnp.where(self.fresh, barrier.longest(at, direction.predictor, 1), 1)
        cramped = first_time & (jnp.minimum(predicted, trial.length) < _CRAMPED)

        growing = enlarges & (largest > _GROWING * jnp.abs(at.x).max())
        counts = jnp.where(trial.length > _SHORT, 1, _SHORT_COUNTS)
        short = jnp.where((trial.length > _CRAMPED) | growing, 0, self.short + counts)
        hopeless = trial.length < jnp.where(blocked, _HOPELESS, jnp.finfo(at.x.dtype).tiny)
        jam = ((short >= _MOST_CRAMPED) | hopeless) & ~growing & ~cramped

        near = (barrier.view.found.residual < _NEAR) & ~problem.costless
        polishes = jam & near & ~self.polished
        on_a_ray = jam & enlarges & (largest > _RAY * self.size) & ~problem.costless
        jam &= ~polishes
        pure = whole_step(barrier, at, direction.predictor)
        elsewhere = pure._replace(x=_way_out(barrier, at, direction, trial, blocked))
        return self._replace(
            due=jam | cramped,
            target=choose(enlarges, pure, elsewhere),
            enlarges=enlarges,
            polishes=polishes,
            stuck=jam & (self.jammed | ~enlarges | on_a_ray),
            on_a_ray=on_a_ray,
            short=short,
            fresh=jnp.array(False),
            enlarged=self.enlarged | (enlarges & (jam | cramped)),
            polished=self.polished | polishes,
            jammed=self.jammed | jam,
        )


def _way_out(
    barrier: Barrier, at: Iterate, direction: Direction, trial: Trial, blocked: Array
) -> Array:
    """Where a plain centring should go.

    A step that the boundary cut short is taken whole if the rows are affine, since it then meets
    them. One that the line search cut short marks a local minimum of the residual, which a step
    along the field leaves.
    """
    view = barrier.view
    whole = at.x + horizon(barrier, direction.change) * direction.change.x
    reduced = view.point.field - barrier.local.normals.combine(view.found.multipliers)
    beyond = whole if barrier.problem.model.polyhedral else trial.at.x
    return jnp.where(blocked, beyond, trial.at.x + view.scales.metric * reduced)
