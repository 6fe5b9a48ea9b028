"""The JAX settings that a caller may hold for its own thread alone.

Other threads and processes do not inherit them, and a program that is compiled ahead of time does
not notice when they change. So they are read here, to be passed on and to key such programs.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax


class Settings(NamedTuple):
    """Plain values, which hash and pickle."""

    x64: bool
    matmul_precision: str | None
    platform: str | None  # Of `jax.default_device`, if it is set
    place: int | None  # That device's place among its platform's, unless only a platform is named

    @classmethod
    def current(cls) -> "Settings":
        config: Any = jax.config
        platform, place = config.jax_default_device, None
        if isinstance(device := platform, jax.Device):
            platform = device.platform
            place = jax.local_devices(backend=platform).index(device)
        return cls(config.jax_enable_x64, config.jax_default_matmul_precision, platform, place)

    @property
    def arithmetic(self) -> tuple[bool, str | None]:
        """The part that changes what a function traces to."""
        return self.x64, self.matmul_precision

    def devices(self) -> tuple[Any, ...]:
        """The local devices to work on. A worker with fewer than its client counts round."""
        found = tuple(jax.local_devices(backend=self.platform))
        return found if self.place is None else (found[self.place % len(found)],)

    @property
    def on_cpu(self) -> bool:
        return (self.platform or jax.default_backend()) == "cpu"

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Hold these settings in this thread."""
        device = self.platform if self.place is None else self.devices()[0]
        with (
            plain_context(),
            jax.enable_x64(self.x64),
            jax.default_matmul_precision(self.matmul_precision),
            # With no choice of the caller's, a worker keeps its own.
            jax.default_device(device) if device else contextlib.nullcontext(),
        ):
            yield


def plain_context() -> contextlib.ExitStack:
    """For a solve that is not traced: no mesh of the user's, and no stop at a NaN or an infinity.

    The stages pass both to each other on purpose, and a NaN in the game ends in a status.
    """
    config: Any = jax.config
    stack = contextlib.ExitStack()
    if config.jax_debug_nans or config.jax_debug_infs:
        stack.enter_context(jax.debug_nans(False))
        stack.enter_context(jax.debug_infs(False))
    if not jax.sharding.get_abstract_mesh().empty:
        stack.enter_context(jax.set_mesh(None))
    return stack


def jit_is_disabled() -> bool:
    """Whether the user wants each operation run as Python reaches it."""
    config: Any = jax.config
    return config.jax_disable_jit
