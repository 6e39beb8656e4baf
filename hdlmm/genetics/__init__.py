"""Genotypes, phenotypes and kinship, from the files of PLINK, GCTA and GEMMA.

Samples are labelled by their IID as text, or by ``"FID:IID"`` where an IID repeats. When two of
these tables meet in a model, a sample's family must agree too.
"""

from ._kinship import marker_kinship, read_kinship
from ._phenotypes import read_phenotypes
from ._plink import read_plink

__all__ = ["marker_kinship", "read_kinship", "read_phenotypes", "read_plink"]
