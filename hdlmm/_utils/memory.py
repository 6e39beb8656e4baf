"""Refuse work that cannot fit in memory, before it starts."""

import os
import re
from contextlib import suppress
from pathlib import Path

# A container's limit, and the statistics that give its use, in cgroup versions 2 and 1.
_CGROUPS = [
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "rss"),
]
# Smaller needs are not worth a look at the system.
_NEGLIGIBLE = 50e6


def fit_memory(n_rows: int, n_columns: int, n_targets: int) -> float:
    """Estimate the bytes that a fit adds to the model's own."""
    square = 4 * min(n_rows, n_columns) ** 2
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
    for limit_file, statistics, key in _CGROUPS:
        with suppress(OSError, ValueError):
            limits.append(_read_number(limit_file, "") - _read_number(statistics, key))
    return min(limit for limit in limits if limit >= 0)


def _read_number(path: str, key: str) -> int:
    match = re.search(rf"^{key}[ \t]*(\d+)", Path(path).read_text(), re.MULTILINE)
    if match is None:
        raise ValueError(f"{path} sets no number for {key!r}")
    return int(match[1])
