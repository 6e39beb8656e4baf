"""From the recoded, standardised columns back to the user's."""

import numpy as np

from ..linalg import Indices
from .standardise import Design


class Decoder:
    """The weights that give the ``targets`` whose parts are all among the ``estimated`` columns."""

    def __init__(self, design: Design, targets: Indices, estimated: Indices) -> None:
        self.estimated = estimated
        lacking = ~np.isin(np.arange(len(design.columns)), estimated)
        self.targets = targets[abs(design.recoding[targets]) @ lacking == 0]
        matrix = design.recoding[self.targets][:, estimated]
        matrix.data /= np.repeat(design.spread[self.targets], np.diff(matrix.indptr))

        # Most columns are their own, and copying those is far cheaper than a sparse product.
        first = matrix.indptr[:-1]
        self.own, self.own_weights = matrix.indices[first], matrix.data[first]
        self.mixed = np.flatnonzero(np.diff(matrix.indptr) > 1)
        self.used = np.unique(matrix[self.mixed].indices)
        self.of_mixed = matrix[self.mixed][:, self.used]

        matrix.resize(len(self.targets) + (design.intercept is not None), matrix.shape[1])
        #: A row for each target and an empty one for the intercept, and their absolute values.
        self.matrix, self.sizes = matrix, abs(matrix)
