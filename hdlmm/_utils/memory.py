"""Refuse work that cannot fit in memory, before it starts."""

import os
import re
from contextlib import suppress
from pathlib import Path

# For cgroup versions 2 and 1: the controller, its root, the limit, and the statistic of its use.
_CGROUPS = [
    ("", "/sys/fs/cgroup", "memory.max", "anon"),
    ("memory", "/sys/fs/cgroup/memory", "memory.limit_in_bytes", "(?:total_)?rss"),
]
# Smaller needs are not worth a look at the system.
_NEGLIGIBLE = 50e6


def fit_memory(
    n_rows: int, n_columns: int, n_targets: int, n_related: int = 0, streamed: bool = False
) -> float:
    """Estimate the bytes that a fit adds to the model's own. Kinship relates ``n_related``.

    A ``streamed`` matrix needs 11 arrays of N × N, 120 numbers a column, and two blocks.
    """
    if streamed:
        return 8.0 * (11 * n_rows**2 + 6 * n_related**2 + 120 * n_columns + 2**21)
    square = 4 * min(n_rows, n_columns) ** 2 + n_related * (6 * n_related + n_columns)
    if n_rows > n_columns:
        return 8.0 * (n_rows * (4 * n_columns + n_targets) + square)
    return 8.0 * (n_rows * (2.3 * n_columns + 2 * n_targets) + square)


def require_memory(need: float, what: str, remedy: str) -> None:
    """Raise ``MemoryError`` if ``need`` bytes are not available."""
    if need > _NEGLIGIBLE and need > (available := available_memory()):
        raise MemoryError(
            f"{what} needs about {need / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB is "
            f"available. {remedy}"
        )


def available_memory() -> float:
    """Return the tightest limit that can be found, in bytes, or infinity."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(1024 * _read_number("/proc/meminfo", "MemAvailable:"))
    with suppress(OSError, ValueError):  # ulimit -v, as batch schedulers set it
        limit = _read_number("/proc/self/limits", "Max address space")
        limits.append(limit - 1024 * _read_number("/proc/self/status", "VmSize:"))
    for controller, root, limit_file, key in _CGROUPS:
        own = _own_cgroup(controller)
        for group in (own, *own.parents):  # A job's limit may be set at any level above it.
            with suppress(OSError, ValueError):
                limit = _read_number(str(root / group / limit_file), "")
                limits.append(limit - _read_number(str(root / group / "memory.stat"), key))
    return min(limit for limit in limits if limit >= 0)


def _own_cgroup(controller: str) -> Path:
    """Return this process's cgroup, relative to the root."""
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                return Path(path.lstrip("/"))
    return Path()


def _read_number(path: str, key: str) -> int:
    match = re.search(rf"^{key}[ \t]*(\d+)", Path(path).read_text(), re.MULTILINE)
    if match is None:
        raise ValueError(f"{path} sets no number for {key!r}")
    return int(match[1])
