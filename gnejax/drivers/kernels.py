"""Compile a whole function, loops included, as one CPU kernel.

XLA's CPU runtime dispatches every operation on its own, and the operations of a small game are
tiny. A kernel skips that, stays in the cache and takes only the branches that it needs. The hints
that ask for one are not a stable part of XLA, so every caller has an ordinary way to fall back on.
"""

import os
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

# A kernel cannot call out to library fusions, and the older emitters compile faster.
_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_use_fusion_emitters": False}
_NEEDS_RUNTIME = re.compile(r"stablehlo\.(custom_call|sort|fft|convolution)|chlo\.top_k")


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, marked for XLA. Lower it under `jit`, and ask `fits_kernel`."""
    whole = jax.jit(function)

    def kernel(*arguments: Any) -> Any:
        return set_xla_metadata(whole(*arguments), xla_cpu_small_call="true", inlineable="false")

    return kernel


def fits_kernel(lowered: Any) -> bool:
    """Whether a program is free of what only the runtime can do, such as LAPACK and host calls."""
    return not _NEEDS_RUNTIME.search(lowered.as_text())


def try_compile(lowered: Any, quickly: bool = False) -> Any:
    """The executable, or None if XLA turns the hints down.

    `quickly` asks LLVM for less optimisation, unless `XLA_FLAGS` sets the level.
    """
    level = "xla_backend_optimization_level"
    lighter = quickly and level not in os.environ.get("XLA_FLAGS", "")
    try:
        return lowered.compile(_OPTIONS | ({level: 1} if lighter else {}))
    except jax.errors.JaxRuntimeError:
        return None
