"""Where the benchmarks read and write."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("HDLMM_SHARED", ROOT.parent / "shared"))


class UnavailableError(Exception):
    """A case needs something that this machine lacks, and is skipped."""


def read_shared(name: str) -> pd.DataFrame:
    """Read a real data set."""
    if not (SHARED / name).exists():
        raise UnavailableError(
            f"{name} is not in ../shared or in the folder that HDLMM_SHARED names"
        )
    return pd.read_csv(SHARED / name)


def read_reference(name: str) -> pd.DataFrame:
    """Read a simulated design that the tests hold."""
    return pd.read_csv(ROOT / "tests" / "reference" / name)


def read_mice() -> pd.DataFrame:
    """Read the response, the cages, the sex and the SNPs, without the other phenotypes."""
    data = read_shared("data/mice.csv.xz")
    return data[["Obesity.BMI", "cage", "GENDER", *data.columns[-10_346:]]]


def standardised_kinship(markers: np.ndarray | pd.DataFrame) -> np.ndarray:
    """Return XXᵀ/p for the standardised markers that vary."""
    x = np.asarray(markers, dtype=float)
    x = x[:, x.std(axis=0) > 0]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    return x @ x.T / x.shape[1]
