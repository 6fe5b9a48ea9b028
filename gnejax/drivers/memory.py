"""Refuse work that cannot fit, before the operating system ends the process for it."""

import contextlib
import pathlib

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SURELY_FREE = 2**24  # Asking the system takes as long as a small solve.


def available_bytes() -> int:
    """The host's free memory, within the container's limit if there is one."""
    import psutil

    available = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # No such file, or it says "max".
            available = min(available, int(pathlib.Path(path).read_text()))
    return available


def require(needed: int, what: str, advice: str, available: int | None = None) -> None:
    """Raise a `MemoryError` that names both sizes, unless `needed` bytes are free."""
    if available is None:
        available = available_bytes() if needed > _SURELY_FREE else _SURELY_FREE
    if needed > available:
        raise MemoryError(
            f"{what} would take {needed / 1e9:,.2f} GB, but {available / 1e9:,.2f} GB is "
            f"available. {advice}"
        )
