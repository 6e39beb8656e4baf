"""Mouse genotypes with a polygenic background, where a finding is a locus."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..common import read_mice, standardised_kinship
from .design import Design, from_arrays, gaussian, on_columns
from .designs import unrepeated


def polygenic(n_mice: int, step: int, signals: int, b: float, spread: float) -> Design:
    """Every ``step``-th SNP is a column. All SNPs give the background, of this ``spread``."""
    snps = read_mice().sort_values("cage", kind="stable").iloc[:n_mice, 3:]
    kinship = standardised_kinship(snps)
    values, vectors = np.linalg.eigh(kinship)
    root = 2 * spread * vectors * np.sqrt(values.clip(0))

    def noise(rng: np.random.Generator, design: Design) -> np.ndarray:
        return gaussian(rng, design) + root @ gaussian(rng, design)

    x = unrepeated(snps.iloc[:, ::step])
    design = on_columns(x, np.arange(n_mice), signals, b, noise=noise, moving=True, tau=0.0)
    return replace(design, build=partial(from_arrays, kinship=pd.DataFrame(kinship)), linked=0.5)


LOCI = {
    "loci, 4 signals": partial(polygenic, 500, 8, 4, 0.25, 0.4),
    "loci, background alone": partial(polygenic, 500, 8, 0, 0, 0.4),
}
