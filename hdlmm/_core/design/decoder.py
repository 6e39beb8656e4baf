"""From the recoded, standardised columns back to the user's."""

import numpy as np
from scipy import sparse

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
        matrix.resize(len(self.targets) + (design.intercept is not None), matrix.shape[1])
        #: A row for each target, and an empty one for the intercept.
        self.matrix = matrix
        self.sizes = abs(matrix)
        self.transposed = sparse.csc_array(matrix.T)
