"""Which of a game's parameters `design` may change, within which bounds, and in which scenarios."""

from typing import Any

import jax
import numpy as np

from gnejax.model.arrays import as_floats
from gnejax.model.params import override
from gnejax.model.template import Template, is_key


def scenarios_of(template: Template, params: Any, scenarios: Any) -> dict[str, Any]:
    if scenarios is None:
        return {}
    if not (isinstance(params, dict) and isinstance(scenarios, dict)):
        raise TypeError("scenarios must be a dict, and so must the game's params.")
    values, has_axis = override(template, params, scenarios, batched=True)
    for key in scenarios:
        if not jax.tree.all(has_axis[key]):
            raise ValueError(f"scenarios[{key!r}] needs a leading axis, one entry per scenario.")
    cases = {key: values[key] for key in scenarios}
    counts = {len(leaf) for leaf in jax.tree.leaves(cases)}
    if len(counts) > 1:
        raise ValueError(f"The entries of scenarios differ in length: {sorted(counts)}.")
    return cases


def designed(template: Template, base: Any, over: Any, cases: dict[str, Any]) -> Any:
    """The starting values of the parameters that may change, with None for keys and flags."""

    def changeable(leaf: Any, written: Any) -> Any:
        return None if leaf is None or is_key(written) or leaf.dtype == bool else leaf

    chosen = base = jax.tree.map(
        changeable, base, template.restore(base), is_leaf=lambda a: a is None
    )
    if isinstance(base, dict):
        keys = [key for key in base if key not in cases] if over is None else over
        keys = [keys] if isinstance(keys, str) else list(keys)
        for key in keys:
            if key not in base:
                raise ValueError(f"over names {key!r}, but the game's params are {list(base)}.")
            if key in cases:
                raise ValueError(f"{key!r} is both designed and in scenarios.")
        chosen = {key: base[key] for key in keys}
    elif over is not None and base is not None:
        raise TypeError("over needs the game's params to be a dict.")
    if not jax.tree.leaves(chosen):
        raise ValueError("There is nothing to design: the game needs params, and over some keys.")
    for path, leaf in jax.tree.leaves_with_path(chosen):
        if leaf.dtype.kind != "f":
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} holds integers, which have no gradient. "
                "Write its default as a float, or leave it out of over."
            )
    return chosen


def bounds_of(chosen: Any, given: Any, argument: str, default: float) -> Any:
    """A bound for each designed entry."""
    if isinstance(given, dict) and isinstance(chosen, dict):
        for key in given.keys() - chosen.keys():
            raise ValueError(f"{argument} names {key!r}, but the designed are {list(chosen)}.")
        return {
            k: bounds_of(chosen[k], given.get(k), f"{argument}[{k!r}]", default) for k in chosen
        }
    structure: Any = jax.tree.structure(given)
    if isinstance(chosen, list | tuple) and structure == jax.tree.structure(chosen):
        return jax.tree.map(lambda leaf, b: bounds_of(leaf, b, argument, default), chosen, given)
    bound = as_floats(default if given is None else given, argument)
    try:
        return jax.tree.map(lambda leaf: np.broadcast_to(bound, leaf.shape), chosen)
    except ValueError:
        raise ValueError(
            f"{argument} has shape {bound.shape}, which does not broadcast to its parameters."
        ) from None


def with_designed(base: Any, chosen: Any) -> Any:
    """`base`, with the leaves that `chosen` has in place of its own."""
    if isinstance(base, dict):
        return {**base, **{key: with_designed(base[key], chosen[key]) for key in chosen}}
    return jax.tree.map(lambda old, new: old if new is None else new, base, chosen)
