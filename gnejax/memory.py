"""Refuse work that cannot fit, before the operating system ends the process for it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_SURELY_FREE = 2**24  # Asking the system takes as long as a small solve.
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class _Accounts(NamedTuple):
    """Where one version of Linux's control groups counts memory."""

    controller: str  # Its name in the list of memberships, and its folder
    limit: str
    usage: str
    cache: tuple[str, ...]  # Lines of memory.stat: used, but given up on demand


_VERSIONS = (
    _Accounts("", "memory.max", "memory.current", ("active_file", "inactive_file")),
    _Accounts(
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def available_bytes() -> int:
    """The host's free memory, or what is left under a container's limit if that is less."""
    import psutil

    available = psutil.virtual_memory().available
    for accounts in _VERSIONS:
        for group in _groups(accounts.controller):
            with contextlib.suppress(OSError, ValueError):  # No such file, or it says "max".
                available = min(available, _headroom(group, accounts))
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


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it. Each may set a limit."""
    own = PurePosixPath()
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
    return (_CGROUPS / controller / group for group in (own, *own.parents))


def _headroom(group: Path, accounts: _Accounts) -> int:
    limit, used = int((group / accounts.limit).read_text()), 0
    with contextlib.suppress(OSError):  # Some sandboxes show only the limit.
        used = int((group / accounts.usage).read_text())
        counts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
        used -= sum(int(counts.get(name, 0)) for name in accounts.cache)
    return max(limit - used, 0)
