"""A simulated genome-wide study, written as PLINK files without ever being whole in memory."""

from pathlib import Path

import numpy as np
import pandas as pd

_CHROMOSOMES = 20
_FAMILY_SIZE = 5
_MARKERS_PER_RUN = 10
_RUNS_PER_BLOCK = 250
_MISSING_SHARE = 0.01
_SIGNALS = 5


def _alleles(rng: np.random.Generator, frequencies: np.ndarray, n_copies: int) -> np.ndarray:
    """Return (markers, copies) alleles. In a run, each marker repeats the last 85% of the time."""
    shape = len(frequencies), _MARKERS_PER_RUN, n_copies
    alleles = rng.random(shape, np.float32) < frequencies[:, None, None]
    for k in range(1, _MARKERS_PER_RUN):
        repeats = rng.random((len(frequencies), n_copies), np.float32) < 0.85
        alleles[:, k] = np.where(repeats, alleles[:, k - 1], alleles[:, k])
    return alleles.reshape(-1, n_copies).astype(np.uint8)


def _packed(calls: np.ndarray, is_missing: np.ndarray) -> bytes:
    codes = np.where(is_missing, np.uint8(1), np.array([3, 2, 0], np.uint8)[calls])
    return sum(codes[:, k::4] << 2 * k for k in range(4)).tobytes()


def write_study(folder: Path, n_subjects: int, n_markers: int) -> None:
    """Write ``study.bed`` with its companions, ``study.pheno`` and GEMMA's ``covariates``.

    Families of five share one of their two copies of the genome, and 1% of the calls are missing.
    Five markers have large effects, and every tenth has a small one. ``n_subjects`` must be a
    multiple of 20, and ``n_markers`` of 2,500.
    """
    rng = np.random.default_rng(0)
    n_blocks = n_markers // (_RUNS_PER_BLOCK * _MARKERS_PER_RUN)
    y = rng.standard_normal(n_subjects)
    with (folder / "study.bed").open("wb") as bed:
        bed.write(bytes([0x6C, 0x1B, 0x01]))
        for block in range(n_blocks):
            frequencies = rng.uniform(0.1, 0.5, _RUNS_PER_BLOCK)
            shared = _alleles(rng, frequencies, n_subjects // _FAMILY_SIZE)
            calls = _alleles(rng, frequencies, n_subjects) + shared.repeat(_FAMILY_SIZE, axis=1)
            y += rng.normal(0, (10 / n_markers) ** 0.5, len(calls[::10])) @ calls[::10]
            if block % max(n_blocks // _SIGNALS, 1) == 0:
                y += 0.6 * calls[5]
            bed.write(_packed(calls, rng.random(calls.shape, np.float32) < _MISSING_SHARE))

    ids = [f"s{i}" for i in range(n_subjects)]
    male = np.arange(n_subjects) % 2
    numbers = np.arange(n_markers)
    places = {
        "chromosome": 1 + numbers * _CHROMOSOMES // n_markers,
        "name": [f"rs{j}" for j in numbers],
        "morgans": 0,
        "position": 1 + 1000 * numbers,
        "first": "A",
        "second": "G",
    }
    samples = {"FID": ids, "IID": ids, "father": 0, "mother": 0, "sex": 2 - male, "y": y}
    pd.DataFrame(places).to_csv(folder / "study.bim", sep="\t", header=False, index=False)
    pd.DataFrame(samples).to_csv(folder / "study.fam", sep=" ", header=False, index=False)
    traits = pd.DataFrame({"FID": ids, "IID": ids, "y": y, "male": male})
    traits.to_csv(folder / "study.pheno", sep=" ", index=False)
    np.savetxt(folder / "covariates", np.column_stack([np.ones(n_subjects), male]), "%d")
