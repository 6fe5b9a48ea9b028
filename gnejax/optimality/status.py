"""How a solve can end."""

import enum


class Status(enum.IntEnum):
    """The outcome of one solve. `message` says what it means and what to try."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    CYCLING = 3
    DIVERGED = 4
    INFEASIBLE = 5
    NON_FINITE = 6
    NOT_A_MINIMUM = 7
    OUT_OF_TIME = 8

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The optimality conditions hold to the tolerance.",
    Status.OUT_OF_STEPS: (
        "The steps ran out. Raise max_steps, restart from this point, or try other starts."
    ),
    Status.STALLED: (
        "The method stopped making progress. Try other starts or another method. If the residual "
        "is small, rounding is the limit: use float64 or a looser tol."
    ),
    Status.CYCLING: (
        "The iterates keep moving without getting closer. Try other starts, or with EGNE a smaller "
        "eta or Auto()."
    ),
    Status.DIVERGED: (
        "The strategies grow without limit. Look for an unbounded cost or a missing bound."
    ),
    Status.INFEASIBLE: (
        "No point was found that meets all bounds and constraints. Check that they agree."
    ),
    Status.NON_FINITE: (
        "A cost, gradient or constraint is NaN or infinite. Check x0, params and weights, and add "
        "bounds that keep the functions defined."
    ),
    Status.NOT_A_MINIMUM: (
        "The point is stationary, but some player can lower its cost. Try other starts; "
        "verify() names the player."
    ),
    Status.OUT_OF_TIME: (
        "The time ran out before an answer was found and checked. Raise time_limit, or start "
        "warm. Until it is compiled, as by compile(), a solve takes many times as long."
    ),
}
