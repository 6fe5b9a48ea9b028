"""Optax's optimisers behind one interface, whatever extras each of them asks for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class State(NamedTuple):
    optax: Any
    slow: Any  # Lookahead's second set of parameters, or None


class Optimiser:
    """Anything with optax's `init` and `update`, for parameters like `first`."""

    def __init__(self, given: Any, first: Any) -> None:
        import optax

        given = optax.lbfgs() if given is None else given
        if isinstance(given, optax.MultiSteps):
            given = optax.GradientTransformationExtraArgs(given.init, given.update)
        if not isinstance(given, optax.GradientTransformation):
            raise TypeError(f"optimizer must be one such as optax.adam(0.1), not {given!r}.")
        self._optax = optax.with_extra_args_support(given)
        paired = optax.LookaheadParams.init_synced(first)
        try:
            looks_ahead = _states(jax.eval_shape(given.init, paired), optax.LookaheadState)
        except (TypeError, ValueError, KeyError):  # It has a mask that fits `first` alone.
            looks_ahead = []
        self._looks_ahead = bool(looks_ahead)

    def start(self, first: Any) -> State:
        import optax

        if self._looks_ahead:
            return State(self._optax.init(optax.LookaheadParams.init_synced(first)), first)
        return State(self._optax.init(first), None)

    def step(
        self, chosen: Any, value: Any, gradient: Any, state: State, loss: Callable[[Any], Any]
    ) -> tuple[Any, State]:
        """The next parameters. Line searches and estimators of curvature call `loss`."""
        import optax

        def value_fn(chosen: Any, obj_fn: Any = None, grad_fn: Any = None) -> Any:
            """A line search refuses any extra argument that its function does not name."""
            return loss(chosen)

        params = chosen if state.slow is None else optax.LookaheadParams(chosen, state.slow)
        updates, inner = self._optax.update(
            *(gradient, state.optax, params),
            value=value,
            grad=gradient,
            value_fn=value_fn,
            obj_fn=loss,
            grad_fn=lambda chosen, _: jax.grad(loss)(chosen),
        )
        moved: Any = optax.apply_updates(params, updates)
        if state.slow is None:
            return moved, State(inner, None)
        return moved.fast, State(inner, moved.slow)

    @staticmethod
    def is_accumulating(state: State) -> bool:
        """Whether it stands still on purpose, to gather more gradients."""
        import optax

        return any(each.mini_step for each in _states(state.optax, optax.MultiStepsState))


def _states(tree: Any, kind: type) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
