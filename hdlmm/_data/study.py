"""A model's checked inputs, whether they came as arrays or as a formula."""

from dataclasses import dataclass, field

import numpy as np

from .._core.keeping import Columns
from .._core.linalg import Floats, Indices
from .._core.random_design import RandomDesign
from .._core.terms import Term
from .formula.encoder import Encoder
from .labels import Labels
from .tables.rows import Rows


@dataclass(frozen=True)
class Observations:
    """Everything that has one entry for each row; ``remove_data`` drops it."""

    endog: Floats  # (N,)
    exog: Floats  # (N, p)
    groups: Indices  # (N,) positions in Labels.group_labels; 0 … N − 1 for independent rows
    exog_re: Floats  # (N, n_re)
    exog_vc: list[Floats]  # as RandomDesign takes them
    rows: Rows  # where these rows lie in the user's data

    def random_design(self) -> RandomDesign:
        """Assemble the random-effects design."""
        return RandomDesign(self.groups, self.exog_re, self.exog_vc)


@dataclass(frozen=True)
class Study:
    """Finite numbers, with their names and the way to encode new rows."""

    labels: Labels
    observations: Observations | None
    nobs: int
    intercept: int | None
    keep: Indices
    missing: str
    encoder: Encoder | None  # None for a model built from arrays
    keep_given: bool = True
    terms: list[Term] = field(default_factory=list)
    written: list[int] = field(default_factory=list)

    @property
    def columns(self) -> Columns:
        """What the core needs to know about the columns."""
        keep = self.keep if self.keep_given else None
        return Columns(
            self.intercept,
            self.terms,
            keep,
            np.array(self.written, dtype=np.intp),
            self.encoder and self.encoder.structure,
        )
