"""Time, peak memory and the yardstick."""

import ctypes
import gc
import multiprocessing
import re
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from hdlmm.exceptions import HDLMMWarning

Work = Callable[[], object]
#: The work, its target, the ratio, and what was measured.
Row = tuple[str, str, str, str]


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Keep one measurement's memory out of the next."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, warnings.simplefilter, ("ignore", HDLMMWarning)) as pool:
        return pool.submit(function, *args).result()


def yardstick(x: np.ndarray) -> Work:
    """One float64 product XᵀX, in blocks of 1,000 columns."""
    x = np.array(x, dtype=float, order="F")

    def product() -> None:
        for start in range(0, x.shape[1], 1000):
            x[:, start : start + 1000].T @ x

    return product


def seconds(*works: Work, repeats: int) -> list[float]:
    """Return median times. The works take turns, so that they meet the same load."""
    times = [[] for _ in works]
    for _ in range(repeats):
        for work, record in zip(works, times, strict=True):
            start = time.perf_counter()
            work()
            record.append(time.perf_counter() - start)
    return [statistics.median(record) for record in times]


def resident_bytes(field: str = "VmHWM") -> int:
    """Return the process's peak resident memory, or with ``VmRSS`` its current one."""
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def reset_peak() -> int:
    """Hand freed memory back, forget the peak so far, and return what is resident now."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return resident_bytes("VmRSS")


def seconds_and_added_bytes(work: Work, repeats: int) -> tuple[float, int]:
    """Return the median time, and how far the work raised the peak memory."""
    before = reset_peak()
    return seconds(work, repeats=repeats)[0], resident_bytes() - before
