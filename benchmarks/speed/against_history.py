"""Time tall fits beside an earlier commit of this package, which made fewer checks."""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..common import ROOT, UnavailableError
from .measure import Row

_COMMIT = "a2dcafc"
# It uses only what both versions have, and runs in the folder of the one that is timed.
_SCRIPT = """
import sys, time, warnings
import numpy as np
from hdlmm import HDMixedLM

warnings.simplefilter("ignore")
n, p, group_size = map(int, sys.argv[1:])
rng = np.random.default_rng(0)
groups, x = np.arange(n) // group_size, rng.standard_normal((n, p + 1))
x[:, -1] = 1
y = x[:, :5].sum(axis=1) + rng.standard_normal(n // group_size)[groups] + rng.normal(0, 0.5, n)
HDMixedLM(y[:1000], x[:1000], np.arange(1000) // 5).fit()  # It pays for imports.
start = time.perf_counter()
HDMixedLM(y, x, groups).fit().pvalues
print(time.perf_counter() - start)
"""


def _extract(folder: Path) -> None:
    run = subprocess.run(["git", "archive", _COMMIT, "hdlmm"], cwd=ROOT, capture_output=True)
    if run.returncode:
        raise UnavailableError(f"this checkout lacks commit {_COMMIT}")
    with tarfile.open(fileobj=io.BytesIO(run.stdout)) as archive:
        archive.extractall(folder, filter="data")


def _seconds(folder: Path, shape: tuple[int, int, int]) -> float:
    command = [sys.executable, "-c", _SCRIPT, *map(str, shape)]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return float(subprocess.check_output(command, cwd=folder, env=environment))


def history() -> Iterator[Row]:
    shapes = {
        "p = 300, N = 10,000, groups of 5, arrays to every p-value": (10**4, 300, 5),
        "… N = 100,000": (10**5, 300, 5),
        "… N = 100,000, 10 groups": (10**5, 300, 10**4),
        "… p = 50, N = 100,000, groups of 5": (10**5, 50, 5),
    }
    with tempfile.TemporaryDirectory() as path:
        _extract(Path(path))
        for name, shape in shapes.items():
            turns = [(_seconds(ROOT, shape), _seconds(Path(path), shape)) for _ in range(3)]
            now, then = map(statistics.median, zip(*turns, strict=True))
            ratio = f"{now / then:.2f} times commit {_COMMIT}"
            yield name, "≤ 1", ratio, f"{now:.2f} s; {_COMMIT} {then:.2f} s"
